//! The DoD-style baseline under the faults that it tolerates.
//!
//! Its blocks hold graphs, which is all that the [`Checker`] sees. The [`TransactionChecker`] checks the
//! transactions that come of them, as each worker reads them back from its log.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mrv_config::{Ordering, WorkerId};
use mrv_types::{Instant, Transactions};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Check, Checker, MAX_SLOWDOWN, Outcome, PATIENCE, Plan, STEP, Violation, advance};
use crate::{Load, Observer, Process, Scenario, Simulation, SourceEffects};

/// The transactions in each burst of a client, at most. Every validator handles every one.
const MAX_BURST: u64 = 2;
const MEASURED_BURSTS: u64 = 10;

type Run = Simulation<(Checker, TransactionChecker)>;

/// The final order of each worker id, merged from all validators.
#[derive(Default)]
pub struct TransactionChecker {
    violation: Option<Violation>,
    /// Each block's length-prefixed transactions, from the first validator to output it.
    blocks: BTreeMap<(Option<WorkerId>, u64), Vec<u8>>,
    accepted: BTreeSet<(Option<WorkerId>, Vec<u8>)>,
    /// With the index of its block.
    output: BTreeMap<(Option<WorkerId>, Vec<u8>), u64>,
    /// How many blocks each worker has final since it last started.
    positions: BTreeMap<Process, u64>,
    /// The transactions that clients have seen output, and the sum of their latencies.
    finished: (u32, Duration),
}

impl TransactionChecker {
    /// How many transactions some worker has promised to keep.
    pub fn accepted(&self) -> usize {
        self.accepted.len()
    }

    /// The first violation so far.
    pub fn verdict(&self) -> Result<(), Violation> {
        self.violation.clone().map_or(Ok(()), Err)
    }

    fn on_block(&mut self, process: Process, index: u64, framed: &[u8]) -> Result<(), Violation> {
        self.positions.insert(process, index + 1);
        if let Some(first) = self.blocks.get(&(process.worker, index)) {
            return Check::Agreement.require(
                first == framed,
                format_args!("{process} has other transactions in block {index}"),
            );
        }
        self.blocks.insert((process.worker, index), framed.to_vec());
        Transactions::new(framed).try_for_each(|transaction| {
            let earlier = self
                .output
                .insert((process.worker, transaction.to_vec()), index);
            Check::ExactlyOnce.require(
                earlier.is_none(),
                format_args!("{transaction:?} is in block {index}, and was in {earlier:?}"),
            )
        })
    }
}

impl Observer for TransactionChecker {
    fn on_source(&mut self, process: Process, effects: &SourceEffects, now: Instant) {
        let accepted = effects
            .accepted
            .iter()
            .flat_map(|framed| Transactions::new(framed));
        self.accepted
            .extend(accepted.map(|transaction| (process.worker, transaction.to_vec())));
        for (index, framed) in &effects.output {
            if let Err(violation) = self.on_block(process, *index, framed) {
                self.violation.get_or_insert(violation);
            }
        }
        for burst in &effects.finished {
            self.finished.0 += burst.transactions as u32;
            self.finished.1 += (now - burst.due) * burst.transactions as u32;
        }
    }

    fn on_crash(&mut self, process: Process) {
        self.positions.remove(&process);
    }
}

impl Plan {
    pub fn is_dod(&self) -> bool {
        self.scenario.settings.ordering == Ordering::Dod
    }

    /// Turns about one plan in 16 into one for the baseline, with the same faults and no mocks.
    pub(super) fn sometimes_dod(mut self) -> Self {
        let scenario = &mut self.scenario;
        // A stream of its own leaves the other plans as they are.
        let mut rng = ChaCha8Rng::seed_from_u64(scenario.seed);
        rng.set_stream(2);
        // It takes five validators to go on during a crash, so most plans have that many.
        let validators = scenario.stakes.len() as u64;
        if !rng.random_ratio(1, if validators >= 5 { 8 } else { 32 }) {
            return self;
        }
        let (settings, load) = (&mut scenario.settings, &mut scenario.load);
        settings.ordering = Ordering::Dod;
        settings.propose_early = None;
        settings.dod_keys = *[1, 3, 100].choose(&mut rng).expect("there are choices");
        // A worker whose next block is pruned cannot catch up.
        settings.retain_rounds = settings.gc_depth + 10_000;
        let clients = validators * u64::from(scenario.workers);
        load.rate = load.rate.min(clients * load.bursts_per_second * MAX_BURST);
        self.byzantine.clear();
        self
    }

