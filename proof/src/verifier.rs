//! Reads a proof as a stream, and holds one batch and the unsealed slices at a time.

use std::io::{self, Read, Seek};
use std::ops::RangeInclusive;

use bytes::Bytes;
use mrv_config::{Agreement, Ordering};
use mrv_crypto::Digest;
use mrv_executor::trace::MAX_COMMIT_VERTICES;
use mrv_executor::{Vertex, VertexId};
use mrv_types::{Batch, Block, CommittedVertex, Statement, Transactions};

use crate::format::{Claim, Entry, Reader, Record};
use crate::order::{Order, vertex_id};
use crate::{Refusal, Trusted};

/// What a proof has shown.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Proved {
    /// These blocks have the places that the committee's rule gives them on the signed DAG.
    pub blocks: RangeInclusive<u64>,
    /// The commits that they came in.
    pub slices: RangeInclusive<u64>,
    /// The `chain` of the last of them.
    pub chain: Digest,
    /// How many transactions they hold.
    pub transactions: u64,
    /// How many of their blind batches were void, and so gave none.
    pub void_batches: u64,
    /// The last commit that the checkpoint covers.
    pub checkpoint_commit: u64,
    /// The indexes of the validators that signed it.
    pub signers: Vec<u32>,
}

/// Where a transaction is in the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The index of its block.
    pub block: u64,
    /// That block's name in a trace.
    pub vertex: VertexId,
    /// From 0, within the block.
    pub position: u64,
}

/// Gets the contents of a proof while it is read. `()` ignores them.
///
/// **Nothing is proved until [`verify`] returns `Ok`**, since a block's order is known only after later
/// commits. So set aside what comes here, and act on it only then.
#[expect(unused_variables, reason = "the names describe the arguments")]
pub trait Sink {
    /// Whether these are the blocks that were asked for. If not, the proof is refused and the rest is not read.
    fn wants(&self, blocks: &RangeInclusive<u64>) -> bool {
        true
    }

    /// Each transaction of the claimed blocks, in order.
    fn transaction(&mut self, place: Place, transaction: &[u8]) -> io::Result<()> {
        Ok(())
    }

    /// Each commit, up to the checkpoint's, as a trace has it.
    fn commit(&mut self, slice: u64, vertices: &[Vertex]) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for () {}

/// Passes on no contents.
struct FirstPass<'a>(&'a dyn Sink);

impl Sink for FirstPass<'_> {
    fn wants(&self, blocks: &RangeInclusive<u64>) -> bool {
        self.0.wants(blocks)
    }
}

/// Checks a proof's signatures, chain and batches, and orders its commits again. It does its own
/// buffering, and rewinds `proof` once.
///
/// Whoever made the proof chose its range, so implement [`Sink::wants`], or compare [`Proved::blocks`]
/// with what you asked for.
pub fn verify(
    mut proof: impl Read + Seek,
    trusted: &Trusted,
    sink: &mut dyn Sink,
) -> Result<Proved, Refusal> {
    if trusted.settings.ordering == Ordering::Dod {
        return Err(Refusal::Dod);
    }
    // The signed chain is at the end. Until then the blocks could be invented to be dear to order or to keep.
    read(&mut proof, trusted, &mut FirstPass(sink), false)?;
    proof.rewind().map_err(Refusal::Unreadable)?;
    read(proof, trusted, sink, true)
}

fn read(
    proof: impl Read,
    trusted: &Trusted,
    sink: &mut dyn Sink,
    checks_order: bool,
) -> Result<Proved, Refusal> {
    let mut reader = Reader::new(proof)?;
    let Entry::Claim(claim) = next_entry(&mut reader)? else {
        return Err(reader.malformed("expected the claim"));
    };
    check_claim(&claim, trusted)?;
    let statement = &claim.checkpoint.statement;
    let (first_slice, first_block, chain) = start_of(&claim)?;
    let (from, to) = (claim.from, claim.to);
    if !sink.wants(&(from..=to)) {
        return Err(Refusal::Unwanted { from, to });
    }
    let mut walk = Walk {
        reader,
        trusted,
        sink,
        slice: first_slice,
        next_block: first_block,
        chain,
        proved: Proved {
            blocks: from..=to,
            slices: first_slice..=first_slice,
            chain,
            transactions: 0,
            void_batches: 0,
            checkpoint_commit: statement.commit,
            signers: claim.checkpoint.signers.iter().collect(),
        },
    };
    let mut order = checks_order.then(|| Order::new(trusted, first_slice));
    while walk.slice <= statement.commit {
        let place = (walk.slice, walk.next_block);
        let blocks = walk.read_slice(statement)?;
        // Earlier slices would only make the proof longer.
        if walk.next_block <= from {
            return Err(walk
                .reader
                .malformed(format!("its first slice ends before block {from}")));
        }
        if let Some(order) = &mut order {
            let commit = order.on_slice(place, &blocks)?;
            walk.sink.commit(place.0, &commit).map_err(Refusal::Sink)?;
        }
    }
    if (walk.next_block, walk.chain) != (statement.blocks, statement.chain) {
        return Err(Refusal::Unsigned);
    }
    if walk.reader.next_record()?.is_some() {
        return Err(walk.reader.malformed("a record after the last block"));
    }
    order.map_or(Ok(()), |order| order.finish(*walk.proved.slices.end()))?;
    Ok(walk.proved)
}

