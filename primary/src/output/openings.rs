//! With blind batches, the last step of the output: a block reaches readers once our workers have found
//! each of its batches open or void.
//!
//! Naming a batch to its worker here is what gives our shares of it away.

use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::time::Duration;

use mrv_config::Round;
use mrv_crypto::Digest;
use mrv_types::{BatchRef, Block, Instant, Placed, PrimaryMessage, StorageError, ToWorker};

use super::closed_history::ClosedHistory;
use crate::context::Context;
use crate::storage::required;
use crate::{Action, Effects, Event, Horizon, OpenPoint, ResumePoint, Storage, Write};

/// Beyond either, later blocks wait in the store. It is several rounds of faulty validators' full headers.
const MAX_BATCHES: usize = 8192;
const MAX_BLOCKS: usize = 2048;
/// A worker forgets what it was to open when it restarts.
const REPEAT_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct Openings {
    pub history: ClosedHistory,
    point: OpenPoint,
    saved: OpenPoint,
    /// The blocks from the open point on.
    waiting: VecDeque<Block>,
    waiting_batches: usize,
    closed: BTreeSet<BatchRef>,
    void: BTreeSet<BatchRef>,
    repeat_at: Instant,
    /// What peers have asked our workers for in this turn, and those know nothing of.
    asked: BTreeSet<Placed>,
}

impl Openings {
    pub(crate) fn new(saved: OpenPoint, horizon: Horizon) -> Self {
        let mut point = saved;
        if point.blocks < horizon.block {
            // The store has adopted a later history, which lacks the block before its oldest.
            point.skip_to(horizon, Digest::default());
        }
        Self {
            point,
            saved,
            waiting: VecDeque::new(),
            waiting_batches: 0,
            closed: BTreeSet::new(),
            void: BTreeSet::new(),
            repeat_at: Instant::default(),
            asked: BTreeSet::new(),
            history: ClosedHistory::default(),
        }
    }

    pub(crate) fn point(&self) -> OpenPoint {
        self.point
    }

    /// `blocks` have their place.
    pub(crate) fn deadline(&self, blocks: u64) -> Option<Instant> {
        let is_front_settled = self.waiting.front().map(|block| self.is_settled(block));
        if is_front_settled == Some(true) || self.takes(self.next_block(), blocks) {
            return Some(Instant::default());
        }
        is_front_settled.map(|_| self.repeat_at)
    }

    pub(crate) fn on_opened(&mut self, batch: BatchRef, is_void: bool) {
        if self.closed.remove(&batch) && is_void {
            self.void.insert(batch);
        }
    }

    pub(crate) fn on_asked(&mut self, placed: Placed) {
        self.asked.insert(placed);
    }

    /// For every peer, when it connects and whenever this changes.
    pub(crate) fn progress(&self) -> PrimaryMessage {
        PrimaryMessage::Opened {
            slice: self.point.slice,
        }
    }

    pub(crate) fn repeat_soon(&mut self) {
        self.repeat_at = Instant::default();
    }

    /// `placed` are the blocks of this turn, and the storage has the `stored_blocks` before them.
    pub(crate) fn end_turn(
        &mut self,
        storage: &dyn Storage,
        stored_blocks: u64,
        placed: &[Block],
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        for Placed { block, batch } in std::mem::take(&mut self.asked) {
            let found = storage
                .block(block)?
                .into_iter()
                .flat_map(|block| block.batches);
            open(
                block,
                found.filter(|found| found.digest == batch),
                true,
                out,
            );
        }
        if self.closed.is_empty() || now >= self.repeat_at {
            self.repeat_at = now + REPEAT_INTERVAL;
            self.waiting
                .iter()
                .for_each(|block| self.ask(block, true, out));
        }
        while let index = self.next_block()
            && self.takes(index, stored_blocks + placed.len() as u64)
        {
            let block = match index.checked_sub(stored_blocks) {
                Some(place) => placed[place as usize].clone(),
                None => required(storage.block(index)?, format_args!("block {index}"))?,
            };
            self.closed.extend(&block.batches);
            self.waiting_batches += block.batches.len();
            self.ask(&block, index < stored_blocks, out);
            self.waiting.push_back(block);
        }
        while self
            .waiting
            .front()
            .is_some_and(|block| self.is_settled(block))
            && let Some(block) = self.waiting.pop_front()
        {
            self.release(block, out);
        }
        Ok(())
    }

