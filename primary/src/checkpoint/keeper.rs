//! Keeps a snapshot from which peers can rejoin, with the rounds that they then need, and serves it.
//!
//! That is the newest checkpoint's. With blind batches it is one whose blocks are all open here: a
//! batch that is still closed may need the shares of the very peer that would skip it.

use std::ops::RangeInclusive;

use mrv_config::{Round, ValidatorIndex};
use mrv_types::{Budget, Checkpoint, Instant, PrimaryMessage, StatePiece};

use super::Snapshot;
use crate::context::Context;
use crate::{Effects, Write};

/// Shared equally among the peers.
const BYTES_PER_SECOND: u64 = 16 << 20;
/// However small the state is.
const MAX_ANSWERS_PER_SECOND: u64 = 4;
const PIECE_BYTES: usize = 512 << 10;

pub(crate) struct Keeper {
    newest: Option<Checkpoint>,
    kept: Option<Snapshot>,
    /// It takes the place of the kept one once its blocks are open. Later ones are passed over
    /// meanwhile, or a steady lag of the opening would let none through.
    next: Option<Snapshot>,
    /// The garbage-collection round of the snapshot before the kept one, which a peer may just have fetched.
    needed_above: Round,
    gc_depth: Round,
    bytes_per_second: u64,
    budgets: Vec<Budget>,
}

impl Keeper {
    pub(crate) fn new(
        newest: Option<Checkpoint>,
        kept: Option<Snapshot>,
        context: &Context,
    ) -> Self {
        let (validators, gc_depth) = (context.membership.stakes.len(), context.settings.gc_depth);
        let bytes_per_second = BYTES_PER_SECOND / validators as u64;
        Self {
            needed_above: kept.as_ref().map_or(0, |kept| kept.gc_round(gc_depth)),
            newest,
            kept,
            next: None,
            gc_depth,
            bytes_per_second,
            budgets: vec![Budget::per_second(bytes_per_second); validators],
        }
    }

    pub(crate) fn newest(&self) -> Option<&Checkpoint> {
        self.newest.as_ref()
    }

    /// The garbage-collection rounds of the earlier snapshot and of the kept one.
    pub(crate) fn needed_above(&self) -> RangeInclusive<Round> {
        self.needed_above..=(self.kept.as_ref()).map_or(0, |kept| kept.gc_round(self.gc_depth))
    }

    /// Readers have the slices below `open_slice`.
    pub(crate) fn on_checkpoint(&mut self, snapshot: Snapshot, open_slice: u64, out: &mut Effects) {
        out.writes
            .push(Write::Checkpoint(Box::new(snapshot.checkpoint.clone())));
        self.newest = Some(snapshot.checkpoint.clone());
        if self.next.is_none() || snapshot.checkpoint.statement.commit < open_slice {
            self.next = Some(snapshot);
        }
        self.on_opened(open_slice, out);
    }

    pub(crate) fn on_opened(&mut self, open_slice: u64, out: &mut Effects) {
        let is_open = |next: &mut Snapshot| next.checkpoint.statement.commit < open_slice;
        if let Some(next) = self.next.take_if(is_open) {
            out.writes.push(Write::Snapshot(Box::new(next.clone())));
            if let Some(earlier) = self.kept.replace(next) {
                self.needed_above = earlier.gc_round(self.gc_depth);
            }
        }
    }

    /// A request beyond the peer's budget is dropped, and so is one before the first checkpoint.
    pub(crate) fn on_request(&mut self, peer: ValidatorIndex, now: Instant, out: &mut Effects) {
        let budget = &mut self.budgets[peer as usize];
        let Some(kept) = self.kept.as_ref().filter(|_| !budget.is_spent(now)) else {
            return;
        };
        let bytes = kept.state.to_bytes();
        let least = self.bytes_per_second / MAX_ANSWERS_PER_SECOND;
        budget.spend(least.max(bytes.len() as u64), now);
        let mut pieces = bytes.chunks(PIECE_BYTES).peekable();
        while let Some(piece) = pieces.next() {
            let piece = StatePiece {
                checkpoint: kept.checkpoint.clone(),
                bytes: piece.to_vec(),
                is_last: pieces.peek().is_none(),
            };
            out.send(peer, PrimaryMessage::State(Box::new(piece)));
        }
    }
}
