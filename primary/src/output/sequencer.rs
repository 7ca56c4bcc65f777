//! Between the commit channel and the execution channel: orders each commit's vertices, drops
//! batches that were already output, and numbers and chains the blocks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use mrv_config::{Ordering, Round, Settings, ValidatorIndex, WorkerId};
use mrv_crypto::Digest;
use mrv_types::{BatchId, Block, Commit, CommitState, Header, Membership, Slot, StorageError};

use super::mrv::Mrv;
use crate::{Dedup, Effects, ResumePoint, State, Write};

struct OpenSlice {
    index: u64,
    gc_round: Round,
    next_block: u64,
    remaining: BTreeMap<Slot, Header>,
}

pub(crate) struct Sequencer {
    /// Absent when commits go out at once, in Tusk's order.
    mrv: Option<Mrv>,
    open: VecDeque<OpenSlice>,
    blocks: u64,
    transactions: u64,
    chain: Digest,
    dedups: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
    changed_dedups: BTreeSet<(ValidatorIndex, WorkerId)>,
    /// The blocks of this turn.
    output: Vec<Block>,
    /// For the open slices that get a checkpoint, oldest first.
    unfinished_states: VecDeque<CommitState>,
    /// For those that have finished, each with the transactions and the chain so far.
    states: Vec<(State, u64, Digest)>,
}

impl Sequencer {
    /// The caller then replays the commits from the resume point's open slice on.
    pub(crate) fn new(
        membership: &Membership,
        settings: &Settings,
        resume_point: &ResumePoint,
        dedups: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
    ) -> Result<Self, StorageError> {
        let mrv = match settings.ordering {
            Ordering::Mrv => Some(Mrv::new(
                &membership.stakes,
                settings,
                resume_point.open_slice,
            )?),
            Ordering::Tusk | Ordering::Dod => None,
        };
        Ok(Self {
            mrv,
            open: VecDeque::new(),
            blocks: resume_point.blocks,
            transactions: resume_point.transactions,
            chain: resume_point.chain,
            dedups,
            changed_dedups: BTreeSet::new(),
            output: Vec::new(),
            unfinished_states: VecDeque::new(),
            states: Vec::new(),
        })
    }

    /// Which batches are output.
    pub(crate) fn dedups(&self) -> &BTreeMap<(ValidatorIndex, WorkerId), Dedup> {
        &self.dedups
    }

    pub(crate) fn has_output(&self, id: BatchId) -> bool {
        self.dedups
            .get(&(id.author, id.worker))
            .is_some_and(|dedup| dedup.contains(id.sequence))
    }

    /// The index and garbage-collection round of the oldest slice that is not wholly output.
    pub(crate) fn oldest_open(&self) -> Option<(u64, Round)> {
        self.open.front().map(|slice| (slice.index, slice.gc_round))
    }

    /// The committed headers that wait for their place.
    pub(crate) fn waiting_headers(&self) -> impl Iterator<Item = &Header> {
        self.open.iter().flat_map(|slice| slice.remaining.values())
    }

    /// The number of committed blocks that wait for their place.
    pub(crate) fn waiting_blocks(&self) -> usize {
        self.open.iter().map(|slice| slice.remaining.len()).sum()
    }

    /// The number of blocks and of transactions output, and the last block's chain.
    pub(crate) fn position(&self) -> (u64, u64, Digest) {
        (self.blocks, self.transactions, self.chain)
    }

    /// Adds the output's half to each state when its slice ends. Give them before their commits.
    pub(crate) fn complete(&mut self, states: Vec<CommitState>) {
        self.unfinished_states.extend(states);
    }

    pub(crate) fn take_states(&mut self) -> Vec<(State, u64, Digest)> {
        std::mem::take(&mut self.states)
    }

    pub(crate) fn on_certified(&mut self, header: &Header) {
        if let Some(mrv) = &mut self.mrv {
            mrv.on_certified(header);
        }
    }

    pub(crate) fn on_commit(
        &mut self,
        commit: &Commit,
        headers: &[Header],
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        self.open.push_back(OpenSlice {
            index: commit.index,
            gc_round: commit.gc_round,
            next_block: commit.first_block,
            remaining: headers
                .iter()
                .map(|header| (header.slot(), header.clone()))
                .collect(),
        });
        let released = match &mut self.mrv {
            Some(mrv) => mrv.on_commit(commit, out)?,
            None => headers.iter().map(Header::slot).collect(),
        };
        released.into_iter().try_for_each(|slot| self.release(slot))
    }

    /// Returns the blocks output in this turn.
    pub(crate) fn end_turn(&mut self, out: &mut Effects) -> Result<Vec<Block>, StorageError> {
        if let Some(mrv) = &mut self.mrv {
            let released = mrv.end_turn(!self.open.is_empty())?;
            released
                .into_iter()
                .try_for_each(|slot| self.release(slot))?;
        }
        for (author, worker) in std::mem::take(&mut self.changed_dedups) {
            let dedup = Box::new(self.dedups[&(author, worker)].clone());
            out.writes.push(Write::Dedup {
                author,
                worker,
                dedup,
            });
        }
        Ok(std::mem::take(&mut self.output))
    }

    fn release(&mut self, slot: Slot) -> Result<(), StorageError> {
        let stray = || {
            StorageError(format!(
                "{slot:?} was released outside the oldest open slice"
            ))
        };
        let open = self.open.front_mut().ok_or_else(stray)?;
        let header = open.remaining.remove(&slot).ok_or_else(stray)?;
        let (index, slice) = (open.next_block, open.index);
        open.next_block += 1;
        if open.remaining.is_empty() {
            self.open.pop_front();
        }
        // A replay starts at the first block of its slice.
        if index >= self.blocks {
            self.append(slice, &header);
        }
        let ends_here = |state: &mut CommitState| state.next_block == index + 1;
        if let Some(consensus) = self.unfinished_states.pop_front_if(ends_here) {
            let dedups = self.dedups.clone();
            let state = State { consensus, dedups };
            self.states.push((state, self.transactions, self.chain));
        }
        Ok(())
    }

    fn append(&mut self, slice: u64, header: &Header) {
        let mut is_new = |id: BatchId| {
            self.changed_dedups.insert((id.author, id.worker));
            self.dedups
                .entry((id.author, id.worker))
                .or_default()
                .insert(id.sequence)
        };
        let mut block = Block {
            index: self.blocks,
            slice,
            slot: header.slot(),
            digest: header.digest(),
            chain: Digest::default(),
            batches: header
                .batches()
                .filter(|batch| is_new(batch.id))
                .copied()
                .collect(),
        };
        block.chain = block.chain_after(&self.chain);
        self.chain = block.chain;
        self.blocks += 1;
        self.transactions = self.transactions.saturating_add(block.transaction_count());
        self.output.push(block);
    }
}
