//! The calls that a primary makes to its own workers for the API.
//!
//! A frame is a small encoded head, behind its length in one byte, and then a payload.

use bincode::{Decode, Encode};
use bytes::Bytes;
use mrv_config::Round;
use mrv_types::codec::{self, Malformed};
use mrv_types::{BatchId, BatchRef};

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Request {
    /// The payload is one transaction.
    Submit,
    /// A worker that lacks the batch starts to fetch it, to be kept for `round`.
    Read {
        batch: BatchRef,
        round: Round,
        truncate: Option<u32>,
    },
    Dod(crate::dod::Call),
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Reply {
    Accepted(BatchId),
    Overloaded,
    TooLarge {
        limit: usize,
    },
    /// The payload is the transactions, each behind its length.
    Transactions,
    Missing,
    Dod(crate::dod::Answer),
}

#[derive(Debug)]
pub(crate) struct Envelope<T> {
    /// A reply has its request's number.
    pub call: u64,
    pub head: T,
    pub payload: Bytes,
}

pub(crate) fn to_frame(call: u64, head: impl Encode, payload: &[u8]) -> Bytes {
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
