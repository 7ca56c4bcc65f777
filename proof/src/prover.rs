//! Makes a proof from a primary's store, a slice at a time. The caller adds the batches, which
//! workers hold.
//!
//! It is for the node and for tests, and may change with any release.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use mrv_crypto::Digest;
use mrv_primary::{Horizon, ResumePoint, Storage, engine_vertices};
use mrv_types::{BatchRef, Block, Header, StorageError};

use crate::format::{Anchor, BlockEntry, Claim, Entry};
use crate::{Trusted, order};

#[derive(Debug)]
pub enum Unprovable {
    /// No checkpoint covers the blocks and their evidence yet.
    NotYet,
    /// Only blocks from this one on can be proved.
    Pruned {
        oldest: u64,
    },
    /// Pruning has passed a record since the resume point was read.
    Overtaken,
    Storage(StorageError),
}

impl From<StorageError> for Unprovable {
    fn from(cause: StorageError) -> Self {
        Self::Storage(cause)
    }
}

/// What follows [`FIRST_LINE`](crate::format::FIRST_LINE).
pub enum Part {
    Entry(Entry),
    /// It stands for the batch's record, and for its opening's if it is blind.
    Batch {
        block: u64,
        batch: BatchRef,
    },
}

pub struct Prover {
    claimed: RangeInclusive<u64>,
    claim: Option<Box<Claim>>,
    slices: RangeInclusive<u64>,
}

impl Prover {
    /// `readable` is how far readers may go. `claimed` is not empty.
    pub fn new(
        storage: &dyn Storage,
        trusted: &Trusted,
        readable: &ResumePoint,
        claimed: RangeInclusive<u64>,
    ) -> Result<Self, Unprovable> {
        let (from, to) = claimed.clone().into_inner();
        let oldest = oldest_provable(storage, readable)?;
        if from < oldest {
            return Err(Unprovable::Pruned { oldest });
        }
        if to >= readable.blocks {
            return Err(Unprovable::NotYet);
        }
        let (first, last) = (
            kept(storage.block(from))?.slice,
            kept(storage.block(to))?.slice,
        );
        let sealed_at = sealed_at(storage, trusted, first..=last, readable.commits)?;
        let checkpoint = storage
            .checkpoint_from(sealed_at)?
            .ok_or(Unprovable::NotYet)?;
        let before = kept(storage.commit(first))?.first_block.checked_sub(1);
        Ok(Self {
            slices: first..=checkpoint.statement.commit,
            claim: Some(Box::new(Claim {
                agreement: trusted.agreement.to_bytes(),
                from,
                to,
                checkpoint,
                anchor: before.map(|index| anchor(storage, index)).transpose()?,
            })),
            claimed,
        })
    }

    /// Empty at the end.
    pub fn next_parts(&mut self, storage: &dyn Storage) -> Result<Vec<Part>, Unprovable> {
        let claim = self.claim.take().map(Entry::Claim);
        let mut parts: Vec<_> = claim.map(Part::Entry).into_iter().collect();
        let Some(slice) = self.slices.next() else {
            return Ok(parts);
        };
        let commit = kept(storage.commit(slice))?;
        let rounds: BTreeSet<_> = commit.vertices.iter().map(|one| one.slot.round).collect();
        let mut headers = BTreeMap::new();
        for round in rounds {
            let stored = storage.certificates(round..=round)?.into_iter();
            headers.extend(stored.map(|certificate| (certificate.slot(), certificate.header)));
        }
        parts.push(Part::Entry(Entry::Slice(commit.vertices.len() as u32)));
        for index in commit.first_block..commit.end_block() {
            let block = kept(storage.block(index))?;
            let header = headers.remove(&block.slot).ok_or(Unprovable::Overtaken)?;
            let is_claimed = self.claimed.contains(&index);
            parts.push(Part::Entry(Entry::Block(BlockEntry {
                repeats: repeats(&header, &block),
                header,
                chain: block.chain,
                is_claimed,
            })));
            let batches = block.batches.into_iter().filter(|_| is_claimed);
            parts.extend(batches.map(|batch| Part::Batch {
                block: index,
                batch,
            }));
        }
        Ok(parts)
    }
}

fn kept<T>(record: Result<Option<T>, StorageError>) -> Result<T, Unprovable> {
    record?.ok_or(Unprovable::Overtaken)
}

/// The oldest blocks outlast their headers, and a proof also needs two blocks before its first.
fn oldest_provable(storage: &dyn Storage, readable: &ResumePoint) -> Result<u64, Unprovable> {
    let Horizon {
        round,
        commit: oldest,
        mut block,
    } = readable.horizon;
    let anchored_from = if block == 0 { 0 } else { block + 2 };
    for index in oldest..readable.commits {
        // It is missing if pruning has gone on since.
        let Some(commit) = storage.commit(index)? else {
            continue;
        };
        block = commit.first_block;
        if commit.gc_round + 1 >= round && commit.first_block >= anchored_from {
            break;
        }
        block = commit.end_block();
    }
    Ok(block)
}

/// The commit by which all these slices have sealed. `mrv explain` then has their whole evidence.
fn sealed_at(
    storage: &dyn Storage,
    trusted: &Trusted,
    slices: RangeInclusive<u64>,
    commits: u64,
) -> Result<u64, Unprovable> {
    let (oldest, last) = slices.into_inner();
    // A slice that ends a window before the last one has sealed by then.
    let round_of = |slice| kept(storage.commit(slice)).map(|commit| commit.leader.round);
    let (mut first, frontier) = (last, round_of(last)?);
    while first > oldest && round_of(first - 1)? + trusted.settings.window() >= frontier {
        first -= 1;
    }
    let Some(mut engine) = order::engine(trusted, first) else {
        return Ok(last);
    };
    let mut unsealed = last - first + 1;
    for index in first..commits {
        let step = engine.commit(&engine_vertices(&kept(storage.commit(index))?));
        let step = step.map_err(|cause| StorageError(cause.to_string()))?;
        unsealed -= step.sealed.iter().filter(|one| one.slice <= last).count() as u64;
        if unsealed == 0 {
            return Ok(index);
        }
    }
    Err(Unprovable::NotYet)
}

fn anchor(storage: &dyn Storage, index: u64) -> Result<Anchor, Unprovable> {
    let block = kept(storage.block(index))?;
    Ok(Anchor {
        chain_before: match index {
            0 => Digest::default(),
            _ => kept(storage.block(index - 1))?.chain,
        },
        index,
        slice: block.slice,
        digest: block.digest,
        batches: block.batches,
    })
}

fn repeats(header: &Header, block: &Block) -> Vec<u32> {
    let mut new = block.batches.iter().peekable();
    let numbered = (0..).zip(header.batches());
    let repeated = numbered.filter(|(_, batch)| new.next_if_eq(batch).is_none());
    repeated.map(|(position, _)| position).collect()
}
