//! What every way of running a committee has in common.

use std::fmt;
use std::path::Path;

use anyhow::Result;
use indicatif::HumanCount;

use crate::interrupt;
use crate::results::{Record, Results, Run};

/// Whatever can turn a run into a record.
pub(crate) trait Runner {
    /// Describes what else the figures depend on, such as the binaries or the hosts.
    /// A sweep resumes only from records of the same setup.
    fn setup(&self) -> String;

    /// Refuses a run that this runner cannot do. A sweep asks about all before it starts any.
    fn check(&self, run: &Run) -> Result<()> {
        run.check()
    }

    /// The highest load that the hosts can carry in a run like this one, if it is known.
    fn limit(&self, _run: &Run) -> Option<Limit> {
        None
    }

    /// What these runs will cost, if somebody bills for them.
    fn forecast(&self, _points: &[Point]) -> Option<String> {
        None
    }

    /// Lets the user refuse a forecast.
    fn approve(&self) -> Result<()> {
        Ok(())
    }

    /// A run that took place gives a record, with any failures in it. An error stops the sweep and
    /// is not saved. Logs go in the folder `logs`, which may not exist yet.
    fn measure(&mut self, point: &Point, logs: Option<&Path>) -> Result<Record>;
}

/// A load in transactions a second, and what keeps it from being higher.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Limit {
    pub rate: u64,
    pub cause: String,
}

impl fmt::Display for Limit {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = HumanCount(self.rate);
        write!(out, "{rate} tx/s, limited by {}", self.cause)
    }
}

/// One run of a sweep.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Point {
    pub run: Run,
    /// Which repetition of this run it is, from 0.
    pub repeat: u32,
}

impl Point {
    pub(crate) fn new(run: Run, repeat: u32) -> Self {
        Self { run, repeat }
    }

    /// Equal for the same run, repetition and setup, which is how a sweep finds what is done.
    pub(crate) fn id(&self, setup: &str) -> String {
        let hash = blake3::hash(serde_json::json!([setup, self.run]).to_string().as_bytes());
        let Run {
            nodes,
            rate,
            settings,
            ..
        } = &self.run;
        format!(
            "{}-{nodes}-{rate}-{:.10}-{}",
            settings.ordering,
            hash.to_hex(),
            self.repeat
        )
    }
}

/// Shows what `points` will cost, and fails if the user refuses. Call it before
/// [`interrupt::catch`], so that Ctrl-C ends the question.
pub(crate) fn announce(runner: &dyn Runner, points: &[Point]) -> Result<()> {
    match runner.forecast(points) {
        Some(forecast) if !points.is_empty() => {
            note!("{forecast}");
            runner.approve()
        }
        _ => Ok(()),
    }
}

/// Carries out one run and labels its record. With `results`, its logs are kept in that folder.
pub(crate) fn measure(
    runner: &mut dyn Runner,
    point: &Point,
    results: Option<&Results>,
) -> Result<Record> {
    interrupt::check()?;
    let setup = runner.setup();
    let id = point.id(&setup);
    let logs = results.map(|results| results.logs(&id));
    let record = runner.measure(point, logs.as_deref())?;
    Ok(Record {
        setup,
        id,
        repeat: point.repeat,
        ..record
    })
}
