//! With blind batches, how far the store may be pruned, or must be.
//!
//! A block is pruned only once we and a quorum have opened it. Validity stake of honest validators has
//! then opened it, and a validator that has not gets one of two answers from them: the opening, or word
//! from all of them that it is pruned. In the second case it gives the block up, since waiting on would
//! stop its readers and fill its disk for good.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_types::{Instant, StorageError};

use crate::context::Context;
use crate::storage::required;
use crate::{OpenPoint, ResumePoint, Storage};

/// How long a batch that validity stake has pruned is still asked of the other peers.
const PATIENCE: Duration = Duration::from_secs(30);
/// A worker that keeps asking hears of that far more often than this.
const MAX_SILENCE: Duration = Duration::from_secs(10);

/// Validity stake keeps saying that it has pruned our oldest closed batch.
struct Reports {
    first_at: Instant,
    last_at: Instant,
    oldest_block: u64,
}

#[derive(Default)]
pub(crate) struct ClosedHistory {
    /// Each validator has opened the slices below this.
    open_slices: BTreeMap<ValidatorIndex, u64>,
    reports: Option<Reports>,
    /// A slice and its garbage-collection round, as last read.
    gc_round_of: Option<(u64, Round)>,
}

impl ClosedHistory {
    pub(crate) fn on_opened_by(&mut self, peer: ValidatorIndex, slice: u64) {
        self.open_slices.insert(peer, slice);
    }

    /// Whether validity stake has opened the slice, and so an honest validator.
    pub(crate) fn is_opened_elsewhere(&self, slice: u64, context: &Context) -> bool {
        let beyond = self.open_slices.iter().filter(|&(_, &open)| open > slice);
        (context.membership).is_validity(beyond.map(|(&peer, _)| peer).collect())
    }

    pub(crate) fn on_peers_pruned(&mut self, oldest_block: u64, now: Instant) {
        let earlier = self.reports.take();
        let earlier = earlier.filter(|earlier| now - earlier.last_at <= MAX_SILENCE);
        self.reports = Some(Reports {
            first_at: earlier.map_or(now, |earlier| earlier.first_at),
            last_at: now,
            oldest_block,
        });
    }

    /// Our oldest closed batch has opened, or is given up.
    pub(super) fn on_progress(&mut self) {
        self.reports = None;
    }

    /// The rounds that the horizon may have, of those up to `most`.
    pub(super) fn prunable(
        &mut self,
        storage: &dyn Storage,
        (stored, open): (&ResumePoint, OpenPoint),
        most: Round,
        context: &Context,
    ) -> Result<RangeInclusive<Round>, StorageError> {
        if let Some(reports) = &self.reports
            && reports.last_at - reports.first_at >= PATIENCE
            && let index = reports.oldest_block.min(stored.blocks.saturating_sub(1))
            && index > open.blocks
        {
            let slice = required(storage.block(index)?, format_args!("block {index}"))?.slice;
            let commit = required(storage.commit(slice)?, format_args!("commit {slice}"))?;
            let round = commit.leader.round.min(most);
            return Ok(round..=round);
        }
        let stakes = &context.membership.stakes;
        self.open_slices.insert(context.me, open.slice);
        let by_quorum = stakes.reached_by(stakes.quorum(), &self.open_slices);
        // Workers keep the batches of a slice until its garbage-collection round is pruned.
        let slice = (by_quorum.unwrap_or(0).min(open.slice)).min(stored.commits.saturating_sub(1));
        if self.gc_round_of.is_none_or(|(known, _)| known != slice) {
            self.gc_round_of = storage.commit(slice)?.map(|found| (slice, found.gc_round));
        }
        Ok(0..=self.gc_round_of.map_or(0, |(_, round)| round.min(most)))
    }
}