    /// The rounds that the horizon may have, of those up to `most`.
    pub(crate) fn prunable(
        &mut self,
        storage: &dyn Storage,
        stored: &ResumePoint,
        most: Round,
        context: &Context,
    ) -> Result<RangeInclusive<Round>, StorageError> {
        self.history
            .prunable(storage, (stored, self.point), most, context)
    }

    /// The storage still has what is to be pruned.
    pub(crate) fn on_pruned(
        &mut self,
        horizon: Horizon,
        storage: &dyn Storage,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        if horizon.block <= self.point.blocks {
            return Ok(());
        }
        let last = horizon.block - 1;
        let chain = required(storage.block(last)?, format_args!("block {last}"))?.chain;
        out.report(Event::Skipped(self.point.blocks..horizon.block));
        self.give_up_below(horizon, chain);
        Ok(())
    }

    /// `chain` is that of the last block below the horizon.
    pub(crate) fn give_up_below(&mut self, horizon: Horizon, chain: Digest) {
        self.point.skip_to(horizon, chain);
        self.history.on_progress();
        while let Some(block) = self
            .waiting
            .pop_front_if(|block| block.index < horizon.block)
        {
            self.forget(&block);
        }
    }

    pub(crate) fn save(&mut self, out: &mut Effects) {
        let saved = std::mem::replace(&mut self.saved, self.point);
        if saved != self.point {
            out.writes.push(Write::OpenPoint(self.point));
        }
        if saved.slice != self.point.slice {
            out.actions.push(Action::Broadcast(self.progress()));
        }
    }

    fn next_block(&self) -> u64 {
        self.point.blocks + self.waiting.len() as u64
    }

    fn takes(&self, index: u64, blocks: u64) -> bool {
        index < blocks && self.waiting_batches < MAX_BATCHES && self.waiting.len() < MAX_BLOCKS
    }

    fn is_settled(&self, block: &Block) -> bool {
        !block
            .batches
            .iter()
            .any(|batch| self.closed.contains(batch))
    }

    fn ask(&self, block: &Block, is_overdue: bool, out: &mut Effects) {
        let batches = block.batches.iter().copied();
        let closed = batches.filter(|batch| self.closed.contains(batch));
        open(block.index, closed, is_overdue, out);
    }

    /// Returns its void batches.
    fn forget(&mut self, block: &Block) -> Vec<BatchRef> {
        self.waiting_batches -= block.batches.len();
        let is_void = |batch: &BatchRef| {
            self.closed.remove(batch);
            self.void.remove(batch)
        };
        block.batches.iter().copied().filter(is_void).collect()
    }

    fn release(&mut self, block: Block, out: &mut Effects) {
        let void = self.forget(&block);
        if !block.batches.is_empty() {
            self.history.on_progress();
        }
        let transactions = block.without(&void).transaction_count();
        self.point = OpenPoint {
            blocks: block.index + 1,
            slice: block.slice,
            transactions: self.point.transactions.saturating_add(transactions),
            chain: block.chain,
        };
        if !void.is_empty() {
            out.writes.push(Write::Void {
                block: block.index,
                batches: void.clone(),
            });
        }
        out.report(Event::Opened { block, void });
    }
}

fn open(block: u64, batches: impl Iterator<Item = BatchRef>, is_overdue: bool, out: &mut Effects) {
    out.ask_workers(batches, |batches| ToWorker::Open {
        block,
        batches,
        is_overdue,
    });
}

impl OpenPoint {
    fn skip_to(&mut self, horizon: Horizon, chain: Digest) {
        (self.blocks, self.slice, self.chain) = (horizon.block, horizon.commit, chain);
    }
}
