//! Runs a committee in the simulator, in virtual time.

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use mrv_config::{Ordering, Stakes};
use mrv_simulator::chaos::Misbehaviour;
use mrv_simulator::{Load, Meter, Model, Recording, Scenario, Simulation, Stages};
use serde_json::json;

use crate::interrupt;
use crate::results::{Measurements, Mode, Record, Run, tenths};
use crate::run::runner::{Point, Runner};

/// After the load, a run ends when nothing has come out for this long.
const PATIENCE: Duration = Duration::from_secs(60);
/// How much virtual time passes between checks for the end of the run and for Ctrl-C.
const STEP: Duration = Duration::from_millis(250);
const ONE_SITE_DELAY: Duration = Duration::from_micros(100);
const BYTES_PER_MB: f64 = 1e6;
const BYTES_PER_MBIT: u64 = 125_000;
/// The vCPUs of the paper's hosts, and their baselines: Mbit/s on the link, and MB/s to the disk.
/// The EC2 user guide publishes them. A host can burst above them only while its credits last.
const M5_XLARGE: (u64, u64, f64) = (4, 1250, 143.75);

/// Runs committees in virtual time.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Model")]
pub(crate) struct Simulate {
    /// Decides the jitter; each repeat of a run takes the next seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Make the last f validators misbehave; the load and the figures are the honest ones' only
    #[arg(long, value_name = "NAME", value_parser = misbehaviours(), ignore_case = true)]
    byzantine: Option<Misbehaviour>,
    /// Each host's link, in each direction
    #[arg(long, value_name = "MBIT_PER_S", value_parser = value_parser!(u64).range(1..=10_000_000))]
    #[arg(default_value_t = Self::default().bandwidth)]
    bandwidth: u64,
    /// The most that one connection carries in a round trip
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u64).range(1000..))]
    #[arg(default_value_t = Self::default().tcp_window)]
    tcp_window: u64,
    /// Each host's processor cores
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=4096))]
    #[arg(default_value_t = Self::default().cores)]
    cores: u64,
    /// How fast each host's disk writes
    #[arg(long, value_name = "MB_PER_S", value_parser = disk_speed)]
    #[arg(default_value_t = Self::default().disk)]
    disk: f64,
    /// Write the commits to FILE, for `mrv view`
    #[arg(
        long,
        value_name = "FILE",
        conflicts_with = "sweep",
        help_heading = "Results"
    )]
    trace: Option<PathBuf>,
    /// Where the latency of the last run went.
    #[arg(skip)]
    pub last_stages: Option<Stages>,
}

fn misbehaviours() -> impl TypedValueParser<Value = Misbehaviour> {
    let all = || Misbehaviour::ALL.iter().copied();
    PossibleValuesParser::new(all().map(|one| PossibleValue::new(one.name()).help(one.summary())))
        .try_map(move |name| {
            all()
                .find(|one| one.name().eq_ignore_ascii_case(&name))
                .context("no such misbehaviour")
        })
}

fn disk_speed(text: &str) -> Result<f64> {
    let speed = text
        .parse()
        .ok()
        .filter(|speed| (1.0..=1e6).contains(speed));
    speed.context("must be a number from 1 to 1000000")
}

impl Default for Simulate {
    fn default() -> Self {
        let model = Model::five_regions();
        Self {
            seed: 0,
            byzantine: None,
            bandwidth: model.bandwidth_bytes_per_s / BYTES_PER_MBIT,
            tcp_window: model.window_bytes,
            cores: model.cores,
            disk: model.disk_bytes_per_s as f64 / BYTES_PER_MB,
            trace: None,
            last_stages: None,
        }
    }
}

impl Simulate {
    pub(crate) fn on_m5_xlarge(seed: u64) -> Self {
        let (cores, bandwidth, disk) = M5_XLARGE;
        Self {
            seed,
            cores,
            bandwidth,
            disk,
            ..Self::default()
        }
    }

    /// Crashed validators count among the f, and are the very last.
    fn faulty(&self, run: &Run) -> std::ops::Range<u32> {
        let first = match self.byzantine {
            Some(_) => run.nodes - run.nodes.saturating_sub(1) / 3,
            None => run.live(),
        };
        first as u32..run.live() as u32
    }

    fn scenario(&self, Point { run, repeat }: &Point) -> Result<Scenario> {
        let load = Load {
            transaction_bytes: run.tx_size as u64,
            bursts_per_second: run.bursts_per_second.into(),
            ..Load::new(run.rate, run.duration())
        };
        let model = Model {
            bandwidth_bytes_per_s: self.bandwidth * BYTES_PER_MBIT,
            window_bytes: self.tcp_window,
            cores: self.cores,
            disk_bytes_per_s: (self.disk * BYTES_PER_MB) as u64,
            ..if run.wan {
                Model::five_regions()
            } else {
                Model::one_site(ONE_SITE_DELAY)
            }
        };
        let seed = self.seed.wrapping_add((*repeat).into());
        Ok(Scenario {
            workers: run.workers as u32,
            absent: (run.live() as u32..run.nodes as u32).collect(),
            unloaded: self.faulty(run).collect(),
            settings: run.settings.clone(),
            model,
            ..Scenario::new(Stakes::new(vec![1; run.nodes])?, load, seed)
        })
    }
}