fn check_claim(claim: &Claim, trusted: &Trusted) -> Result<(), Refusal> {
    if claim.agreement != trusted.agreement.to_bytes() {
        let theirs = Agreement::from_bytes(&claim.agreement).ok();
        let differences = theirs.map(|theirs| trusted.agreement.differences(&theirs).join("; "));
        let differences = differences.filter(|text| !text.is_empty());
        return Err(Refusal::OtherCommittee(
            differences.unwrap_or_else(|| "its record of them is damaged".into()),
        ));
    }
    let checked = trusted.verifier.check_checkpoint(&claim.checkpoint);
    checked.map_err(|invalid| Refusal::Checkpoint(invalid.0))
}

/// The first slice, its first block, and the chain before that.
fn start_of(claim: &Claim) -> Result<(u64, u64, Digest), Refusal> {
    let (Claim { from, to, .. }, statement) = (claim, &claim.checkpoint.statement);
    let start = match &claim.anchor {
        None => Some((0, 0, Digest::default())),
        Some(anchor) if anchor.index < *from && anchor.slice < statement.commit => {
            Some((anchor.slice + 1, anchor.index + 1, anchor.chain()))
        }
        Some(_) => None,
    };
    let is_covered = from <= to && *to < statement.blocks;
    start.filter(|_| is_covered).ok_or(Refusal::Uncovered {
        from: *from,
        to: *to,
    })
}

fn next_entry<R: Read>(reader: &mut Reader<R>) -> Result<Entry, Refusal> {
    match reader.next_record()?.ok_or(Refusal::CutShort)? {
        Record::Entry(entry) => Ok(entry),
        Record::Batch(_) => Err(reader.malformed("a batch that no block names there")),
    }
}

struct Walk<'a, R> {
    reader: Reader<R>,
    trusted: &'a Trusted,
    sink: &'a mut dyn Sink,
    slice: u64,
    next_block: u64,
    chain: Digest,
    proved: Proved,
}

impl<R: Read> Walk<'_, R> {
    fn read_slice(&mut self, statement: &Statement) -> Result<Vec<CommittedVertex>, Refusal> {
        let Entry::Slice(count @ 1..) = next_entry(&mut self.reader)? else {
            return Err(self.reader.malformed("expected a slice with blocks"));
        };
        if count as usize > MAX_COMMIT_VERTICES {
            return Err(Refusal::TooLarge(format!(
                "a slice of {count} blocks, and the limit is {MAX_COMMIT_VERTICES}"
            )));
        }
        if u64::from(count) > statement.blocks - self.next_block {
            return Err(Refusal::Unsigned);
        }
        let blocks = (0..count).map(|_| self.read_block()).collect();
        self.slice += 1;
        blocks
    }

    fn read_block(&mut self) -> Result<CommittedVertex, Refusal> {
        let index = self.next_block;
        let Entry::Block(entry) = next_entry(&mut self.reader)? else {
            return Err(Refusal::Chain { block: index });
        };
        let block = (entry.block(index, self.slice))
            .filter(|block| block.chain_after(&self.chain) == block.chain)
            .ok_or(Refusal::Chain { block: index })?;
        let shape = self.trusted.verifier.check_shape(&entry.header);
        shape.map_err(|invalid| Refusal::Header {
            block: index,
            cause: invalid.0,
        })?;
        (self.next_block, self.chain) = (index + 1, block.chain);
        if entry.is_claimed != self.proved.blocks.contains(&index) {
            return Err(self
                .reader
                .malformed(format!("block {index} and the claim disagree")));
        }
        if entry.is_claimed {
            self.read_batches(&block)?;
            let first_slice = *self.proved.slices.start();
            (self.proved.slices, self.proved.chain) = (first_slice..=self.slice, block.chain);
        }
        Ok(CommittedVertex {
            slot: block.slot,
            parents: entry.header.parents(),
        })
    }

    fn read_batches(&mut self, block: &Block) -> Result<(), Refusal> {
        let mut place = Place {
            block: block.index,
            vertex: vertex_id(block.slot),
            position: 0,
        };
        for position in 0..block.batches.len() {
            let Some(plain) = self.read_batch(block, position)? else {
                self.proved.void_batches += 1;
                continue;
            };
            for transaction in Transactions::new(&plain) {
                (self.sink.transaction(place, transaction)).map_err(Refusal::Sink)?;
                place.position += 1;
                self.proved.transactions += 1;
            }
        }
        Ok(())
    }

    /// Its transactions, each behind its length, or `None` if it is void.
    fn read_batch(&mut self, block: &Block, position: usize) -> Result<Option<Bytes>, Refusal> {
        let refusal = |cause| Refusal::Batch {
            block: block.index,
            position,
            cause,
        };
        let Record::Batch(frame) = self.reader.next_record()?.ok_or(Refusal::CutShort)? else {
            return Err(refusal("is left out"));
        };
        let batch = (Batch::parse(frame).ok())
            .filter(|batch| *batch.reference() == block.batches[position])
            .ok_or(refusal(
                "is not the one that the header names: its bytes are changed",
            ))?;
        let Some(scheme) = &self.trusted.scheme else {
            return match batch.envelope() {
                None => Ok(Some(batch.body())),
                Some(_) => Err(refusal("is blind, and the committee's are not")),
            };
        };
        let commitments = scheme.commitments(&batch).ok_or(refusal("is not blind"))?;
        match next_entry(&mut self.reader)? {
            Entry::Opening(opening) if scheme.is_proven(&commitments, &opening) => {
                Ok(scheme.open(batch, &opening))
            }
            _ => Err(refusal("has no opening that fits its envelope")),
        }
    }
}
