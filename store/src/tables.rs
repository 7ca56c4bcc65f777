//! Every kind of record, with its key and its type. These are the store's format.
//!
//! A key is the table's byte and then big-endian numbers, so records sort as their numbers do.

use std::marker::PhantomData;

use bincode::de::Decoder;
use bincode::error::DecodeError;
use bincode::{Decode, Encode};
use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_crypto::{Digest, PublicKey};
use mrv_primary::{Conflict, Dedup, Divergence, LastVote, OpenPoint, ResumePoint, Snapshot};
use mrv_types::{BatchRef, Block, Certificate, Checkpoint, Commit, Header, Outcome};

pub(crate) const IDENTITY: Table<(), Identity> = Table::new(0);
/// Present while another validator's history is being copied in.
pub(crate) const ADOPTING: Table<(), ()> = Table::new(1);
/// The numbers of the first write and of the last. Format 1 has none.
pub(crate) const WRITES: Table<u64, ()> = Table::new(2);

pub(crate) const RESUME_POINT: Table<(), ResumePoint> = Table::new(10);
pub(crate) const PROPOSAL: Table<(), Header> = Table::new(11);
pub(crate) const VOTES: Table<ValidatorIndex, LastVote> = Table::new(12);
pub(crate) const DEDUPS: Table<(ValidatorIndex, WorkerId), Dedup> = Table::new(13);
pub(crate) const CERTIFICATES: Table<(Round, ValidatorIndex), Certificate> = Table::new(14);
pub(crate) const COMMITS: Table<u64, Commit> = Table::new(15);
pub(crate) const BLOCKS: Table<u64, Block> = Table::new(16);
pub(crate) const CONFLICT: Table<(), Conflict> = Table::new(17);
pub(crate) const UNKNOWN_VOTE: Table<(), Certificate> = Table::new(18);

/// The limit up to which the worker has reserved sequence numbers.
pub(crate) const LEASE: Table<(), u64> = Table::new(20);
/// The worker's own batches that are not output yet, by sequence number.
pub(crate) const PENDING: Table<u64, (BatchRef, Round)> = Table::new(21);
pub(crate) const LOCATIONS: Table<Digest, Location> = Table::new(22);
pub(crate) const SEGMENTS: Table<u64, Retention> = Table::new(23);
/// The batch at each segment and offset, for pruning.
pub(crate) const CONTENTS: Table<(u64, u64), Digest> = Table::new(24);

// Only the stores of a committee with blind batches have these, and no earlier release opens those.
pub(crate) const OPEN_POINT: Table<(), OpenPoint> = Table::new(30);
/// By block, for the blocks that have void batches.
pub(crate) const VOID: Table<u64, Vec<BatchRef>> = Table::new(31);
pub(crate) const OUTCOMES: Table<Digest, Outcome> = Table::new(32);

/// By the last commit that each covers.
pub(crate) const CHECKPOINTS: Table<u64, Checkpoint> = Table::new(40);
/// It outlasts pruning.
pub(crate) const NEWEST_CHECKPOINT: Table<(), Checkpoint> = Table::new(41);
pub(crate) const SNAPSHOT: Table<(), Snapshot> = Table::new(42);
pub(crate) const DIVERGENCE: Table<(), Divergence> = Table::new(43);
/// Present from `--lost-store` until the votes are made up for.
pub(crate) const LOST_STORE: Table<(), ()> = Table::new(44);

#[derive(Encode, Decode)]
pub(crate) struct Identity {
    pub key: PublicKey,
    /// The folder's name: `primary` or `worker-N`.
    pub role: String,
    pub agreement: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, Encode)]
pub(crate) struct Location {
    pub batch: BatchRef,
    pub segment: u64,
    pub offset: u64,
    /// The CRC-32 of the batch, which costs a fraction of its digest. Format 1's records end before it.
    pub checksum: Option<u32>,
}

impl<Context> Decode<Context> for Location {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let (batch, segment, offset) = Decode::decode(decoder)?;
        let checksum = match Decode::decode(decoder) {
            Err(DecodeError::UnexpectedEnd { .. }) => None,
            checksum => checksum?,
        };
        Ok(Self {
            batch,
            segment,
            offset,
            checksum,
        })
    }
}

/// The rounds for which a segment's batches are kept.
#[derive(Clone, Copy, Default, Encode, Decode)]
pub(crate) struct Retention {
    /// The highest round for which a batch was appended, plus `retain_rounds` if it was a copy.
    pub written: Round,
    /// The segment is deleted once this round is pruned.
    pub kept: Round,
}

pub(crate) struct Table<K, V> {
    pub id: u8,
    types: PhantomData<(K, V)>,
}

impl<K: Key, V> Table<K, V> {
    const fn new(id: u8) -> Self {
        Self {
            id,
            types: PhantomData,
        }
    }

    pub(crate) fn key(&self, key: &K) -> Vec<u8> {
        let mut bytes = vec![self.id];
        key.append_to(&mut bytes);
        bytes
    }
}

pub(crate) trait Key: Sized {
    fn append_to(&self, bytes: &mut Vec<u8>);

    fn take_from(bytes: &mut &[u8]) -> Option<Self>;
}

macro_rules! fixed_size_key {
    ($name:ty, $to_bytes:expr, $from_bytes:expr) => {
        impl Key for $name {
            fn append_to(&self, bytes: &mut Vec<u8>) {
                let to_bytes: fn(Self) -> _ = $to_bytes;
                bytes.extend::<[u8; size_of::<Self>()]>(to_bytes(*self));
            }

            fn take_from(bytes: &mut &[u8]) -> Option<Self> {
                let (own, rest) = bytes.split_first_chunk::<{ size_of::<Self>() }>()?;
                *bytes = rest;
                Some($from_bytes(*own))
            }
        }
    };
}

fixed_size_key!((), |()| [], |_| ());
fixed_size_key!(u32, u32::to_be_bytes, u32::from_be_bytes);
fixed_size_key!(u64, u64::to_be_bytes, u64::from_be_bytes);
fixed_size_key!(Digest, |digest| digest.0, Digest);

impl<A: Key, B: Key> Key for (A, B) {
    fn append_to(&self, bytes: &mut Vec<u8>) {
        self.0.append_to(bytes);
        self.1.append_to(bytes);
    }

    fn take_from(bytes: &mut &[u8]) -> Option<Self> {
        Some((A::take_from(bytes)?, B::take_from(bytes)?))
    }
}
