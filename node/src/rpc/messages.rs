//! Requests and replies.
//!
//! A frame is a small encoded head, behind its length in one byte, and then a payload.

use bincode::{Decode, Encode};
use bytes::Bytes;
use mrv_config::Round;
use mrv_types::BatchRef;
use mrv_types::codec::{self, Malformed};

/// A request for the worker's batch source. Only the DoD-style baseline has any.
pub(crate) type SourceCall = mrv_dod::Call;

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Request {
    /// The payload is one transaction.
    Submit,
    /// Asks for a batch. A worker that lacks the batch starts to fetch it, and keeps it
    /// until `round` is pruned. The payload is the index of the batch's block, big-endian.
    Read {
        batch: BatchRef,
        round: Round,
        form: Form,
    },
    Source(SourceCall),
}

/// What is wanted of a batch.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Form {
    /// Each behind its length.
    Transactions { truncate: Option<u32> },
    /// The bytes that its digest covers.
    Stored,
    /// What settled it, if it is blind.
    Opening,
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Reply {
    Accepted(BatchRef),
    Overloaded,
    TooLarge {
        limit: usize,
    },
    /// The payload is the batch, in the form that was asked for.
    Found,
    Missing,
    Source(mrv_dod::Answer),
    DiskLow,
}

#[derive(Debug)]
pub(crate) struct Envelope<T> {
    /// A reply has its request's number.
    pub call: u64,
    pub head: T,
    pub payload: Bytes,
}

pub(super) fn to_frame(call: u64, head: impl Encode, payload: &[u8]) -> Bytes {
    let head = codec::encode(&(call, head));
    [&[head.len() as u8], &head[..], payload].concat().into()
}

pub(crate) fn from_frame<T: Decode<()>>(frame: Bytes) -> Result<Envelope<T>, Malformed> {
    let head = frame
        .split_first()
        .and_then(|(&length, rest)| rest.get(..length.into()));
    let head = head.ok_or_else(|| Malformed("a call is cut short".into()))?;
    let payload = frame.slice(1 + head.len()..);
    codec::decode(head).map(|(call, head)| Envelope {
        call,
        head,
        payload,
    })
}
