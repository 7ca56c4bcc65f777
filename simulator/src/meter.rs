//! Throughput, latency by stage, and agreement.

use std::collections::BTreeMap;

use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_executor::PairCounts;
use mrv_primary::{Effects, Event, Primary};
use mrv_types::{BatchId, Block, Instant, Slot, ToPrimary, ValidatorSet};
use mrv_worker::Worker;

use crate::observer::events;
use crate::{Burst, Observer, Process, SourceEffects};

/// Where a transaction's time goes, in mean milliseconds, as its own validator sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stages {
    /// Until its batch is sealed.
    pub batching: f64,
    /// Until a quorum has stored that, or it is proposed early.
    pub dissemination: f64,
    /// Until the proposal of the header in which it is output, with any lost ones before.
    pub header: f64,
    pub certification: f64,
    pub commit: f64,
    /// Until the order within the commit is known.
    pub ordering: f64,
    /// Until the block's blind batches are open.
    pub opening: f64,
}

/// A weighted mean of durations.
#[derive(Clone, Copy, Default)]
struct Mean {
    total_us: u128,
    weight: u64,
}

impl Mean {
    fn add(&mut self, from: Instant, to: Instant, weight: u64) {
        self.total_us += (to - from).as_micros() * u128::from(weight);
        self.weight += weight;
    }

    fn ms(self) -> f64 {
        self.total_us as f64 / 1e3 / self.weight.max(1) as f64
    }
}

pub struct Meter {
    /// Transactions at the final output, with the time at which they got there.
    pub finished: Vec<(Burst, Instant)>,
    pub duplicated: u64,
    /// Of the slices that the first measured validator has sealed.
    pub pairs: PairCounts,
    measured: ValidatorSet,
    /// By block index, from the first validator to output it.
    chains: Vec<Digest>,
    blocks: BTreeMap<ValidatorIndex, u64>,
    has_diverged: bool,
    /// When a batch was sealed, and when it had its quorum.
    batches: BTreeMap<BatchId, (Instant, Option<Instant>)>,
    proposed: BTreeMap<Slot, Instant>,
    certified: BTreeMap<Slot, Instant>,
    /// Of a validator's headers that hold its own batches, until it outputs them.
    committed: BTreeMap<(ValidatorIndex, Slot), Instant>,
    /// When a validator gave a block its place, with the number of its own transactions in it.
    placed: BTreeMap<(ValidatorIndex, u64), (Instant, u64)>,
    /// In the order of [`Stages`].
    means: [Mean; 7],
    latencies: BTreeMap<ValidatorIndex, Mean>,
}

impl Meter {
    /// Measures the clients and outputs of these validators.
    pub fn new(measured: ValidatorSet) -> Self {
        Self {
            finished: Vec::new(),
            duplicated: 0,
            pairs: PairCounts::default(),
            measured,
            chains: Vec::new(),
            blocks: measured.iter().map(|validator| (validator, 0)).collect(),
            has_diverged: false,
            batches: BTreeMap::new(),
            proposed: BTreeMap::new(),
            certified: BTreeMap::new(),
            committed: BTreeMap::new(),
            placed: BTreeMap::new(),
            means: Default::default(),
            latencies: BTreeMap::new(),
        }
    }

    /// How many distinct transactions were output.
    pub fn output(&self) -> u64 {
        self.finished
            .iter()
            .map(|(burst, _)| burst.transactions)
            .sum()
    }

    pub fn mean_latency_ms(&self) -> f64 {
        let mut mean = Mean::default();
        self.finished
            .iter()
            .for_each(|&(burst, at)| mean.add(burst.due, at, burst.transactions));
        mean.ms()
    }

    /// The mean latency of each measured validator's own clients, in the order of their indexes.
    pub fn latencies_ms(&self) -> Vec<f64> {
        let of = |validator| self.latencies.get(&validator).copied().unwrap_or_default();
        self.measured.iter().map(of).map(Mean::ms).collect()
    }

