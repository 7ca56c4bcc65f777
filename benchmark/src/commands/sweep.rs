//! What `local`, `remote` and `simulate` share: measuring one run or a sweep, and printing records.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::run_args::RunArgs;
use crate::results::{Record, Results, Run};
use crate::run::runner::{Point, Runner, measure};
use crate::run::sweep::{check_all, load_points, resume};
use crate::terminal;

/// The flags of a subcommand that measures one run or a sweep.
#[derive(Clone, Debug, clap::Args)]
pub(crate) struct SweepArgs {
    #[command(flatten)]
    pub run: RunArgs,
    /// Print each record as one line of JSON
    #[arg(long, help_heading = "Results")]
    pub json: bool,
    /// Add each record to DIR/results.json, and keep the logs in DIR/logs
    #[arg(long, value_name = "DIR", help_heading = "Results")]
    pub out: Option<PathBuf>,
    /// Measure every combination in this sweep file, apart from those already in --out
    #[arg(long, value_name = "FILE", requires = "out", help_heading = "Results")]
    pub sweep: Option<PathBuf>,
    /// Check and list the sweep's runs, and start nothing
    #[arg(long, requires = "sweep", help_heading = "Results")]
    pub dry_run: bool,
}

impl SweepArgs {
    /// Measures and prints what the flags ask for. Fails if any run does.
    pub(crate) fn execute(&self, runner: &mut dyn Runner) -> Result<()> {
        self.execute_from(self.run.to_run()?, runner)
    }

    /// The same, for a subcommand that adjusts the run first.
    pub(crate) fn execute_from(&self, run: Run, runner: &mut dyn Runner) -> Result<()> {
        let (Some(file), Some(out)) = (&self.sweep, &self.out) else {
            return self.execute_one(run, runner);
        };
        let points = load_points(file, &run, &|preset| self.run.settings_over(preset))?;
        if self.dry_run {
            return list(&points, runner);
        }
        let records = resume(&points, out, runner, |record| self.print(record))?;
        let failed = records.iter().filter(|record| !record.failures.is_empty());
        let failed: Vec<String> = failed
            .map(|record| format!("{}: {}", record.id, record.failures.join("; ")))
            .collect();
        if !failed.is_empty() {
            bail!(
                "{} of {} runs failed:\n{}",
                failed.len(),
                records.len(),
                failed.join("\n")
            );
        }
        Ok(())
    }

    fn execute_one(&self, run: Run, runner: &mut dyn Runner) -> Result<()> {
        runner.check(&run)?;
        let mut results = self.out.as_deref().map(Results::open).transpose()?;
        let (setup, mut point) = (runner.setup(), Point::new(run, 0));
        while results
            .as_ref()
            .is_some_and(|results| results.find(&point.id(&setup)).is_some())
        {
            point.repeat += 1;
        }
        note!("{}", point.run);
        let record = measure(runner, &point, results.as_ref())?;
        let saved = results
            .as_mut()
            .map_or(Ok(()), |results| results.add(&record));
        self.print(&record)?;
        if !record.failures.is_empty() {
            bail!("{}", record.failures.join("\n"));
        }
        saved
    }

    fn print(&self, record: &Record) -> Result<()> {
        if self.json {
            terminal::print(serde_json::to_string(record)?)
        } else {
            terminal::print(record)
        }
    }
}

fn list(points: &[Point], runner: &dyn Runner) -> Result<()> {
    check_all(points, runner)?;
    points
        .iter()
        .try_for_each(|point| terminal::print(&point.run))?;
    let load = points.iter().map(|point| point.run.duration()).sum();
    terminal::print(format_args!(
        "{} runs, with {} of load",
        points.len(),
        humantime::format_duration(load)
    ))?;
    runner.forecast(points).map_or(Ok(()), terminal::print)
}
