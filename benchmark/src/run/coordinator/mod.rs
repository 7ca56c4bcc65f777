//! Takes real processes through one run, on one host or many.
//!
//! The steps: start the validators, wait until they are connected, send the load, let the output
//! drain, compare the validators at one and the same block, and stop.

mod fleet;
mod idle;
pub(crate) mod layout;
mod link;
mod progress;

use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;

use self::fleet::Fleet;
pub(crate) use self::idle::IdleCommittee;
pub(crate) use self::link::AgentLink;
use self::progress::Progress;
use crate::interrupt;
use crate::results::{Measurements, Mode, Record, Run};
use crate::run::agent::protocol::{Checkpoint, ClientProgress, Plan, Request, Snapshot};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long to go on watching once everything is out, so that a late duplicate is still counted.
const LINGER: Duration = Duration::from_secs(1);

/// How validator processes are run, here or on remote hosts.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Processes")]
pub(crate) struct ProcessOptions {
    /// Run each primary and each worker as a process of its own
    #[arg(long)]
    pub split: bool,
    /// Have each validator's reader take every transaction whole, as an application would
    #[arg(long)]
    pub read_all: bool,
    /// Put the stores in a new folder inside DIR
    #[arg(long, value_name = "DIR")]
    pub store_dir: Option<PathBuf>,
    /// Keep the keys, logs and stores after the run
    #[arg(long)]
    pub keep: bool,
    /// After the load, count what is missing as lost once nothing has come out for this long
    #[arg(long = "drain", value_name = "SECONDS", default_value_t = Self::default().drain_s)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=86_400))]
    pub drain_s: u64,
}

impl Default for ProcessOptions {
    fn default() -> Self {
        Self {
            split: false,
            read_all: false,
            store_dir: None,
            keep: false,
            drain_s: 20,
        }
    }
}

impl ProcessOptions {
    /// The options that change the figures, for `Runner::setup`.
    pub(crate) fn setup(&self) -> String {
        let stores = self
            .store_dir
            .as_ref()
            .map(|dir| format!(", stores in {}", dir.display()));
        format!(
            "{}{}{}",
            if self.split { ", split" } else { "" },
            if self.read_all {
                ", readers take every transaction"
            } else {
                ""
            },
            stores.unwrap_or_default()
        )
    }
}

/// An agent, and its part of the run.
pub(crate) struct Assignment {
    pub link: AgentLink,
    pub plan: Plan,
}

/// Carries out a run. A fault after the load has begun is a failure in the record, and one before
/// that is an error.
pub(crate) fn conduct(
    run: &Run,
    assignments: Vec<Assignment>,
    options: &ProcessOptions,
    logs: Option<&Path>,
) -> Result<Record> {
    interrupt::catch()?;
    let (mut fleet, mut plans) = (Fleet(Vec::new()), Vec::new());
    for Assignment { link, plan } in assignments {
        fleet.0.push(link);
        plans.push(plan);
    }
    let validators = plans
        .iter()
        .flat_map(|plan| &plan.clients)
        .map(|client| client.validator);
    let mut session = Session {
        run,
        validators: validators.collect(),
        patience: Duration::from_secs(options.drain_s),
        fleet,
        latest: Snapshot::default(),
    };
    let outcome = session.measure(plans);
    session.fleet.stop(logs);
    outcome
}

struct Session<'a> {
    run: &'a Run,
    /// The validator that each client watches.
    validators: Vec<usize>,
    patience: Duration,
    fleet: Fleet,
    latest: Snapshot,
}

/// What was seen while the load ran and drained.
struct Observation {
    at_start: Snapshot,
    at_last_output: Snapshot,
    memory_mb: Vec<f64>,
}

impl Session<'_> {
    fn measure(&mut self, plans: Vec<Plan>) -> Result<Record> {
        let machines = self.fleet.start(plans)?.machines;
        self.connect()?;
        let observation = self.apply_load()?;
        let comparison = if self.latest.faults.is_empty() {
            self.compare()?
        } else {
            None
        };
        let reports = self.fleet.finish()?;
        let mut measurements = Measurements::default();
        reports
            .iter()
            .for_each(|report| measurements.merge(&report.measurements));
        let mode = if self.run.wan {
            Mode::Emulated
        } else {
            Mode::Measured
        };
        let mut record = Record::new(mode, self.run, &measurements);
        record.machines = machines;
        record.pairs = reports.iter().find_map(|report| report.pairs);
        observation.enter(&self.latest, &mut record);
        if !self.latest.faults.is_empty() {
            // The run was cut short, so what is missing may only have been on its way.
            record.failures = self.latest.faults.clone();
        } else if let Some((blocks, checkpoints)) = comparison {
            judge(&mut record, blocks, &self.validators, &checkpoints);
        }
        Ok(record)
    }

    fn poll_after(&mut self, pause: Duration) -> Result<()> {
        sleep(pause);
        self.latest = self.fleet.poll()?;
        Ok(())
    }

    fn connect(&mut self) -> Result<()> {
        self.fleet.await_ready(&self.validators)?;
        self.fleet.ask(&Request::Connect)?;
        self.poll_after(POLL_INTERVAL / 2)?;
        self.latest.ensure_no_faults()
    }

    fn apply_load(&mut self) -> Result<Observation> {
        let mut seen = Observation {
            at_start: self.latest.clone(),
            at_last_output: self.latest.clone(),
            memory_mb: Vec::new(),
        };
        self.fleet.ask(&Request::StartLoad)?;
        let (start, mut progress) = (Instant::now(), Progress::new(self.run.duration()));
        let (mut output, mut last_change) = (0, self.run.duration());
        loop {
            self.poll_after(POLL_INTERVAL)?;
            if !self.latest.faults.is_empty() {
                return Ok(seen);
            }
            let (elapsed, total) = (start.elapsed(), total(&self.latest.clients));
            progress.show(elapsed, &total);
            let largest = self
                .latest
                .processes
                .iter()
                .map(|p| p.memory_mb)
                .fold(0.0, f64::max);
            seen.memory_mb
                .resize(elapsed.as_secs() as usize + 1, largest);
            if total.output > output {
                (output, last_change) = (total.output, last_change.max(elapsed));
                seen.at_last_output = self.latest.clone();
            }
            let drained = !total.sending && total.output >= total.sent;
            if drained || elapsed > last_change + self.patience {
                return Ok(seen);
            }
        }
    }

    /// Every client's checkpoint at the furthest block, once all have reached it or time is up.
    fn compare(&mut self) -> Result<Option<(u64, Vec<Option<Checkpoint>>)>> {
        self.poll_after(LINGER)?;
        let blocks = self
            .latest
            .clients
            .iter()
            .map(|client| client.blocks)
            .max()
            .unwrap_or(0);
        let deadline = Instant::now() + self.patience;
        while self.latest.faults.is_empty()
            && self
                .latest
                .clients
                .iter()
                .any(|client| client.blocks < blocks)
            && Instant::now() < deadline
        {
            self.poll_after(POLL_INTERVAL / 2)?;
        }
        Ok(Some((blocks, self.fleet.checkpoints(blocks)?)).filter(|_| blocks > 0))
    }
}

