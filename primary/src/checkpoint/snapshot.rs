//! The state that a checkpoint signs, from which a validator can go on without any earlier history.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_crypto::{Digest, Domain};
use mrv_types::{Checkpoint, CommitState, Membership, Statement, codec};

use crate::context::Context;
use crate::{Dedup, Horizon, ResumePoint};

/// No encoding of one worker's record, or of one round's slots, is longer.
const DEDUP_BYTES: usize = 640;
const ROUND_BYTES: usize = 128;

/// Consensus as after one commit, and the output as after that slice's last block.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct State {
    pub consensus: CommitState,
    pub dedups: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Snapshot {
    pub checkpoint: Checkpoint,
    pub state: State,
}

impl State {
    /// The sequencer has the other two.
    pub(crate) fn statement(
        &self,
        membership: &Membership,
        transactions: u64,
        chain: Digest,
    ) -> Statement {
        let (vertices, batches) = digests(&self.encoded());
        Statement {
            committee: membership.agreement,
            epoch: 0,
            commit: self.consensus.commit,
            round: self.consensus.leader.round,
            blocks: self.consensus.next_block,
            transactions,
            chain,
            batches,
            vertices,
        }
    }

    /// Its two halves, behind the length of the first.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let [consensus, dedups] = self.encoded();
        [
            &(consensus.len() as u32).to_be_bytes()[..],
            &consensus,
            &dedups,
        ]
        .concat()
    }

    /// The most that [`Self::to_bytes`] gives in this committee.
    pub(super) fn max_bytes(context: &Context) -> usize {
        let workers = context.membership.stakes.len() * context.membership.workers.len();
        workers * DEDUP_BYTES + (context.settings.gc_depth as usize + 2) * ROUND_BYTES
    }

    fn encoded(&self) -> [Vec<u8>; 2] {
        [codec::encode(&self.consensus), codec::encode(&self.dedups)]
    }
}

impl Snapshot {
    /// `None` unless the bytes are those that the checkpoint signs. No others are decoded.
    pub(super) fn from_bytes(checkpoint: Checkpoint, bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (consensus, dedups) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        if !signs(&checkpoint.statement, &[consensus, dedups]) {
            return None;
        }
        let state = State {
            consensus: codec::decode_record(consensus).ok()?,
            dedups: codec::decode_record(dedups).ok()?,
        };
        Some(Self { checkpoint, state })
    }

    /// Whether the state is the one in the checkpoint's statement.
    pub fn is_whole(&self) -> bool {
        signs(&self.checkpoint.statement, &self.state.encoded())
    }

    /// Whoever goes on from here needs the certificates above this round.
    pub fn gc_round(&self, gc_depth: Round) -> Round {
        self.checkpoint.statement.round.saturating_sub(gc_depth)
    }

    /// For a store that has nothing from before the checkpoint.
    pub fn resume_point(&self, gc_depth: Round) -> ResumePoint {
        let statement = &self.checkpoint.statement;
        let (commits, blocks) = (statement.commit + 1, statement.blocks);
        ResumePoint {
            commits,
            open_slice: commits,
            blocks,
            transactions: statement.transactions,
            chain: statement.chain,
            blocks_held: blocks,
            horizon: Horizon {
                round: self.gc_round(gc_depth) + 1,
                commit: commits,
                block: blocks,
            },
        }
    }
}

fn digests([consensus, dedups]: &[impl AsRef<[u8]>; 2]) -> (Digest, Digest) {
    (
        Digest::of(Domain::CommitState, consensus.as_ref()),
        Digest::of(Domain::OutputBatches, dedups.as_ref()),
    )
}

fn signs(statement: &Statement, halves: &[impl AsRef<[u8]>; 2]) -> bool {
    digests(halves) == (statement.vertices, statement.batches)
}
