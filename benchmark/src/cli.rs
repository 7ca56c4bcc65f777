//! The command line. A subcommand is a variant of `Command` and an arm of [`main`].

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

use crate::interrupt::Interrupted;

/// What a shell reports for a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

/// Benchmarks of the MRV validator.
#[derive(Parser)]
#[command(name = "mrv-bench", version)]
enum Command {
    /// Measure a committee of real processes on this machine
    Local(crate::local::Args),
    /// Measure a committee on other Linux hosts, over SSH
    Remote(crate::remote::Args),
    /// Run a committee in virtual time, in five regions
    Simulate(crate::simulate::Args),
    /// Check safety and progress in seeded simulations with faults
    Chaos(crate::chaos::Args),
    /// Score each order on the same simulated DAGs, with and without front-runners
    Fairness(crate::fairness::Args),
    /// Run the paper's experiments, simulated or on hosts, and write their report
    Reproduce(crate::reproduce::Args),
    /// Draw a page, plots and tables from saved runs
    Report(crate::report::Args),
    /// Manage a testbed on AWS, for `remote --aws`
    #[command(subcommand)]
    Aws(crate::aws::Command),
    /// One host's part of a run, started by `local` and `remote`
    #[command(hide = true)]
    Agent,
}

/// Runs `mrv-bench` with this process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Local(args) => args.execute(),
        Command::Remote(args) => args.execute(),
        Command::Simulate(args) => args.execute(),
        Command::Chaos(args) => args.execute(),
        Command::Fairness(args) => args.execute(),
        Command::Reproduce(args) => args.execute(),
        Command::Report(args) => args.execute(),
        Command::Aws(command) => crate::aws::execute(command),
        Command::Agent => crate::agent::serve(),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if error.is::<ReaderLeft>() {
        return ExitCode::FAILURE;
    }
    note!("error: {error:#}");
    if error.is::<Interrupted>() {
        ExitCode::from(INTERRUPTED)
    } else {
        ExitCode::FAILURE
    }
}

/// Standard output was closed, as by `| head`.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ReaderLeft;

/// Prints a result on standard output.
pub(crate) fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    use std::io::Write;
    writeln!(std::io::stdout(), "{text}").map_err(|cause| match cause.kind() {
        ErrorKind::BrokenPipe => ReaderLeft.into(),
        _ => anyhow::Error::new(cause).context("cannot write to standard output"),
    })
}