fn total(clients: &[ClientProgress]) -> ClientProgress {
    let mut total = ClientProgress::default();
    for client in clients {
        total.sending |= client.sending;
        total.sent += client.sent;
        total.output += client.output;
        total.timed += client.timed;
        total.latency_sum_ms += client.latency_sum_ms;
    }
    total
}

impl Observation {
    fn enter(&self, at_end: &Snapshot, record: &mut Record) {
        let hundredths = |value: f64| (value * 100.0).round() / 100.0;
        let (before, after) = (&self.at_start, &self.at_last_output);
        record.processes = at_end.processes.clone();
        let spans = before.processes.iter().zip(&after.processes);
        for (process, (before, after)) in record.processes.iter_mut().zip(spans) {
            process.cpu_s = hundredths(after.cpu_s - before.cpu_s);
        }
        let cpu_s: f64 = record.processes.iter().map(|process| process.cpu_s).sum();
        // Without /proc nothing was measured, which is not the same as zero.
        if cpu_s > 0.0 && record.output > 0 {
            let per_transaction = |seconds: f64| hundredths(seconds * 1e6 / record.output as f64);
            record.cpu_us_per_tx = Some(per_transaction(cpu_s));
            record.harness_cpu_us_per_tx =
                Some(per_transaction(after.harness_cpu_s - before.harness_cpu_s));
        }
        for (second, &memory_mb) in record.series.iter_mut().zip(&self.memory_mb) {
            second.memory_mb = (memory_mb > 0.0).then_some(memory_mb);
        }
    }
}

/// Enters whether the validators agree after `blocks` blocks, and whether the count adds up.
fn judge(record: &mut Record, blocks: u64, validators: &[usize], seen: &[Option<Checkpoint>]) {
    let all = || validators.iter().zip(seen);
    let Some((first, expected)) = all().find_map(|(index, seen)| Some((index, seen.as_ref()?)))
    else {
        return record
            .failures
            .push(format!("no validator could be compared at block {blocks}"));
    };
    (record.blocks, record.chain) = (blocks, expected.chain.clone());
    let mut objections: Vec<String> = all()
        .filter_map(|(index, seen)| match seen {
            None => Some(format!("validator {index} fell behind and did not output {blocks} blocks")),
            Some(found) if found == expected => None,
            Some(found) => Some(format!(
                "disagreement after {blocks} blocks: validator {first} has {expected}, and validator {index} has {found}"
            )),
        })
        .collect();
    objections.dedup();
    record.agreement = objections.is_empty();
    record.failures.splice(0..0, objections);
    // Each client counts only its own transactions, so only this total reveals an invented one.
    let sent = record.sent;
    if let Some(count) = expected
        .transactions
        .filter(|&n| record.failures.is_empty() && n != sent)
    {
        record.failures.push(format!(
            "the blocks hold {count} transactions, and {sent} were sent"
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(seen: [Option<(&str, u64)>; 2]) -> (bool, String) {
        let checkpoint = |(chain, n): (&str, _)| Checkpoint {
            chain: chain.into(),
            transactions: Some(n),
        };
        let mut record = Record {
            sent: 5,
            ..Record::default()
        };
        judge(
            &mut record,
            9,
            &[0, 1],
            &seen.map(|seen| seen.map(checkpoint)),
        );
        (record.agreement, record.failures.concat())
    }

    #[test]
    fn only_equal_chains_and_counts_pass() {
        assert_eq!(verdict([Some(("a", 5)); 2]), (true, String::new()));
        for other in [("b", 5), ("a", 4)] {
            let (agreement, reason) = verdict([Some(("a", 5)), Some(other)]);
            assert!(
                !agreement && reason.starts_with("disagreement after 9 blocks"),
                "{reason}"
            );
        }
        let (agreement, reason) = verdict([None, Some(("a", 5))]);
        assert!(
            !agreement && reason.starts_with("validator 0 fell behind"),
            "{reason}"
        );
        assert_eq!(
            verdict([Some(("a", 6)); 2]).1,
            "the blocks hold 6 transactions, and 5 were sent"
        );
    }
}
