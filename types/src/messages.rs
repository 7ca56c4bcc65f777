//! The messages between primaries, between workers, and between a primary and its own workers.
//!
//! Links are authenticated, so no message names its sender.

use std::ops::Range;

use bincode::{Decode, Encode};
use bytes::Bytes;
use mrv_config::{Round, WorkerId};
use mrv_crypto::{Digest, Signature};

use crate::batch::{BATCH_TAG, BLIND_BATCH_TAG};
use crate::codec::{self, Malformed};
use crate::{
    Attestation, Batch, BatchId, BatchList, BatchRef, BlindMessage, Certificate, Grant, Header,
    Placed, StatePiece, ValidatorSet, Vote, Vouch,
};

/// The most rounds that one `Fetch` may name.
pub const MAX_FETCH_ROUNDS: usize = 128;

/// The most batches that one request or notice may name.
pub const MAX_BATCHES_PER_MESSAGE: usize = 1024;

/// Some slots of one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct RoundSlots {
    pub round: Round,
    pub creators: ValidatorSet,
}

/// From one primary to another.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum PrimaryMessage {
    Header(Header),
    Vote(Vote),
    /// The sender has it in its own DAG.
    Certificate(Certificate),
    /// Asks the receiver to vouch for these batches of the sender's.
    VouchRequest(BatchList),
    Vouch(Vouch),
    /// Asks the receiver to propose these batches of the sender's.
    Grant(Grant),
    /// Asks for certificates. They come one by one, and then `FetchEnd`.
    Fetch(Vec<RoundSlots>),
    /// Ends an answer to `Fetch`. The sender has pruned the rounds below `oldest_round`.
    FetchEnd {
        oldest_round: Round,
    },
    /// Opens each connection: for each author, the round and header of the sender's last vote, as
    /// its store has them.
    Recall(Vec<(Round, Digest)>),
    /// Answers `Recall`, with a vote of the receiver's that its list rules out, if the sender holds
    /// one in the rounds above `searched_above`.
    Reminder {
        vote: Option<(Header, Signature)>,
        searched_above: Round,
    },
    /// With blind batches: the sender has opened the slices below this one.
    Opened {
        slice: u64,
    },
    /// The sender's part of a checkpoint.
    Attestation(Box<Attestation>),
    /// Asks for the state at a checkpoint. It comes as `State`, in one or more pieces.
    FetchState,
    State(Box<StatePiece>),
    /// The sender has lost its store, and asks how far the DAG is.
    FetchHighest,
    /// Answers `FetchHighest` with a certificate of the sender's highest round, unless that is 0.
    Highest(Option<Certificate>),
}

impl PrimaryMessage {
    /// How many signatures a vote, an attestation or a certificate brings to a batch of them.
    pub fn votes(&self) -> usize {
        match self {
            Self::Vote(_) | Self::Attestation(_) => 1,
            Self::Certificate(certificate) => certificate.signatures.len(),
            _ => 0,
        }
    }
}

/// From one worker to the worker with the same id at another validator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WorkerMessage {
    /// The sender's own batch, or any batch in answer to `Fetch`.
    Batch(Batch),
    /// The sender has stored the receiver's batch.
    Ack {
        sequence: u64,
    },
    /// The sender has no room for the receiver's batch now. The receiver pushes it again later.
    Refused {
        sequence: u64,
    },
    Fetch(Vec<BatchRef>),
    /// The sender does not hold these batches that it was asked for.
    Missing(Vec<BatchRef>),
    /// A message between batch sources, which dissemination does not look into.
    Source(Bytes),
    Blind(BlindMessage),
}

const ACK_TAG: u8 = 1;
const FETCH_TAG: u8 = 2;
const SOURCE_TAG: u8 = 3;
const REFUSED_TAG: u8 = 4;
const MISSING_TAG: u8 = 5;
const BLIND_TAG: u8 = 7;

impl WorkerMessage {
    /// The frame to send. A batch is its own frame, so this does not copy it.
    pub fn to_frame(&self) -> Bytes {
        match self {
            Self::Batch(batch) => batch.frame().clone(),
            Self::Ack { sequence } => codec::encode(&(ACK_TAG, sequence)).into(),
            Self::Fetch(batches) => codec::encode(&(FETCH_TAG, batches)).into(),
            Self::Refused { sequence } => codec::encode(&(REFUSED_TAG, sequence)).into(),
            Self::Missing(batches) => codec::encode(&(MISSING_TAG, batches)).into(),
            Self::Source(message) => [&[SOURCE_TAG], &message[..]].concat().into(),
            Self::Blind(message) => codec::encode(&(BLIND_TAG, message)).into(),
        }
    }

