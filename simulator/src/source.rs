//! Where a worker's batches come from, and where their transactions end.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use mrv_config::{Settings, ValidatorIndex};
use mrv_crypto::{Digest, Domain};
use mrv_types::{
    Batch, BatchId, BatchRef, Block, Instant, LENGTH_PREFIX_BYTES, StorageError, ToWorker, codec,
};
use mrv_worker::{SealRule, Storage};

use crate::{Costs, Load, Process, Scenario};

/// What a client has written when its worker stops reading.
const SOCKET_BUFFER_BYTES: u64 = 4_000_000;

/// Transactions that were due to be sent at the same time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Burst {
    pub due: Instant,
    pub transactions: u64,
}

/// What a source did.
#[derive(Debug, Default)]
pub struct SourceEffects {
    /// To the sources of other validators, each with its size on the wire.
    pub sends: Vec<(ValidatorIndex, Bytes, u64)>,
    /// Processor time. The simulation adds that of links, and of hashing and storing batches.
    pub cpu_ns: u64,
    /// More of it, on another thread.
    pub side_cpu_ns: u64,
    /// The batches that it sealed. The simulation enters them.
    pub sealed: Vec<BatchRef>,
    /// Its own clients' transactions that went into those.
    pub batched: Vec<Burst>,
    /// Its own clients' transactions that reached the final output.
    pub finished: Vec<Burst>,
    /// How many reached it again.
    pub duplicated: u64,
    /// What it wrote besides batches, and whether its sends wait for a flush of that.
    pub stored_bytes: u64,
    pub flush: bool,
    /// Whether it put a block's transactions in another order than some other source did.
    pub has_diverged: bool,
    /// A request to its worker, in the primary's place.
    pub to_worker: Option<ToWorker>,
    /// From a source with a log: length-prefixed transactions that no crash may now lose.
    pub accepted: Vec<Bytes>,
    /// From a source with a log: each block that became final, with its length-prefixed
    /// transactions. After a restart it begins again with all that the log holds.
    pub output: Vec<(u64, Vec<u8>)>,
}

/// One worker's clients and batching. The clients outlive the worker's crashes.
#[expect(unused_variables, reason = "the names describe the arguments")]
pub trait BatchSource {
    /// When the worker needs a turn. Without room it takes no batch.
    fn next_deadline(&self, has_room: bool, now: Instant) -> Option<Instant>;

    /// Runs in each turn of the worker, after its inputs.
    fn advance(&mut self, batches: &dyn Storage, now: Instant, out: &mut SourceEffects) {}

    /// A header waits for the open batch, which is therefore due.
    fn on_batch_awaited(&mut self, now: Instant) {}

    /// A batch with this id, if one is due. It is asked again while the worker has room.
    fn seal(&mut self, id: BatchId, now: Instant, out: &mut SourceEffects) -> Option<Batch>;

    fn on_message(
        &mut self,
        peer: ValidatorIndex,
        message: Bytes,
        now: Instant,
        out: &mut SourceEffects,
    ) {
    }

    fn on_link_changed(&mut self, peer: ValidatorIndex, is_up: bool) {}

    /// Its validator has output this block.
    fn on_output(&mut self, block: &Block, out: &mut SourceEffects) {}

    /// The primary is connected, and may have stored more blocks.
    fn read_blocks(&mut self, blocks: &dyn mrv_primary::Storage, now: Instant) {}

    /// The disk has done the flush that it asked for.
    fn on_flushed(&mut self) {}

    /// The worker dies. In a power cut, `surviving` says how many of the unflushed writes are kept.
    fn on_crash(&mut self, surviving: Option<&mut dyn FnMut(usize) -> usize>) {}

    /// The worker starts, for the first time or after a crash.
    fn on_start(&mut self, now: Instant) -> Result<(), StorageError> {
        Ok(())
    }

    /// The scenario has a new load, for which new clients replace the old.
    fn on_new_load(&mut self, scenario: &Scenario, now: Instant);

    /// The size of each queue that is empty when it has nothing to do.
    fn queues(&self) -> Vec<(&'static str, usize)> {
        Vec::new()
    }

    /// How many transactions its own clients have sent.
    fn sent(&self, now: Instant) -> u64;
}

/// One client of one worker. Transactions are numbers, and a batch is a range of them.
pub struct Client {
    process: Process,
    load: Load,
    costs: Costs,
    rule: SealRule,
    per_batch: u64,
    awaited_at: Option<Instant>,
    /// How many are in batches.
    batched: u64,
    /// How many it sends in all. A client that is behind when the load ends sends fewer.
    total: u64,
    unfinished: BTreeMap<Digest, Range<u64>>,
}

