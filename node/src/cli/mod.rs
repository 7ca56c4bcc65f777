//! The command line, shared by the binaries. It is no part of the library's interface.

mod adopt;
mod allocator;
mod arguments;
mod check;
mod generate;
mod logging;
mod signals;
mod testnet;
mod verify;

use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::runtime::descriptors;
use crate::runtime::log_queue::LogQueue;
use crate::{Config, roles};
use arguments::{Arguments, Command, Files, Role};
pub use logging::init as init_logging;
use signals::stop_requested;

/// Which binary is running.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    Mrv,
    /// Narwhal's levels of verbosity, and the lines that its log parser reads.
    Narwhal,
}

pub fn main(flavour: Flavour) -> ExitCode {
    allocator::keep_free_memory_longer();
    let Arguments { verbosity, command } = Arguments::parse();
    if let Err(cause) = logging::init_queued(logging::level(flavour, verbosity)) {
        return fail(&format!("cannot start the log: {cause}"));
    }
    descriptors::raise_limit();
    let outcome = execute(command, flavour == Flavour::Narwhal && verbosity >= 2);
    let last_words = outcome.as_ref().err().map(|cause| failure_line(cause));
    LogQueue::finish(&last_words.unwrap_or_default());
    outcome.unwrap_or(ExitCode::FAILURE)
}

pub fn fail(cause: &dyn Display) -> ExitCode {
    let _ = std::io::stderr().write_all(failure_line(cause).as_bytes());
    ExitCode::FAILURE
}

/// Narwhal's log parser finds a crash by the word `Error`.
fn failure_line(cause: &dyn Display) -> String {
    format!("Error: {cause:#}\n")
}

fn execute(command: Command, narwhal_log: bool) -> Result<ExitCode> {
    let done = match command {
        Command::Check { store } => return check::run(&store),
        Command::GenerateKeys { filename } => generate::keys(&filename),
        Command::GenerateCommittee(options) => generate::committee(&options),
        Command::Run {
            files,
            api,
            bind,
            lost_store,
            role,
        } => {
            let mut config = Config {
                api,
                bind,
                narwhal_log,
                ..load(files)?
            };
            if lost_store {
                config = config.with_lost_store()?;
            }
            in_runtime(run(config, role))
        }
        Command::Testnet(options) => in_runtime(testnet::run(options)),
        Command::Verify(options) => verify::run(&options),
        Command::Adopt {
            files,
            from,
            silent_through,
        } => adopt::run(&load(files)?, &from, silent_through),
    };
    done.map(|()| ExitCode::SUCCESS)
}

fn load(files: Files) -> Result<Config> {
    Ok(Config::load(
        files.keys,
        files.committee,
        files.parameters,
        files.store,
    )?)
}

/// A closed standard output is no reason to fail.
fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn in_runtime(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_multi_thread()
        .thread_name("network")
        .enable_all()
        .build()
        .context("cannot start the runtime")?
        .block_on(work)
}

async fn run(config: Config, role: Role) -> Result<()> {
    let stop = stop_requested()?;
    let (with_primary, workers) = match role {
        Role::Primary => (true, Vec::new()),
        Role::Worker { id } => (false, vec![id]),
        Role::Validator => (true, config.committee.worker_ids()),
    };
    let (mut process, _) = roles::start(&config, with_primary, &workers).await?;
    tokio::select! {
        () = stop => tracing::info!("Stopping"),
        _ = process.failed() => {}
    }
    Ok(process.stop().await?)
}
