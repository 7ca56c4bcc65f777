//! `mrv-bench`: load, measurement and results for committees of validators.
//!
//! A [`Run`] says what to measure, and a [`Record`] what came out. Whatever turns one into the
//! other is a [`Runner`]: [`local::Local`] on this machine, or [`remote::Remote`] over SSH.
//! [`sweep`] takes any runner through many runs, saves each record and resumes.

/// Prints a line for the user on standard error. A closed terminal is no reason to stop a run.
macro_rules! note {
    ($($text:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stderr(), $($text)*);
    }};
}

mod agent;
mod aws;
mod chaos;
pub mod cli;
mod coordinator;
mod fairness;
mod interrupt;
pub mod local;
mod options;
mod record;
pub mod remote;
mod report;
mod reproduce;
pub mod simulate;
mod summary;
pub mod sweep;
mod tally;
mod text;

pub use coordinator::ProcessOptions;
pub use options::{Payload, Run};
pub use record::{Latency, Mode, Pairs, ProcessUsage, Record, Second};
pub use sweep::Runner;