    pub fn stages(&self) -> Stages {
        let [
            batching,
            dissemination,
            header,
            certification,
            commit,
            ordering,
            opening,
        ] = self.means.map(Mean::ms);
        Stages {
            batching,
            dissemination,
            header,
            certification,
            commit,
            ordering,
            opening,
        }
    }

    /// The number of blocks that all have output and the chain after them, unless two outputs differ.
    pub fn agreement(&self) -> Option<(u64, Digest)> {
        let blocks = self.blocks.values().copied().min().unwrap_or(0);
        let chain = self.chains[..blocks as usize]
            .last()
            .copied()
            .unwrap_or_default();
        (!self.has_diverged).then_some((blocks, chain))
    }

    fn on_output(&mut self, validator: ValidatorIndex, block: &Block, now: Instant) {
        match self.chains.get(block.index as usize) {
            Some(chain) => self.has_diverged |= *chain != block.chain,
            None => self.chains.push(block.chain),
        }
        self.blocks.insert(validator, block.index + 1);
        let Some(committed) = self.committed.remove(&(validator, block.slot)) else {
            return;
        };
        for batch in block
            .batches
            .iter()
            .filter(|batch| batch.id.author == validator)
        {
            if let Some((sealed, ready)) = self.batches.remove(&batch.id)
                && let Some(&proposed) = self.proposed.get(&block.slot)
                && let Some(&certified) = self.certified.get(&block.slot)
            {
                let ready = ready.map_or(proposed, |ready| ready.min(proposed));
                let times = [sealed, ready, proposed, certified, committed, now];
                for (mean, span) in self.means[1..].iter_mut().zip(times.windows(2)) {
                    mean.add(span[0], span[1], batch.transactions.into());
                }
                let placed = self.placed.entry((validator, block.index));
                placed.or_insert((now, 0)).1 += u64::from(batch.transactions);
            }
        }
    }
}

impl Observer for Meter {
    fn on_primary_turn(
        &mut self,
        validator: ValidatorIndex,
        _: &Primary,
        effects: &Effects,
        now: Instant,
    ) {
        if !self.measured.contains(validator) {
            return;
        }
        for event in events(effects) {
            match event {
                Event::Proposed(header) => drop(self.proposed.insert(header.slot(), now)),
                Event::Certified(header) => drop(self.certified.insert(header.slot(), now)),
                Event::Committed { headers, .. } => {
                    let ours = headers.iter().filter(|header| {
                        header.batches().any(|batch| batch.id.author == validator)
                    });
                    self.committed
                        .extend(ours.map(|header| ((validator, header.slot()), now)));
                }
                Event::Output(block) => self.on_output(validator, block, now),
                Event::Opened { block, .. } => {
                    if let Some((placed, weight)) = self.placed.remove(&(validator, block.index)) {
                        self.means[6].add(placed, now, weight);
                    }
                }
                Event::Sealed(slice) if self.measured.iter().next() == Some(validator) => {
                    self.pairs += slice.pairs
                }
                _ => {}
            }
        }
    }

    fn on_worker_turn(
        &mut self,
        _: Process,
        _: &Worker,
        effects: &mrv_worker::Effects,
        now: Instant,
    ) {
        for action in &effects.actions {
            if let mrv_worker::Action::ToPrimary(ToPrimary::Ready(batch)) = action
                && let Some((_, ready)) = self.batches.get_mut(&batch.id)
            {
                ready.get_or_insert(now);
            }
        }
    }

    fn on_source(&mut self, process: Process, effects: &SourceEffects, now: Instant) {
        if self.measured.contains(process.validator) {
            self.batches
                .extend(effects.sealed.iter().map(|batch| (batch.id, (now, None))));
            effects
                .batched
                .iter()
                .for_each(|burst| self.means[0].add(burst.due, now, burst.transactions));
            self.finished
                .extend(effects.finished.iter().map(|&burst| (burst, now)));
            let latency = self.latencies.entry(process.validator).or_default();
            for burst in &effects.finished {
                latency.add(burst.due, now, burst.transactions);
            }
            self.duplicated += effects.duplicated;
            self.has_diverged |= effects.has_diverged;
        }
    }
}
