//! The `mrv` command: orders a recorded trace, and shows why it has its order.

mod explain;
mod order;
mod replay;
mod stats;
mod view;

use std::io::{self, BufWriter, ErrorKind, Write};
use std::process::ExitCode;

use clap::Parser;

/// Orders the blocks of an mrv-trace/1 file by Multi-Round Visibility, and shows why.
#[derive(Parser)]
#[command(name = "mrv", version)]
enum Command {
    /// Print the order of every sealed slice
    Order(order::Arguments),
    /// Say why a block has its place, or why two have their order
    Explain(explain::Arguments),
    /// Print evidence coverage, waits and each validator's share of wins
    Stats(stats::Arguments),
    /// Write a self-contained HTML page that shows the DAG and its order
    View(view::Arguments),
}

fn main() -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let outcome = match Command::parse() {
        Command::Order(arguments) => order::run(&arguments, &mut out),
        Command::Explain(arguments) => explain::run(&arguments, &mut out),
        Command::Stats(arguments) => stats::run(&arguments, &mut out),
        Command::View(arguments) => view::run(&arguments, &mut out),
    };
    let flushed = out.flush().map_err(anyhow::Error::from);
    match outcome.and(flushed) {
        Err(error) if !reader_has_left(&error) => {
            note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn reader_has_left(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

/// Writes a line to standard error. Unlike `eprintln!`, it survives a closed pipe.
fn note(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
