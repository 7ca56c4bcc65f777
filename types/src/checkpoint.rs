//! Checkpoints: a quorum's signatures on the output so far, and on what it takes to continue it.
//!
//! Certificates alone cannot prove an output, since whoever shows them can leave some out.

use std::sync::Arc;

use bincode::{Decode, Encode};
use mrv_config::Round;
use mrv_crypto::{Digest, Domain, Signature};

use crate::{RoundSlots, Slot, ValidatorSet, codec};

/// A statement is made for the first commit whose leader is in or beyond each multiple of this.
pub const CHECKPOINT_ROUNDS: Round = 6;

/// What every honest validator says once a commit's slice is wholly output. Nothing in it depends
/// on when that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Statement {
    /// [`Membership::agreement`](crate::Membership::agreement).
    pub committee: Digest,
    /// 0, since the committee is fixed.
    pub epoch: u64,
    pub commit: u64,
    /// That of the commit's leader.
    pub round: Round,
    /// This and the next three are as after the slice's last block.
    pub blocks: u64,
    /// As their batches declare them, so also those of void ones.
    pub transactions: u64,
    pub chain: Digest,
    /// Of the record of the batches that are output.
    pub batches: Digest,
    /// Of the [`CommitState`].
    pub vertices: Digest,
}

impl Statement {
    /// Its place among the statements. Unlike `commit`, it matches between two histories too.
    pub fn number(&self) -> u64 {
        self.round / CHECKPOINT_ROUNDS
    }

    /// What is signed.
    pub fn digest(&self) -> Digest {
        Digest::of(Domain::Statement, &codec::encode(self))
    }
}

/// The sender's signature on its statement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Attestation {
    pub statement: Statement,
    pub signature: Signature,
}

/// A statement with a quorum's signatures.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Checkpoint {
    pub statement: Statement,
    pub signers: ValidatorSet,
    /// One for each signer, in index order.
    pub signatures: Arc<[Signature]>,
}

/// All that the next commits depend on, besides the certificates, as it is right after one commit.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct CommitState {
    pub commit: u64,
    pub leader: Slot,
    /// The output index of the next slice's first block.
    pub next_block: u64,
    /// The committed vertices above the garbage-collection round, lowest round first.
    pub committed: Vec<RoundSlots>,
    /// The validators that may lead.
    pub rotation: ValidatorSet,
}

/// A piece of the state that a checkpoint signs. The pieces come in order.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct StatePiece {
    pub checkpoint: Checkpoint,
    pub bytes: Vec<u8>,
    pub is_last: bool,
}
