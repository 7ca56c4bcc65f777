//! Sees to it that our workers hold a peer's batches before we sign for them.
//!
//! What they must fetch or keep longer for that comes out of the author's *reserve*. A batch stays
//! charged until it commits or has left the disk, since an abandoned header can still be certified.
//! Honest authors stay within the reserve, so it only ever holds up a faulty one.

use std::collections::{BTreeMap, BTreeSet};

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_types::limits::RESERVE_BYTES;
use mrv_types::{BatchId, BatchRef, Charges, Header};

use super::StoredBatches;
use crate::{Dedup, Effects};

pub(crate) struct Availability {
    pub stored: StoredBatches,
    /// The ids of all committed batches, also those that still wait for their place in the output.
    committed: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
    reserves: BTreeMap<(ValidatorIndex, WorkerId), Charges>,
}

/// The batches that a vote or a vouch still waits for.
pub(crate) struct Awaited {
    round: Round,
    batches: BTreeSet<BatchRef>,
}

impl Availability {
    /// The caller then passes the headers that are committed and not yet output to [`Self::on_committed`].
    pub(crate) fn new(
        stored: StoredBatches,
        output: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
    ) -> Self {
        Self {
            stored,
            committed: output,
            reserves: BTreeMap::new(),
        }
    }

    /// We cannot tell which charges the skipped commits have ended, so all end, as at a restart.
    pub(crate) fn on_rejoined(&mut self, output: BTreeMap<(ValidatorIndex, WorkerId), Dedup>) {
        (self.committed, self.reserves) = (output, BTreeMap::new());
    }

    /// If so, the output drops the batch from any later block, and nobody needs to hold it for one.
    pub(crate) fn is_committed(&self, id: BatchId) -> bool {
        let dedup = self.committed.get(&(id.author, id.worker));
        dedup.is_some_and(|dedup| dedup.contains(id.sequence))
    }

    /// No sequence number of that worker's from this one on is committed.
    pub(crate) fn committed_below(&self, author: ValidatorIndex, worker: WorkerId) -> u64 {
        self.committed.get(&(author, worker)).map_or(0, Dedup::end)
    }

    pub(crate) fn on_committed(&mut self, header: &Header) {
        for batch in header.batches() {
            let worker = (batch.id.author, batch.id.worker);
            // Only the first batch with an id is released. The output drops any other, so that one
            // would be disk space for free.
            if self
                .committed
                .entry(worker)
                .or_default()
                .insert(batch.id.sequence)
                && let Some(reserve) = self.reserves.get_mut(&worker)
            {
                reserve.release(batch);
            }
        }
    }

    /// We have pruned the rounds below `horizon`, and our workers follow.
    pub(crate) fn on_pruned(&mut self, horizon: Round) {
        let horizon = self.stored.workers_horizon(horizon);
        self.reserves
            .values_mut()
            .for_each(|reserve| reserve.on_pruned(horizon));
    }

    /// The most that any one worker's reserve holds.
    pub(crate) fn fullest_reserve_bytes(&self) -> u64 {
        self.reserves
            .values()
            .map(Charges::bytes)
            .max()
            .unwrap_or(0)
    }

    /// Those of the batches that our workers are not known to keep for `round`.
    pub(crate) fn lacking<'a>(
        &self,
        batches: impl IntoIterator<Item = &'a BatchRef>,
        round: Round,
    ) -> Awaited {
        let batches = batches
            .into_iter()
            .filter(|batch| self.is_lacking(batch, round));
        Awaited {
            round,
            batches: batches.copied().collect(),
        }
    }

    /// Charges all the batches to their author's reserve, or none if they do not fit. Workers store a
    /// batch for at least `our_round`, the DAG's.
    pub(crate) fn reserve(&mut self, awaited: &Awaited, our_round: Round) -> bool {
        let mut totals = BTreeMap::new();
        for batch in &awaited.batches {
            let worker = (batch.id.author, batch.id.worker);
            let reserve = self.reserves.entry(worker).or_default();
            *totals.entry(worker).or_insert(reserve.bytes()) += reserve.cost_of(batch);
        }
        let fits = totals.values().all(|&total| total <= RESERVE_BYTES);
        for batch in awaited.batches.iter().filter(|_| fits) {
            let reserve = self
                .reserves
                .entry((batch.id.author, batch.id.worker))
                .or_default();
            reserve.add(*batch, awaited.round.max(our_round));
        }
        fits
    }

    fn is_lacking(&self, batch: &BatchRef, round: Round) -> bool {
        !self.stored.is_kept_for(batch, round) && !self.is_committed(batch.id)
    }
}

impl Awaited {
    pub(crate) fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Asks one worker, or all, for the batches.
    pub(crate) fn ask(&self, worker: Option<WorkerId>, out: &mut Effects) {
        let theirs = self
            .batches
            .iter()
            .filter(|batch| worker.is_none_or(|id| id == batch.id.worker));
        out.keep(self.round, theirs.copied());
    }

    /// For a batch that was stored or committed. Returns whether it was the last one awaited.
    pub(crate) fn on_news(&mut self, batch: &BatchRef, availability: &Availability) -> bool {
        self.batches.contains(batch)
            && !availability.is_lacking(batch, self.round)
            && self.batches.remove(batch)
            && self.is_empty()
    }
}
