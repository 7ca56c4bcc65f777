//! `mrv-bench reproduce`: the paper's experiments, the fairness study, and their report.

mod limits;
mod plan;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use indicatif::HumanDuration;

use self::limits::{holding_back, runs_left};
use self::plan::{Climb, Experiments};
use super::remote::HostArgs;
use crate::results::{Design, Results, saved};
use crate::run::fairness;
use crate::run::runner::{self, Point, Runner};
use crate::run::simulate::Simulate;
use crate::{interrupt, report, terminal};

const QUICK_FAIRNESS_RUNS: u32 = 10;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Where the results and the report go; the runs that are already there are not repeated
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Shorter runs, fewer loads and fewer repeats
    #[arg(long)]
    quick: bool,
    /// The committee sizes; the experiments on faults and batches run if 10 is among them
    #[arg(
        long,
        value_name = "N,..",
        value_delimiter = ',',
        default_value = "5,10,20,50"
    )]
    nodes: Vec<usize>,
    /// How long each run's load lasts [default: 20 simulated, 60 on hosts, 15 with --quick]
    #[arg(long, value_name = "SECONDS")]
    duration: Option<u64>,
    /// Runs at each load [default: 2 simulated, or 1 from 30 validators; 3 on hosts, 2 with --quick]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100))]
    repeats: Option<u32>,
    /// The first seed of the simulations
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// Leave out the fairness study, which is always simulated
    #[arg(long)]
    no_fairness: bool,
    #[command(flatten)]
    remote: HostArgs,
}

impl Args {
    pub(crate) fn execute(mut self) -> Result<()> {
        let is_simulated = !self.remote.has_hosts();
        let mut runner: Box<dyn Runner> = if is_simulated {
            Box::new(Simulate::on_m5_xlarge(self.seed))
        } else {
            self.remote.runner()?
        };
        self.nodes.sort_unstable();
        self.nodes.dedup();
        let plan = Experiments {
            sizes: self.nodes,
            is_quick: self.quick,
            is_simulated,
            duration_s: self.duration,
            repeats: self.repeats,
        };
        let mut climbs = plan.climbs();
        climb_all(&mut climbs, &self.out, runner.as_mut())?;
        if !self.no_fairness {
            let usual = Design::default();
            let runs = if self.quick {
                QUICK_FAIRNESS_RUNS
            } else {
                usual.runs
            };
            let design = Design {
                runs,
                seed: self.seed,
                ..usual
            };
            if saved::study(&self.out)?.is_none_or(|saved| saved.design != design) {
                fairness::measure(&design)
                    .context("stopped in the fairness study (the same command resumes)")?
                    .save(&self.out)?;
            }
        }
        terminal::print(report::write(&self.out)?)?;
        for (limit, curves) in holding_back(&climbs, runner.as_ref()) {
            let all = climbs.len();
            note!("{curves} of {all} curves did not saturate, and ended at {limit}");
        }
        let records = climbs.iter().flat_map(|climb| &climb.records);
        let failed = records
            .clone()
            .filter(|record| !report::is_good(record))
            .count();
        ensure!(
            failed == 0,
            "{failed} of {} runs failed; the report lists them",
            records.count()
        );
        Ok(())
    }
}

