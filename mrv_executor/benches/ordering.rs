//! Prints the engine's speed and memory as Markdown tables, in about a minute.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/suite/reference.rs"]
mod reference;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/suite/world.rs"]
mod world;

use std::collections::BTreeSet;
use std::hint::black_box;
use std::time::{Duration, Instant};

use mrv_executor::{Engine, Options, Vertex};
use peak_alloc::PeakAlloc;

use reference::Reference;
use world::{Laws, Weather, World};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const GC_DEPTH: u64 = 50;
const LARGEST_FOR_REFERENCE: usize = 200;

/// A Tusk-like DAG in which some blocks are slow, so that there is evidence to act on.
struct Workload {
    stakes: Vec<u64>,
    commits: Vec<Vec<Vertex>>,
    /// After each commit, the certificates above it that a validator would hold.
    previews: Vec<Vec<Vertex>>,
}

impl Workload {
    fn new(validators: usize, commits: usize, with_previews: bool) -> Self {
        let stakes = vec![1; validators];
        let laws = Laws {
            stakes: stakes.clone(),
            quorum_parents: true,
            gc_depth: Some(GC_DEPTH),
            rising_leaders: true,
        };
        let weather = Weather {
            slot_delay: 1.0,
            camp_delay: 0.0,
            camps: 1,
            patience: 0.5,
            parent_share: 1.0,
            extra_tops: 0.0,
            leader_gaps: 2..=2,
        };
        let mut world = World::new(laws, weather, 1);
        let mut shown = BTreeSet::new();
        let (commits, previews) = (0..commits)
            .map(|_| {
                let commit = world.commit();
                let mut preview = if with_previews {
                    world.preview(1.0)
                } else {
                    Vec::new()
                };
                preview.retain(|vertex| shown.insert(vertex.id()));
                (commit, preview)
            })
            .unzip();
        Self {
            stakes,
            commits,
            previews,
        }
    }

    fn engine(&self) -> Engine {
        Engine::new(&self.stakes, Options::default()).unwrap()
    }

    fn run_plainly(&self) {
        let mut engine = self.engine();
        for commit in &self.commits {
            black_box(engine.commit(commit).unwrap());
        }
    }

    fn run_as_validator(&self) {
        let mut engine = self.engine().with_quorum_parents().with_gc_depth(GC_DEPTH);
        for (commit, preview) in self.commits.iter().zip(&self.previews) {
            black_box((
                engine.commit(commit).unwrap(),
                engine.preview(preview).unwrap(),
            ));
        }
    }

    fn run_reference(&self) {
        let mut reference = Reference::new(&self.stakes, Options::default());
        self.commits
            .iter()
            .for_each(|commit| reference.commit(commit));
        black_box(reference);
    }

    fn ms_per_commit(&self, run: fn(&Self)) -> f64 {
        let (start, mut times) = (Instant::now(), Vec::new());
        while times.is_empty() || start.elapsed() < Duration::from_secs(1) {
            let run_start = Instant::now();
            run(self);
            times.push(run_start.elapsed());
        }
        times.sort();
        times[times.len() / 2].as_secs_f64() * 1e3 / self.commits.len() as f64
    }

    fn peak_kib(&self, run: fn(&Self)) -> usize {
        HEAP.reset_peak_usage();
        let before = HEAP.current_usage();
        run(self);
        (HEAP.peak_usage() - before).div_ceil(1024)
    }
}

fn committee_sizes() {
    println!(
        "| validators | ms per commit | with promises and previews | plain reference | times faster | peak KiB |"
    );
    println!("|---:|---:|---:|---:|---:|---:|");
    for (validators, commits) in [
        (4, 500),
        (10, 500),
        (20, 200),
        (50, 100),
        (100, 50),
        (200, 20),
        (500, 20),
        (1_000, 20),
    ] {
        let workload = Workload::new(validators, commits, true);
        let plain = workload.ms_per_commit(Workload::run_plainly);
        let validator = workload.ms_per_commit(Workload::run_as_validator);
        let comparison = if validators <= LARGEST_FOR_REFERENCE {
            let reference = workload.ms_per_commit(Workload::run_reference);
            format!("{reference:.3} | {:.0}", reference / plain)
        } else {
            "not run | ".into()
        };
        let peak = workload.peak_kib(Workload::run_plainly);
        println!("| {validators} | {plain:.3} | {validator:.3} | {comparison} | {peak} |");
    }
}

fn trace_lengths() {
    println!("\n| rounds, with 10 validators | total ms | peak KiB |\n|---:|---:|---:|");
    for commits in [1_000, 10_000, 100_000] {
        let workload = Workload::new(10, commits, false);
        let total = workload.ms_per_commit(Workload::run_plainly) * commits as f64;
        println!(
            "| {} | {total:.1} | {} |",
            2 * commits,
            workload.peak_kib(Workload::run_plainly)
        );
    }
}

fn main() {
    // `cargo test --all-targets` runs this program too, without the flag.
    if std::env::args().any(|argument| argument == "--bench") {
        committee_sizes();
        trace_lengths();
    }
}
