//! Many runs in a row: each record is saved as it finishes, and a sweep that was stopped resumes.

mod file;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::HumanDuration;

pub(crate) use self::file::load_points;
use crate::interrupt;
use crate::results::{Record, Results};
use crate::run::runner::{Point, Runner, announce, measure};

/// Measures the points that `out/results.json` lacks, adds each record to that file and shows it
/// to `finished`. Returns the records of all the points, in their order.
pub(crate) fn resume(
    points: &[Point],
    out: &Path,
    runner: &mut dyn Runner,
    mut finished: impl FnMut(&Record) -> Result<()>,
) -> Result<Vec<Record>> {
    check_all(points, runner)?;
    let (setup, mut results) = (runner.setup(), Results::open(out)?);
    let missing = points
        .iter()
        .filter(|point| results.find(&point.id(&setup)).is_none());
    let missing: Vec<Point> = missing.cloned().collect();
    let saved = points.len() - missing.len();
    if saved > 0 {
        note!(
            "{saved} of {} runs are already in {}",
            points.len(),
            results.path().display()
        );
    }
    announce(runner, &missing)?;
    interrupt::catch()?;
    let began = Instant::now();
    for (done, point) in missing.iter().enumerate() {
        let left = time_left(began.elapsed(), done, missing.len());
        note!(
            "Run {} of {}{left}: {}",
            saved + done + 1,
            points.len(),
            point.run
        );
        let record = measure(runner, point, Some(&results)).with_context(|| {
            let (saved, all) = (saved + done, points.len());
            format!("stopped with {saved} of {all} runs saved (the same command resumes)")
        })?;
        results.add(&record)?;
        finished(&record)?;
    }
    Ok(points
        .iter()
        .filter_map(|point| results.find(&point.id(&setup)).cloned())
        .collect())
}

/// Refuses the whole sweep if the runner refuses any of its runs.
pub(crate) fn check_all(points: &[Point], runner: &dyn Runner) -> Result<()> {
    let check = |Point { run, .. }: &Point| {
        runner
            .check(run)
            .with_context(|| format!("cannot run {run}"))
    };
    points.iter().try_for_each(check)
}

fn time_left(elapsed: Duration, done: usize, all: usize) -> String {
    if done == 0 {
        return String::new();
    }
    format!(
        ", {} left",
        HumanDuration(elapsed.mul_f64((all - done) as f64 / done as f64))
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{Run, load_records};

    /// Gives a record for each point until it has seen `limit`.
    struct Counting {
        setup: &'static str,
        limit: usize,
        seen: Vec<u64>,
    }

    impl Runner for Counting {
        fn setup(&self) -> String {
            self.setup.into()
        }

        fn measure(&mut self, point: &Point, _: Option<&Path>) -> Result<Record> {
            anyhow::ensure!(self.seen.len() < self.limit, "the host died");
            self.seen.push(point.run.rate);
            Ok(Record {
                rate: point.run.rate,
                ..Record::default()
            })
        }
    }

    fn sweep(out: &Path, setup: &'static str, limit: usize, rates: &[u64]) -> (Vec<u64>, bool) {
        let points = rates.iter().map(|&rate| {
            Point::new(
                Run {
                    rate,
                    ..Run::default()
                },
                0,
            )
        });
        let mut runner = Counting {
            setup,
            limit,
            seen: Vec::new(),
        };
        let outcome = resume(&points.collect::<Vec<_>>(), out, &mut runner, |_| Ok(()));
        (
            runner.seen,
            outcome.is_ok_and(|records| records.iter().map(|r| &r.rate).eq(rates)),
        )
    }

    #[test]
    fn a_stopped_sweep_resumes_with_what_its_setup_lacks() {
        let out = tempfile::tempdir().unwrap();
        assert_eq!(
            sweep(out.path(), "a", 2, &[10, 20, 30]),
            (vec![10, 20], false)
        );
        assert_eq!(load_records(out.path()).unwrap().len(), 2);
        assert_eq!(sweep(out.path(), "a", 9, &[10, 20, 30]), (vec![30], true));
        assert_eq!(sweep(out.path(), "b", 9, &[10]), (vec![10], true));
        assert_eq!(load_records(out.path()).unwrap().len(), 4);
    }

    #[test]
    fn one_impossible_run_stops_the_sweep_before_it_starts() {
        let out = tempfile::tempdir().unwrap();
        assert_eq!(sweep(out.path(), "a", 9, &[10, 0]), (vec![], false));
    }

    #[test]
    fn damaged_or_busy_results_are_left_alone() {
        let out = tempfile::tempdir().unwrap();
        let held = Results::open(out.path()).unwrap();
        assert_eq!(sweep(out.path(), "a", 9, &[10]), (vec![], false));
        std::fs::write(held.path(), "[{").unwrap();
        assert!(load_records(out.path()).is_err());
        assert_eq!(std::fs::read(held.path()).unwrap(), b"[{");
    }
}