    pub fn from_frame(frame: Bytes) -> Result<Self, Malformed> {
        match frame.split_first() {
            Some((&(BATCH_TAG | BLIND_BATCH_TAG), _)) => Batch::parse(frame).map(Self::Batch),
            Some((&ACK_TAG, rest)) => codec::decode(rest).map(|sequence| Self::Ack { sequence }),
            Some((&REFUSED_TAG, rest)) => {
                codec::decode(rest).map(|sequence| Self::Refused { sequence })
            }
            Some((&FETCH_TAG, rest)) => decode_batches(rest).map(Self::Fetch),
            Some((&MISSING_TAG, rest)) => decode_batches(rest).map(Self::Missing),
            Some((&SOURCE_TAG, _)) => Ok(Self::Source(frame.slice(1..))),
            Some((&BLIND_TAG, rest)) => {
                let message: BlindMessage = codec::decode(rest)?;
                check_length(message.batches()).map(|()| Self::Blind(message))
            }
            _ => Err(Malformed("an unknown kind of worker message".into())),
        }
    }
}

fn decode_batches(bytes: &[u8]) -> Result<Vec<BatchRef>, Malformed> {
    let batches: Vec<BatchRef> = codec::decode(bytes)?;
    check_length(batches.len()).map(|()| batches)
}

fn check_length(batches: usize) -> Result<(), Malformed> {
    if batches > MAX_BATCHES_PER_MESSAGE {
        return Err(Malformed(format!("a list of {batches} batches")));
    }
    Ok(())
}

/// From a worker to its own primary.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ToPrimary {
    /// The worker has stored this batch of its own. These come in the order of their sequence
    /// numbers. Until `Released`, each new connection has this again, or `Ready`.
    Sealed(BatchRef),
    /// A quorum has answered its push.
    Ready(BatchRef),
    /// The worker's copy is damaged or gone, so it must not be named until it is `Sealed` again.
    Withdrawn(BatchRef),
    /// The worker holds the batch, and keeps it until the pruning horizon passes `round`.
    Stored { batch: BatchRef, round: Round },
    /// Answers `Mark`: every batch that was sealed by then is below `next`, and has been `Sealed`.
    Marked { mark: u64, next: BatchId },
    /// Repeated for as long as the worker's disk is nearly full.
    DiskLow,
    /// Answers `Open`: the batch is open or void, and the worker keeps what shows it.
    Opened { batch: BatchRef, is_void: bool },
    /// Validity stake has pruned the blocks below this one, and with them a batch that is closed here.
    PeersPruned { oldest_block: u64 },
    /// A peer asks for this batch of a block that is open here, and the worker knows nothing of it.
    Asked(Placed),
    /// Answers `Seal`: every batch that has been `Sealed`, and is not `Ready`, is safe from power loss.
    Flushed { worker: WorkerId, round: Round },
}

/// From a primary to one of its own workers.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum ToWorker {
    /// Fetch these batches if need be, keep them until the horizon passes `round`, and answer each
    /// with `Stored`.
    Keep {
        round: Round,
        batches: Vec<BatchRef>,
    },
    /// This batch of the worker's own is in the output, so no other with its id ever will be.
    Released(BatchRef),
    /// The DAG has reached `round`, and batches kept for rounds below `horizon` may go.
    Progress { round: Round, horizon: Round },
    /// As `Keep`, for batches in the output. Unlike those that a header names, they surely exist.
    KeepOutput {
        round: Round,
        batches: Vec<BatchRef>,
    },
    /// These batches are in the output, so their authors are no longer charged for them.
    Output(Vec<BatchRef>),
    /// Asks which batches the worker has sealed so far. The number comes back in `Marked`.
    Mark(u64),
    /// Opens each connection: the primary knows of none of the worker's sequence numbers from this
    /// one on. The worker's own store may be older than that.
    Resume { used_below: u64 },
    /// Follows `Resume`: the worker's own batches that the primary knows, and that are not committed.
    Outstanding(Vec<BatchRef>),
    /// `true` once the peers have found the primary's store up to date, and so what it said in
    /// `Resume`. `false` if it signs nothing more.
    MaySign(bool),
    /// These blind batches have their final place: give the peers our shares, and answer each with
    /// `Opened`. If they are overdue, the peers have sent their own shares long ago.
    Open {
        block: u64,
        batches: Vec<BatchRef>,
        is_overdue: bool,
    },
    /// With blind batches: the blocks that are open and not pruned.
    OpenedBlocks(Range<u64>),
    /// Our header for this round is about to go: seal the open batch, and answer with `Flushed`.
    Seal(Round),
}
