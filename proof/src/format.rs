//! `mrv-proof/1`: a line with that name, and then records.
//!
//! ```text
//! Claim  (Slice  (Block  (Batch  Opening?)*)+)+
//!
//! a record:  kind: u8 | length: u32, big-endian | a batch as workers send it, or an encoded Entry
//! ```
//!
//! It is for the node and for tests, and may change with any release.

use std::io::{BufReader, Read};

use bincode::{Decode, Encode};
use bytes::Bytes;
use mrv_crypto::Digest;
use mrv_types::codec::{self, MAX_MESSAGE_BYTES};
use mrv_types::{BatchRef, Block, Checkpoint, Header, MAX_BATCH_FRAME_BYTES, Opening, Slot};

use crate::Refusal;

pub const FIRST_LINE: &[u8] = b"mrv-proof/1\n";
const ENTRY: u8 = 0;
const BATCH: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    Entry(Entry),
    Batch(Bytes),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Entry {
    Claim(Box<Claim>),
    /// So many blocks follow, in the order of the output.
    Slice(u32),
    Block(BlockEntry),
    /// Follows each blind batch.
    Opening(Opening),
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Claim {
    /// The committee and its parameters, only so that a refusal can say what differs.
    pub agreement: Vec<u8>,
    pub from: u64,
    pub to: u64,
    pub checkpoint: Checkpoint,
    /// Absent if the first slice is slice 0.
    pub anchor: Option<Anchor>,
}

/// All that the `chain` covers of the block before the first slice. Its `chain` alone would not show
/// that it ends a slice, and a proof could then hide the first blocks of one from MRV.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Anchor {
    pub chain_before: Digest,
    pub index: u64,
    pub slice: u64,
    pub digest: Digest,
    pub batches: Vec<BatchRef>,
}

#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct BlockEntry {
    pub header: Header,
    /// The positions in the header of the batches that were already output, rising.
    pub repeats: Vec<u32>,
    /// So that a change shows at its own block, and not only at the checkpoint.
    pub chain: Digest,
    /// Whether it is one of the claimed blocks, so that its batches follow.
    pub is_claimed: bool,
}

impl Anchor {
    pub fn chain(&self) -> Digest {
        let block = Block {
            index: self.index,
            slice: self.slice,
            // The chain covers it only through the header's digest.
            slot: Slot {
                round: 0,
                creator: 0,
            },
            digest: self.digest,
            chain: Digest::default(),
            batches: self.batches.clone(),
        };
        block.chain_after(&self.chain_before)
    }
}

impl BlockEntry {
    /// The block that it stands for at this place, or `None` if `repeats` does not fit the header.
    pub fn block(&self, index: u64, slice: u64) -> Option<Block> {
        let mut repeats = self.repeats.iter().peekable();
        let numbered = (0..).zip(self.header.batches());
        let new = numbered.filter(|(position, _)| repeats.next_if_eq(&position).is_none());
        let batches = new.map(|(_, batch)| *batch).collect();
        repeats.peek().is_none().then(|| Block {
            index,
            slice,
            slot: self.header.slot(),
            digest: self.header.digest(),
            chain: self.chain,
            batches,
        })
    }
}

impl Record {
    pub fn append_to(&self, bytes: &mut Vec<u8>) {
        let (kind, body) = match self {
            Self::Entry(entry) => (ENTRY, codec::encode(entry).into()),
            Self::Batch(frame) => (BATCH, frame.clone()),
        };
        bytes.push(kind);
        bytes.extend((body.len() as u32).to_be_bytes());
        bytes.extend_from_slice(&body);
    }
}

/// Holds one record at a time.
pub struct Reader<R> {
    input: BufReader<R>,
    /// Where the last record began, and where it ended.
    start: u64,
    end: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self, Refusal> {
        let mut reader = Self {
            input: BufReader::new(input),
            start: 0,
            end: 0,
        };
        match reader.read_up_to(FIRST_LINE.len())? {
            line if line == FIRST_LINE => Ok(reader),
            line if line.starts_with(b"{") => Err(Refusal::NotAProof(
                "it is JSON, as a validator answers when it has no proof to give",
            )),
            line if line.starts_with(b"mrv-proof/") => {
                Err(Refusal::NotAProof("its format is not mrv-proof/1"))
            }
            _ => Err(Refusal::NotAProof("it does not begin with mrv-proof/1")),
        }
    }

    /// `None` at the end of the input.
    pub fn next_record(&mut self) -> Result<Option<Record>, Refusal> {
        self.start = self.end;
        let (kind, length) = match self.read_up_to(5)?[..] {
            [] => return Ok(None),
            [kind, a, b, c, d] => (kind, u32::from_be_bytes([a, b, c, d]) as usize),
            _ => return Err(Refusal::CutShort),
        };
        let limit = match kind {
            ENTRY => MAX_MESSAGE_BYTES,
            BATCH => MAX_BATCH_FRAME_BYTES,
            _ => return Err(self.malformed("a record of an unknown kind")),
        };
        if length > limit {
            let cause = format!("a record of {length} bytes, and the limit is {limit}");
            return Err(Refusal::TooLarge(cause));
        }
        let body = self.read_up_to(length)?;
        if body.len() < length {
            return Err(Refusal::CutShort);
        }
        if kind == BATCH {
            return Ok(Some(Record::Batch(body.into())));
        }
        match codec::decode::<Entry>(&body) {
            // So a changed byte is a changed field, which a later check sees.
            Ok(entry) if codec::encode(&entry) == body => Ok(Some(Record::Entry(entry))),
            Ok(_) => Err(self.malformed("a record that is not in its shortest form")),
            Err(cause) => Err(self.malformed(cause.0)),
        }
    }

    /// For the last record.
    pub(crate) fn malformed(&self, cause: impl Into<String>) -> Refusal {
        Refusal::Malformed {
            offset: self.start,
            cause: cause.into(),
        }
    }

    fn read_up_to(&mut self, length: usize) -> Result<Vec<u8>, Refusal> {
        let mut bytes = Vec::with_capacity(length);
        let mut input = self.input.by_ref().take(length as u64);
        self.end += input.read_to_end(&mut bytes).map_err(Refusal::Unreadable)? as u64;
        Ok(bytes)
    }
}
