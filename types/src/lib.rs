//! What validators say to each other and what they output, with its one encoding.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod batch;
mod blind;
mod budget;
mod charges;
mod checkpoint;
pub mod codec;
mod grant;
mod header;
pub mod limits;
mod membership;
mod messages;
mod output;
mod signature_cache;
mod time;
mod validator_set;
mod verify;

pub use batch::{
    Batch, BatchBuilder, BatchId, BatchRef, DECLARED_COUNT_BYTES, LENGTH_PREFIX_BYTES,
    MAX_BATCH_FRAME_BYTES, SEQUENCE_WINDOW, Transactions,
};
pub use blind::{BlindMessage, Opening, Outcome, Placed, Pool, Seed, Shares};
pub use budget::Budget;
pub use charges::Charges;
pub use checkpoint::{
    Attestation, CHECKPOINT_ROUNDS, Checkpoint, CommitState, StatePiece, Statement,
};
pub use grant::{BatchList, Grant, OldGrant, Proof, Vouch};
pub use header::{Certificate, Header, Slot, Vote};
pub use membership::{CommitteeKeys, Keyring, Membership, Signer};
pub use messages::{
    MAX_BATCHES_PER_MESSAGE, MAX_FETCH_ROUNDS, PrimaryMessage, RoundSlots, ToPrimary, ToWorker,
    WorkerMessage,
};
pub use output::{Block, Commit, CommittedVertex};
pub use time::{Instant, back_off};
pub use validator_set::ValidatorSet;
pub use verify::{Arrival, Checked, Invalid, Verified, Verifier};

/// A store could not be read or written, or holds something that cannot be right.
///
/// The node stops at the first one: going on could mean voting twice.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StorageError(pub String);
