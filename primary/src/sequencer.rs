//! Between the commit channel and the execution channel: orders each commit's vertices, drops
//! batches that were already output, and numbers and chains the blocks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use mrv_config::{MrvRule, MrvTieBreak, Ordering, Parameters, Round, ValidatorIndex, WorkerId};
use mrv_crypto::Digest;
use mrv_executor::{Engine, Options, Released, Rule, TieBreak, Vertex};
use mrv_types::{BatchId, Block, Commit, Header, Membership, Slot, StorageError, ValidatorSet};

use crate::{Checkpoint, Effects, Event, Window, Write};

const MAX_UNPREVIEWED: usize = 4096;
/// A preview costs the square of the slice whatever it adds, so large committees go in groups.
const PREVIEWS_PER_ROUND: usize = 6;

/// The engine's settings under these parameters.
pub fn engine_options(parameters: &Parameters) -> Options {
    Options {
        rule: match parameters.mrv_rule {
            MrvRule::StoppingTime => Rule::StoppingTime,
            MrvRule::FixedWindow => Rule::FixedWindow,
        },
        window: Some(parameters.window()),
        f: parameters.mrv_f,
        tie_break: match parameters.mrv_tie_break {
            MrvTieBreak::Creator => TieBreak::Creator,
            MrvTieBreak::Shuffled => TieBreak::Shuffled,
        },
    }
}

/// A commit as the engine and traces take it.
pub fn engine_vertices(commit: &Commit) -> Vec<Vertex> {
    commit
        .vertices
        .iter()
        .map(|vertex| engine_vertex(vertex.slot, vertex.parents))
        .collect()
}

fn engine_vertex(Slot { round, creator }: Slot, parents: ValidatorSet) -> Vertex {
    Vertex {
        round,
        creator,
        parents: parents.iter().collect(),
    }
}

/// Commits come from our own DAG, so only a damaged store or too many faulty validators cause this.
fn refused(cause: mrv_executor::Error) -> StorageError {
    StorageError(format!(
        "the ordering engine refused the stored DAG: {cause}"
    ))
}

struct OpenSlice {
    index: u64,
    gc_round: Round,
    next_block: u64,
    remaining: BTreeMap<Slot, Header>,
}

pub(crate) struct Sequencer {
    /// Absent when commits go out at once, in Tusk's order.
    engine: Option<Engine>,
    /// Certified vertices that the engine has not been shown yet.
    unpreviewed: Vec<Vertex>,
    preview_group: usize,
    open: VecDeque<OpenSlice>,
    blocks: u64,
    transactions: u64,
    chain: Digest,
    windows: BTreeMap<(ValidatorIndex, WorkerId), Window>,
    changed_windows: BTreeSet<(ValidatorIndex, WorkerId)>,
    /// The blocks of this turn.
    output: Vec<Block>,
}

impl Sequencer {
    /// The caller then replays the commits from the checkpoint's open slice on.
    pub fn new(
        membership: &Membership,
        parameters: &Parameters,
        checkpoint: &Checkpoint,
        windows: BTreeMap<(ValidatorIndex, WorkerId), Window>,
    ) -> Result<Self, StorageError> {
        let engine = match parameters.ordering {
            Ordering::Mrv => {
                let engine = Engine::new(membership.stakes.as_slice(), engine_options(parameters))
                    .map_err(refused)?;
                Some(
                    engine
                        .starting_at(checkpoint.open_slice)
                        .with_quorum_parents()
                        .with_gc_depth(parameters.gc_depth),
                )
            }
            Ordering::Tusk | Ordering::Dod => None,
        };
        Ok(Self {
            engine,
            unpreviewed: Vec::new(),
            preview_group: (membership.stakes.len() / PREVIEWS_PER_ROUND).max(1),
            open: VecDeque::new(),
            blocks: checkpoint.blocks,
            transactions: checkpoint.transactions,
            chain: checkpoint.chain,
            windows,
            changed_windows: BTreeSet::new(),
            output: Vec::new(),
        })
    }

    pub fn has_output(&self, id: BatchId) -> bool {
        self.windows
            .get(&(id.author, id.worker))
            .is_some_and(|window| window.contains(id.sequence))
    }

    /// The index and garbage-collection round of the oldest slice that is not wholly output.
    pub fn oldest_open(&self) -> Option<(u64, Round)> {
        self.open.front().map(|slice| (slice.index, slice.gc_round))
    }

    /// The number of committed blocks that wait for their place.
    pub fn waiting_blocks(&self) -> usize {
        self.open.iter().map(|slice| slice.remaining.len()).sum()
    }

    /// The number of blocks and of transactions output, and the last block's chain.
    pub fn position(&self) -> (u64, u64, Digest) {
        (self.blocks, self.transactions, self.chain)
    }

    /// Notes a certificate before it is committed. It is never evidence, but it rules out every
    /// other content for its slot, which lets the engine prove an order sooner.
    pub fn on_certified(&mut self, header: &Header) {
        if self.engine.is_some() {
            self.unpreviewed
                .push(engine_vertex(header.slot(), header.parents()));
        }
    }

    pub fn on_commit(
        &mut self,
        commit: &Commit,
        headers: &[Header],
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        self.preview(1)?;
        self.open.push_back(OpenSlice {
            index: commit.index,
            gc_round: commit.gc_round,
            next_block: commit.first_block,
            remaining: headers
                .iter()
                .map(|header| (header.slot(), header.clone()))
                .collect(),
        });
        let Some(engine) = &mut self.engine else {
            return headers
                .iter()
                .try_for_each(|header| self.release(header.slot()));
        };
        let step = engine.commit(&engine_vertices(commit)).map_err(refused)?;
        step.sealed
            .into_iter()
            .for_each(|sealed| out.report(Event::Sealed(sealed)));
        self.release_all(step.released)
    }

    /// Returns the blocks output in this turn.
    pub fn end_turn(&mut self, out: &mut Effects) -> Result<Vec<Block>, StorageError> {
        // With nothing to release, previews can wait for the next commit and go in together.
        self.preview(if self.open.is_empty() {
            MAX_UNPREVIEWED
        } else {
            self.preview_group
        })?;
        for (author, worker) in std::mem::take(&mut self.changed_windows) {
            let window = Box::new(self.windows[&(author, worker)].clone());
            out.writes.push(Write::Window {
                author,
                worker,
                window,
            });
        }
        Ok(std::mem::take(&mut self.output))
    }

    /// Shows the engine the new certificates, if there are at least `fewest`.
    fn preview(&mut self, fewest: usize) -> Result<(), StorageError> {
        let Some(engine) = self
            .engine
            .as_mut()
            .filter(|_| self.unpreviewed.len() >= fewest)
        else {
            return Ok(());
        };
        let released = engine.preview(&std::mem::take(&mut self.unpreviewed));
        self.release_all(released.map_err(refused)?)
    }

    fn release_all(&mut self, released: Vec<Released>) -> Result<(), StorageError> {
        let mut slots = released.iter().map(|next| Slot {
            round: next.vertex.round,
            creator: next.vertex.creator,
        });
        slots.try_for_each(|slot| self.release(slot))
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
        Ok(())
    }

    fn append(&mut self, slice: u64, header: &Header) {
        let mut is_new = |id: BatchId| {
            self.changed_windows.insert((id.author, id.worker));
            self.windows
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
