//! What a pipeline stores, and what a turn asks its driver to do.
//!
//! A transaction is stored once, in a chunk, as it arrives. The output only points into chunks.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};
use bytes::Bytes;
use mrv_config::ValidatorIndex;
use mrv_types::{Batch, StorageError, Transactions};

use super::TxId;

/// Where a transaction's length prefix is. Places ascend in the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Place {
    pub chunk: u64,
    pub offset: u32,
}

/// The final transactions of a block that has any.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Record {
    pub block: u64,
    /// Neither this record nor a later one points into an older chunk.
    pub oldest_chunk: u64,
    pub transactions: Vec<(TxId, Place)>,
}

#[derive(Clone, Debug)]
pub enum Write {
    /// Length-prefixed transactions. Chunks are numbered from 0 without gaps.
    Chunk {
        number: u64,
        body: Bytes,
    },
    Record(Record),
    /// Replaces the one before.
    Checkpoint(Vec<u8>),
}

#[derive(Debug, Default)]
pub struct Effects {
    /// In this order, after those of all earlier turns. A crash may lose any tail of them.
    pub writes: Vec<Write>,
    /// Whether the chunks must be safe from power loss before anything is sent.
    pub flush: bool,
    /// Each goes out as a `WorkerMessage::Source`.
    pub sends: Vec<(ValidatorIndex, Bytes)>,
    /// For `Worker::submit`.
    pub graph: Option<Batch>,
}

/// Reads back the writes of earlier turns.
pub trait Ledger {
    fn checkpoint(&self) -> Result<Option<Vec<u8>>, StorageError>;
    fn chunk(&self, number: u64) -> Result<Option<Bytes>, StorageError>;
    fn record(&self, block: u64) -> Result<Option<Record>, StorageError>;
}

/// A ledger for tests and simulations.
#[derive(Clone, Debug, Default)]
pub struct MemoryLedger {
    checkpoint: Option<Vec<u8>>,
    chunks: BTreeMap<u64, Bytes>,
    records: BTreeMap<u64, Record>,
}

impl MemoryLedger {
    pub fn apply(&mut self, write: Write) {
        match write {
            Write::Chunk { number, body } => drop(self.chunks.insert(number, body)),
            Write::Record(record) => drop(self.records.insert(record.block, record)),
            Write::Checkpoint(checkpoint) => self.checkpoint = Some(checkpoint),
        }
    }
}

impl Ledger for MemoryLedger {
    fn checkpoint(&self) -> Result<Option<Vec<u8>>, StorageError> {
        Ok(self.checkpoint.clone())
    }

    fn chunk(&self, number: u64) -> Result<Option<Bytes>, StorageError> {
        Ok(self.chunks.get(&number).cloned())
    }

    fn record(&self, block: u64) -> Result<Option<Record>, StorageError> {
        Ok(self.records.get(&block).cloned())
    }
}

/// Reads transactions by place. Neighbours in the output share a few chunks, so it keeps the chunks
/// that it loaded, and at its limit drops the oldest.
#[derive(Debug, Default)]
pub struct ChunkReader {
    chunks: BTreeMap<u64, Bytes>,
    kept_bytes: usize,
    /// All that it has loaded from a ledger.
    pub(super) loaded_bytes: u64,
}

impl ChunkReader {
    const MAX_KEPT_BYTES: usize = 64 << 20;

    /// Saves loading a chunk that is at hand.
    pub fn keep(&mut self, number: u64, body: Bytes) {
        while self.kept_bytes > Self::MAX_KEPT_BYTES
            && let Some((_, oldest)) = self.chunks.pop_first()
        {
            self.kept_bytes -= oldest.len();
        }
        self.kept_bytes += body.len();
        self.kept_bytes -= self.chunks.insert(number, body).map_or(0, |old| old.len());
    }

    /// Gives nothing if the ledger lacks the transaction.
    pub fn read(
        &mut self,
        ledger: &dyn Ledger,
        place: Place,
    ) -> Result<Option<&[u8]>, StorageError> {
        if !self.chunks.contains_key(&place.chunk)
            && let Some(body) = ledger.chunk(place.chunk)?
        {
            self.loaded_bytes += body.len() as u64;
            self.keep(place.chunk, body);
        }
        let rest = self
            .chunks
            .get(&place.chunk)
            .and_then(|body| body.get(place.offset as usize..));
        Ok(rest.and_then(|rest| Transactions::new(rest).next()))
    }
}