    /// Makes the checks of [`Self::finish`], those of the transactions, and that of speed.
    pub fn finish_dod(&self, simulation: &mut Run) -> Result<Outcome, Violation> {
        let outcome = self.finish(simulation);
        simulation.observer.1.verdict()?;
        let outcome = outcome?;
        run_until(simulation, check_settled)?;
        let settled_at = simulation.now();
        let latency = self.measure_dod(simulation)?;
        simulation.observer.0.check_order(&self.scenario)?;

        let load = Load {
            rate: 0,
            ..self.scenario.load
        };
        let mut calm = Self::new(Scenario {
            load,
            ..self.scenario.clone()
        })
        .start(TransactionChecker::default());
        advance(&mut calm, Instant(1_000_000))?;
        let yardstick = self.measure_dod(&mut calm)?;
        Check::Speed.require(
            latency <= MAX_SLOWDOWN * yardstick,
            format_args!("the mean latency is {latency:?}, and {yardstick:?} in a new committee"),
        )?;
        Ok(Outcome {
            settled_at,
            slowdown: Some((100 * latency.as_micros() / yardstick.as_micros().max(1)) as u64),
            ..outcome
        })
    }

    /// The mean latency of a further load, all of which must be output.
    fn measure_dod(&self, simulation: &mut Run) -> Result<Duration, Violation> {
        let Scenario {
            load,
            stakes,
            workers,
            ..
        } = &self.scenario;
        let load = Load {
            rate: stakes.len() as u64 * u64::from(*workers) * load.bursts_per_second,
            start: simulation.now(),
            duration: Duration::from_secs(MEASURED_BURSTS.div_ceil(load.bursts_per_second)),
            ..*load
        };
        simulation.observer.1.finished = Default::default();
        simulation.set_load(load);
        let sent = load.rate * load.duration.as_secs();
        run_until(simulation, |simulation| {
            let (read, _) = simulation.observer.1.finished;
            Check::Speed.require(
                u64::from(read) == sent,
                format_args!("{read} of {sent} later transactions were output"),
            )
        })?;
        let (read, total) = simulation.observer.1.finished;
        Ok(total / read)
    }
}

/// Runs until `goal` holds, or fails with its complaint.
fn run_until(
    simulation: &mut Run,
    goal: impl Fn(&Run) -> Result<(), Violation>,
) -> Result<(), Violation> {
    let limit = simulation.now() + PATIENCE;
    loop {
        advance(simulation, simulation.now() + STEP)?;
        simulation.observer.1.verdict()?;
        let outcome = goal(simulation);
        if outcome.is_ok() || simulation.now() > limit {
            return outcome;
        }
    }
}

/// Every worker has output all that any accepted, and holds nothing more.
fn check_settled(simulation: &Run) -> Result<(), Violation> {
    let (scenario, transactions) = (simulation.scenario(), &simulation.observer.1);
    for accepted in &transactions.accepted {
        Check::ExactlyOnce.require(
            transactions.output.contains_key(accepted),
            format_args!(
                "the transaction {:?} was accepted and never output",
                accepted.1
            ),
        )?;
    }
    let blocks = transactions
        .output
        .values()
        .max()
        .map_or(0, |last| last + 1);
    for me in scenario.live().iter() {
        for id in 0..scenario.workers {
            let process = Process::worker(me, id);
            let position = transactions.positions.get(&process).copied().unwrap_or(0);
            Check::Progress.require(
                position >= blocks,
                format_args!("{process} has {position} of {blocks} blocks final"),
            )?;
            for (name, size) in simulation.source(me, id).queues() {
                Check::Bounded.require(
                    size == 0,
                    format_args!("{name} of {process} still holds {size} entries"),
                )?;
            }
        }
    }
    Ok(())
}
