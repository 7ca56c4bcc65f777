//! What a turn asks its driver to do.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_executor::SealedSlice;
use mrv_types::{
    BatchRef, Block, Commit, Header, MAX_BATCHES_PER_MESSAGE, PrimaryMessage, Slot, Statement,
    ToWorker,
};

use crate::{Conflict, Divergence, Write};

/// No action may start before all writes are applied.
#[derive(Debug, Default)]
pub struct Effects {
    /// One atomic write, after those of all earlier turns.
    pub writes: Vec<Write>,
    /// Whether the writes, and all earlier ones, must first be safe from power loss.
    pub flush: bool,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Send(ValidatorIndex, PrimaryMessage),
    /// To every other primary.
    Broadcast(PrimaryMessage),
    ToWorker(WorkerId, ToWorker),
    Report(Event),
}

/// What happened, for the execution channel, logs and metrics.
#[derive(Clone, Debug)]
pub enum Event {
    Proposed(Header),
    /// A quorum voted for our header.
    Certified(Header),
    /// The headers are in the order of the commit's vertices.
    Committed {
        commit: Commit,
        headers: Vec<Header>,
    },
    /// The block has its final place. Unless batches are blind, readers have it now.
    Output(Block),
    /// Each of the block's blind batches is open or void, so readers have it now.
    Opened {
        block: Block,
        void: Vec<BatchRef>,
    },
    /// The peers pruned these blocks before we could open them. We have pruned them too.
    Skipped(Range<u64>),
    Sealed(SealedSlice),
    /// Validity stake has pruned the rounds that we need next, and no other peer has sent them.
    Stranded {
        our_round: Round,
        oldest_round: Round,
    },
    /// An author offered a second header for a slot in which we had voted.
    Equivocation(Slot),
    /// A peer holds another history. If we are outvoted, our output has stopped for good.
    TwoHistories {
        conflict: Box<Conflict>,
        is_outvoted: bool,
    },
    /// Our key has voted in this slot, and the store does not know it. We sign nothing more.
    UnknownVote(Slot),
    /// What we say of our output. We sign it too, unless we may sign nothing.
    Stated(Box<Statement>),
    /// Our output has stopped for good.
    Diverged(Box<Divergence>),
    /// We go on from a checkpoint, without these blocks or any before them.
    Rejoined(Range<u64>),
    /// Our store was lost, so we neither vote nor propose up to this round.
    SilentThrough(Round),
}

impl Event {
    /// The block that reaches readers with this event, less its void batches.
    pub fn readable_block(&self, blind_batches: bool) -> Option<Cow<'_, Block>> {
        match self {
            Self::Output(block) if !blind_batches => Some(Cow::Borrowed(block)),
            Self::Opened { block, void } => Some(Cow::Owned(block.without(void))),
            _ => None,
        }
    }
}

impl Effects {
    pub(crate) fn write_durably(&mut self, write: Write) {
        self.writes.push(write);
        self.flush = true;
    }

    pub(crate) fn send(&mut self, peer: ValidatorIndex, message: PrimaryMessage) {
        self.actions.push(Action::Send(peer, message));
    }

    pub(crate) fn report(&mut self, event: Event) {
        self.actions.push(Action::Report(event));
    }

    /// Asks each batch's worker to fetch it if need be, and to keep it for `round`.
    pub(crate) fn keep(&mut self, round: Round, batches: impl IntoIterator<Item = BatchRef>) {
        self.ask_workers(batches, |batches| ToWorker::Keep { round, batches });
    }

    /// The same for batches in the output.
    pub(crate) fn keep_output(
        &mut self,
        round: Round,
        batches: impl IntoIterator<Item = BatchRef>,
    ) {
        self.ask_workers(batches, |batches| ToWorker::KeepOutput { round, batches });
    }

    /// Tells our worker that its own batch is in the output.
    pub(crate) fn release(&mut self, batch: BatchRef) {
        self.tell_worker(batch.id.worker, ToWorker::Released(batch));
    }

    pub(crate) fn tell_worker(&mut self, worker: WorkerId, message: ToWorker) {
        self.actions.push(Action::ToWorker(worker, message));
    }

    /// Tells the workers that they hold these batches for the output, and not for their authors.
    pub(crate) fn uncharge(&mut self, batches: impl IntoIterator<Item = BatchRef>) {
        self.ask_workers(batches, ToWorker::Output);
    }

    /// Sends each worker its share of the batches.
    pub(crate) fn ask_workers(
        &mut self,
        batches: impl IntoIterator<Item = BatchRef>,
        request: impl Fn(Vec<BatchRef>) -> ToWorker,
    ) {
        let mut by_worker = BTreeMap::<WorkerId, Vec<BatchRef>>::new();
        for batch in batches {
            by_worker.entry(batch.id.worker).or_default().push(batch);
        }
        for (worker, batches) in by_worker {
            for part in batches.chunks(MAX_BATCHES_PER_MESSAGE) {
                self.tell_worker(worker, request(part.to_vec()));
            }
        }
    }
}