/// Measures every curve from its lightest load up. The curves take turns,
/// so that a drifting testbed affects all alike, and a stopped command has
/// some of each.
fn climb_all(climbs: &mut [Climb], out: &Path, runner: &mut dyn Runner) -> Result<()> {
    for point in climbs.iter().flat_map(Climb::points) {
        runner.check(&point.run).with_context(|| {
            format!(
                "cannot run {} (--nodes chooses the committee sizes)",
                point.run
            )
        })?;
    }
    let (mut results, setup) = (Results::open(out)?, runner.setup());
    for climb in climbs.iter_mut() {
        while let Some(record) = runs_left(climb, runner)
            .first()
            .and_then(|point| results.find(&point.id(&setup)))
        {
            climb.records.push(record.clone());
        }
    }
    let done = |climbs: &[Climb]| {
        climbs
            .iter()
            .map(|climb| climb.records.len())
            .sum::<usize>()
    };
    if done(climbs) > 0 {
        note!(
            "{} runs are already in {}",
            done(climbs),
            results.path().display()
        );
    }
    for (limit, curves) in holding_back(climbs, runner) {
        note!("{curves} of {} curves can go up to {limit}", climbs.len());
    }
    let mut queues: Vec<_> = climbs
        .iter()
        .map(|climb| runs_left(climb, runner))
        .collect();
    runner::announce(runner, &queues.concat())?;
    interrupt::catch()?;
    let (mut spent, mut spent_cost) = (Duration::ZERO, 0.0);
    let due = |queues: &[Vec<Point>]| {
        let next = queues
            .iter()
            .enumerate()
            .filter_map(|(place, queue)| Some((place, queue.first()?.clone())));
        next.min_by_key(|(_, point)| (point.run.rate, point.repeat))
    };
    while let Some((place, point)) = due(&queues) {
        let (saved, queued) = (done(climbs), queues.iter().map(Vec::len).sum::<usize>());
        let cost_left: f64 = climbs
            .iter()
            .zip(&queues)
            .map(|(climb, queue)| climb.cost() * queue.len() as f64)
            .sum();
        let left = (spent_cost > 0.0).then(|| {
            format!(
                ", up to {} left",
                HumanDuration(spent.mul_f64(cost_left / spent_cost))
            )
        });
        note!(
            "Run {} of up to {}{}: {}",
            saved + 1,
            saved + queued,
            left.unwrap_or_default(),
            point.run
        );
        let record = match results.find(&point.id(&setup)) {
            Some(record) => record.clone(),
            None => {
                let began = Instant::now();
                let record =
                    runner::measure(runner, &point, Some(&results)).with_context(|| {
                        format!("stopped with {saved} runs saved (the same command resumes)")
                    })?;
                results.add(&record)?;
                (spent, spent_cost) = (spent + began.elapsed(), spent_cost + climbs[place].cost());
                record
            }
        };
        climbs[place].records.push(record);
        queues[place] = runs_left(&climbs[place], runner);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use mrv_config::{Ordering, Preset};

    use super::*;
    use crate::results::Record;

    /// Carries 120K tx/s, or 20K under the DoD-style baseline, and dies after `budget` runs.
    struct Capped {
        budget: usize,
        measured: usize,
    }

    impl Runner for Capped {
        fn setup(&self) -> String {
            "capped".into()
        }

        fn measure(&mut self, Point { run, .. }: &Point, _: Option<&Path>) -> Result<Record> {
            ensure!(self.measured < self.budget, "the host died");
            self.measured += 1;
            let most = if run.settings.ordering == Ordering::Dod {
                20_000
            } else {
                120_000
            };
            Ok(Record {
                rate: run.rate,
                tps: run.rate.min(most),
                agreement: true,
                ..Record::default()
            })
        }
    }

    fn plan(sizes: &[usize]) -> Vec<Climb> {
        Experiments {
            sizes: sizes.to_vec(),
            is_quick: false,
            is_simulated: true,
            duration_s: None,
            repeats: Some(2),
        }
        .climbs()
    }

    #[test]
    fn each_curve_ends_past_its_own_limit_and_a_stopped_command_resumes() {
        let out = tempfile::tempdir().unwrap();
        let attempt = |budget| {
            let (mut climbs, mut runner) = (
                plan(&[5]),
                Capped {
                    budget,
                    measured: 0,
                },
            );
            let is_done = climb_all(&mut climbs, out.path(), &mut runner).is_ok();
            (
                is_done,
                runner.measured,
                climbs
                    .iter()
                    .map(|climb| climb.records.last().unwrap().rate)
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(attempt(9), (false, 9, vec![50_000, 10_000, 10_000, 10_000]));
        let ends = vec![200_000, 200_000, 50_000, 200_000];
        assert_eq!(attempt(99), (true, 19, ends.clone()));
        assert_eq!(attempt(99), (true, 0, ends));
    }

    #[test]
    fn the_plan_has_the_papers_curves_and_ours_once_each() {
        let runs: Vec<_> = plan(&[5, 10, 20, 50])
            .iter()
            .map(|climb| climb.next().unwrap().run)
            .collect();
        let under = |preset| {
            runs.iter()
                .filter(|run| Preset::of(&run.settings) == preset)
                .count()
        };
        assert_eq!(
            [Some(Preset::Paper), Some(Preset::Recommended), None].map(under),
            [4 * 3 + (1 + 2 * 2) + 2 * 3, 4 + 2, 0]
        );
        assert!(
            runs.iter()
                .enumerate()
                .all(|(place, run)| run.check().is_ok() && !runs[..place].contains(run))
        );
    }

    #[test]
    fn an_impossible_size_is_refused_before_any_run() {
        let (out, mut runner) = (
            tempfile::tempdir().unwrap(),
            Capped {
                budget: 99,
                measured: 0,
            },
        );
        assert!(climb_all(&mut plan(&[5, 9999]), out.path(), &mut runner).is_err());
        assert_eq!(runner.measured, 0);
    }
}