impl Client {
    pub fn new(process: Process, load: Load, settings: &Settings, costs: Costs) -> Self {
        Self {
            process,
            load,
            costs,
            rule: SealRule::new(settings),
            per_batch: (settings.batch_size as u64).div_ceil(load.transaction_bytes),
            awaited_at: None,
            batched: 0,
            total: (u128::from(load.rate) * load.duration.as_micros() / 1_000_000) as u64,
            unfinished: BTreeMap::new(),
        }
    }

    fn first_of(&self, burst: u64) -> u64 {
        burst * self.load.rate / self.load.bursts_per_second
    }

    fn burst_of(&self, number: u64) -> u64 {
        ((number + 1) * self.load.bursts_per_second - 1) / self.load.rate
    }

    fn due(&self, burst: u64) -> Instant {
        Instant(self.load.start.0 + (burst * 1_000_000).div_ceil(self.load.bursts_per_second))
    }

    /// When the next batch is sealed, if the worker has room.
    fn seal_at(&self) -> Option<Instant> {
        let arrival = |number| (number < self.total).then(|| self.due(self.burst_of(number)));
        let timed_out = arrival(self.batched)?.max(self.rule.deadline());
        Some(
            arrival(self.batched + self.per_batch - 1)
                .map_or(timed_out, |full| full.min(timed_out)),
        )
    }

    fn bursts(&self, numbers: Range<u64>) -> impl Iterator<Item = Burst> {
        let bursts = self.burst_of(numbers.start)..=self.burst_of(numbers.end - 1);
        let part = move |burst| Burst {
            due: self.due(burst),
            transactions: self.first_of(burst + 1).min(numbers.end)
                - self.first_of(burst).max(numbers.start),
        };
        bursts.map(part).filter(|burst| burst.transactions > 0)
    }
}

impl BatchSource for Client {
    fn next_deadline(&self, has_room: bool, _: Instant) -> Option<Instant> {
        self.seal_at().filter(|_| has_room)
    }

    fn advance(&mut self, _: &dyn Storage, now: Instant, _: &mut SourceEffects) {
        if now >= self.load.end() {
            self.total = self.sent(now);
        }
    }

    fn on_batch_awaited(&mut self, now: Instant) {
        self.awaited_at = Some(now);
    }

    fn seal(&mut self, id: BatchId, now: Instant, out: &mut SourceEffects) -> Option<Batch> {
        let is_awaited = self.awaited_at == Some(now) && self.sent(now) > self.batched;
        self.seal_at().filter(|&at| at <= now || is_awaited)?;
        let numbers = self.batched..self.sent(now).min(self.batched + self.per_batch);
        let count = numbers.end - numbers.start;
        let reference = BatchRef {
            id,
            transactions: count as u32,
            bytes: (count * self.load.transaction_bytes) as u32,
            digest: Digest::of(Domain::Batch, &codec::encode(&(id, &numbers))),
        };
        self.rule.on_sealed(now);
        self.batched = numbers.end;
        // The client port has no encryption, so reading it costs about a copy.
        out.cpu_ns += self.costs.write_ns(reference.frame_bytes());
        out.batched.extend(self.bursts(numbers.clone()));
        self.unfinished.insert(reference.digest, numbers);
        Some(Batch::trusted(reference, Bytes::new()))
    }

    fn on_output(&mut self, block: &Block, out: &mut SourceEffects) {
        for batch in &block.batches {
            if Process::worker(batch.id.author, batch.id.worker) == self.process {
                match self.unfinished.remove(&batch.digest) {
                    Some(numbers) => out.finished.extend(self.bursts(numbers)),
                    None => out.duplicated += u64::from(batch.transactions),
                }
            }
        }
    }

    fn on_new_load(&mut self, scenario: &Scenario, _: Instant) {
        let Process { validator, worker } = self.process;
        let load = scenario.share(validator, worker.unwrap_or_default());
        *self = Self::new(self.process, load, &scenario.settings, self.costs);
    }

    fn sent(&self, now: Instant) -> u64 {
        let Some(elapsed_us) = now.0.checked_sub(self.load.start.0) else {
            return 0;
        };
        let due = self.first_of(elapsed_us * self.load.bursts_per_second / 1_000_000 + 1);
        let buffered =
            SOCKET_BUFFER_BYTES / (self.load.transaction_bytes + LENGTH_PREFIX_BYTES as u64);
        due.min(self.total)
            .min(self.batched + self.per_batch + buffered)
    }
}