impl Runner for Simulate {
    fn setup(&self) -> String {
        let Self {
            seed,
            bandwidth,
            tcp_window,
            cores,
            disk,
            ..
        } = self;
        let byzantine = self
            .byzantine
            .map_or(String::new(), |name| format!(", Byzantine {name}"));
        let is_m5_xlarge = (*cores, *bandwidth, *disk) == M5_XLARGE;
        let host = if is_m5_xlarge { "m5.xlarge, " } else { "" };
        format!(
            "simulated, seed {seed}, {host}{cores} cores, {bandwidth} Mbit/s, window {tcp_window} B, disk {disk} MB/s{byzantine}"
        )
    }

    fn check(&self, run: &Run) -> Result<()> {
        run.check()?;
        if let Some(misbehaviour) = self.byzantine {
            ensure!(
                run.settings.blind_batches || !misbehaviour.needs_blind_batches(),
                "--byzantine {misbehaviour} needs --blind-batches"
            );
            ensure!(
                run.settings.ordering != Ordering::Dod,
                "--byzantine: the mocks do not know the DoD-style baseline; use --crashed"
            );
            ensure!(
                !self.faulty(run).is_empty(),
                "--byzantine: {} validators, {} of them crashed, tolerate no further fault",
                run.nodes,
                run.crashed
            );
        }
        Ok(())
    }

    fn measure(&mut self, point: &Point, _: Option<&Path>) -> Result<Record> {
        self.check(&point.run)?;
        let scenario = self.scenario(point)?;
        let cannot_write = |path: &Path| format!("--trace: cannot write {}", path.display());
        let create = |path| {
            File::create(path)
                .map(|file| (path, file))
                .with_context(|| cannot_write(path))
        };
        let trace = self.trace.as_deref().map(create).transpose()?;
        let recorded = scenario
            .loaded()
            .iter()
            .take(trace.iter().count())
            .collect();
        let observers = (Meter::new(scenario.loaded()), Recording::new(recorded));
        let mut simulation = Simulation::new(scenario.clone(), observers);
        if let Some(misbehaviour) = self.byzantine {
            for validator in scenario.unloaded.iter() {
                simulation.set_behaviour(validator, misbehaviour.behaviour());
            }
        }
        run_and_drain(&mut simulation)?;

        let (meter, recording) = &simulation.observer;
        if let Some((path, file)) = trace {
            recording
                .write_trace(&scenario, BufWriter::new(file))
                .with_context(|| cannot_write(path))?;
        }
        self.last_stages = Some(meter.stages());
        let mut record = record(&point.run, &scenario, meter, simulation.sent());
        record.extra.extend(
            self.byzantine
                .map(|one| ("byzantine".into(), one.name().into())),
        );
        Ok(record)
    }
}

fn run_and_drain(simulation: &mut Simulation<(Meter, Recording)>) -> Result<()> {
    let load_end = simulation.scenario().load.end();
    loop {
        interrupt::check()?;
        simulation.run_until(simulation.now() + STEP)?;
        let (now, meter) = (simulation.now(), &simulation.observer.0);
        let last_output = meter
            .finished
            .last()
            .map_or(load_end, |&(_, at)| at.max(load_end));
        if now > load_end && (meter.output() >= simulation.sent() || now > last_output + PATIENCE) {
            return Ok(());
        }
    }
}

fn record(run: &Run, scenario: &Scenario, meter: &Meter, sent: u64) -> Record {
    let mut measurements = Measurements::default();
    (measurements.sent, measurements.duplicated) = (sent, meter.duplicated);
    for &(burst, at) in &meter.finished {
        measurements.record(
            burst.due - scenario.load.start,
            at - scenario.load.start,
            burst.transactions,
        );
    }
    let mut record = Record::new(Mode::Simulated, run, &measurements);
    match meter.agreement() {
        Some((blocks, chain)) => {
            (record.agreement, record.blocks, record.chain) = (true, blocks, chain.to_string())
        }
        None => record
            .failures
            .push("the validators' outputs differ".into()),
    }
    record.pairs = (run.settings.ordering == Ordering::Mrv).then_some(meter.pairs);
    let stages = named_stages(meter.stages()).map(|(name, ms)| (name.into(), json!(tenths(ms))));
    record.extra.insert(
        "stages_ms".into(),
        serde_json::Map::from_iter(stages).into(),
    );
    let latencies = meter.latencies_ms().into_iter().map(tenths);
    record
        .extra
        .insert("validators_ms".into(), latencies.collect());
    record.extra.insert("seed".into(), scenario.seed.into());
    record
}

/// The mean milliseconds that a transaction spent in each stage, by the names that records use.
pub(crate) fn named_stages(stages: Stages) -> [(&'static str, f64); 7] {
    [
        ("batching", stages.batching),
        ("dissemination", stages.dissemination),
        ("header", stages.header),
        ("certification", stages.certification),
        ("commit", stages.commit),
        ("ordering", stages.ordering),
        ("opening", stages.opening),
    ]
}
