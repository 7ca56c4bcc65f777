//! A primary's votes, certificates, commits and output.

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mrv_config::{Round, ValidatorIndex};
use mrv_primary::{Horizon, Saved, Storage, Write};
use mrv_types::{BatchRef, Block, Certificate, Checkpoint, Commit, StorageError};

use crate::Owner;
use crate::damage::Part;
use crate::database::Changes;
use crate::files::{self, Space};
use crate::identity::Folder;
use crate::tables::{
    ADOPTING, BLOCKS, CERTIFICATES, CHECKPOINTS, COMMITS, CONFLICT, DEDUPS, DIVERGENCE, LOST_STORE,
    NEWEST_CHECKPOINT, OPEN_POINT, PROPOSAL, RESUME_POINT, SNAPSHOT, UNKNOWN_VOTE, VOID, VOTES,
};

/// Clones share the store, so that readers need not go through the primary's thread.
#[derive(Clone)]
pub struct PrimaryStore {
    folder: Arc<Folder>,
    /// No record lies below it. Reads and pruning start there, and so never walk over what is deleted.
    /// It is unknown until the first pruning.
    floor: Arc<Mutex<Option<Horizon>>>,
}

impl PrimaryStore {
    pub fn open(store: &Path, owner: &Owner) -> Result<Self, StorageError> {
        let folder = Folder::open_or_create(store, Part::PRIMARY, owner, refuse_half_adopted)?;
        Ok(Self {
            folder: Arc::new(folder),
            floor: Arc::default(),
        })
    }

    /// Applies all the writes or none. With `flush`, they and all earlier ones survive a power cut.
    pub fn apply(
        &self,
        writes: impl IntoIterator<Item = Write>,
        flush: bool,
    ) -> Result<(), StorageError> {
        let (mut changes, mut floor) = (Changes::default(), *self.floor());
        // What this call writes cannot be read back yet, so it is left to the next pruning.
        let mut lowest = ABOVE_ALL;
        for write in writes {
            lowest = lower(lowest, place(&write));
            match write {
                Write::Certificate(stored) => changes.put(
                    &CERTIFICATES,
                    (stored.round(), stored.header.author()),
                    &stored,
                ),
                Write::Vote { author, vote } => changes.put(&VOTES, author, &vote),
                Write::Proposal(header) => changes.put(&PROPOSAL, (), &header),
                Write::Commit(commit) => changes.put(&COMMITS, commit.index, &commit),
                Write::Block(block) => changes.put(&BLOCKS, block.index, &block),
                Write::Dedup {
                    author,
                    worker,
                    dedup,
                } => changes.put(&DEDUPS, (author, worker), &dedup),
                Write::ResumePoint(resume_point) => changes.put(&RESUME_POINT, (), &resume_point),
                Write::OpenPoint(open_point) => changes.put(&OPEN_POINT, (), &open_point),
                Write::Void { block, batches } => changes.put(&VOID, block, &batches),
                Write::Conflict(conflict) => changes.put(&CONFLICT, (), &conflict),
                Write::UnknownVote(certificate) => changes.put(&UNKNOWN_VOTE, (), &certificate),
                Write::Checkpoint(checkpoint) => {
                    changes.put(&CHECKPOINTS, checkpoint.statement.commit, &checkpoint);
                    changes.put(&NEWEST_CHECKPOINT, (), &checkpoint);
                }
                Write::Snapshot(snapshot) => changes.put(&SNAPSHOT, (), &snapshot),
                Write::Divergence(divergence) => changes.put(&DIVERGENCE, (), &divergence),
                Write::LostStore(true) => changes.put(&LOST_STORE, (), &()),
                Write::LostStore(false) => changes.delete(&LOST_STORE, ()),
                Write::Prune(horizon) => {
                    self.prune(floor, horizon, &mut changes)?;
                    floor = Some(horizon);
                }
            }
        }
        self.folder.write(changes, flush)?;
        *self.floor() = floor.map(|floor| lower(floor, lowest));
        Ok(())
    }

    /// The blocks with these indexes that are not pruned.
    pub fn blocks(&self, indexes: RangeInclusive<u64>) -> Result<Vec<Block>, StorageError> {
        let first = self.floor().unwrap_or_default().block.max(*indexes.start());
        self.folder
            .range(&BLOCKS, first, *indexes.end())
            .map(|entry| Ok(entry?.1))
            .collect()
    }

    /// The void batches of a block that readers may have, or `None` if it is pruned.
    pub fn void_batches(&self, block: u64) -> Result<Option<Vec<BatchRef>>, StorageError> {
        // In this order, since pruning deletes both at once.
        let void = self.folder.get(&VOID, block)?.unwrap_or_default();
        Ok(self.block(block)?.map(|_| void))
    }

    /// Of the disk that holds the primary's folder.
    pub fn space(&self) -> Result<Space, StorageError> {
        files::space(&self.folder.part.path)
    }

    fn floor(&self) -> MutexGuard<'_, Option<Horizon>> {
        self.floor.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn prune(
        &self,
        floor: Option<Horizon>,
        horizon: Horizon,
        changes: &mut Changes,
    ) -> Result<(), StorageError> {
        let folder = &self.folder;
        let Some(floor) = floor else {
            return prune_all_below(folder, changes, horizon);
        };
        folder.delete_each(&CERTIFICATES, (floor.round, 0)..(horizon.round, 0), changes)?;
        folder.delete_each(&COMMITS, floor.commit..horizon.commit, changes)?;
        folder.delete_each(&CHECKPOINTS, floor.commit..horizon.commit, changes)?;
        folder.delete_each(&VOID, floor.block..horizon.block, changes)?;
        folder.delete_each(&BLOCKS, floor.block..horizon.block, changes)
    }
}

const ABOVE_ALL: Horizon = Horizon {
    round: Round::MAX,
    commit: u64::MAX,
    block: u64::MAX,
};

/// The highest horizon that keeps what is written.
fn place(write: &Write) -> Horizon {
    let mut place = ABOVE_ALL;
    match write {
        Write::Certificate(certificate) => place.round = certificate.round(),
        Write::Commit(commit) => place.commit = commit.index,
        Write::Checkpoint(checkpoint) => place.commit = checkpoint.statement.commit,
        Write::Block(block) => place.block = block.index,
        Write::Void { block, .. } => place.block = *block,
        _ => {}
    }
    place
}

fn lower(one: Horizon, other: Horizon) -> Horizon {
    Horizon {
        round: one.round.min(other.round),
        commit: one.commit.min(other.commit),
        block: one.block.min(other.block),
    }
}

pub(crate) fn prune_all_below(
    folder: &Folder,
    changes: &mut Changes,
    horizon: Horizon,
) -> Result<(), StorageError> {
    changes.delete_below(&CERTIFICATES, (horizon.round, 0));
    changes.delete_below(&COMMITS, horizon.commit);
    changes.delete_below(&CHECKPOINTS, horizon.commit);
    changes.delete_below(&BLOCKS, horizon.block);
    // Most stores have none.
    folder.delete_each(&VOID, 0..horizon.block, changes)
}

pub(crate) fn refuse_half_adopted(folder: &Folder) -> Result<(), StorageError> {
    match folder.get(&ADOPTING, ())? {
        Some(()) => Err(folder.refusal("`mrv-node adopt` did not finish; run it again")),
        None => Ok(()),
    }
}

pub(crate) fn saved(folder: &Folder) -> Result<Saved, StorageError> {
    Ok(Saved {
        resume_point: folder.get(&RESUME_POINT, ())?.unwrap_or_default(),
        open_point: folder.get(&OPEN_POINT, ())?.unwrap_or_default(),
        proposal: folder.get(&PROPOSAL, ())?,
        conflict: folder.get(&CONFLICT, ())?,
        unknown_vote: folder.get(&UNKNOWN_VOTE, ())?,
        checkpoint: folder.get(&NEWEST_CHECKPOINT, ())?,
        snapshot: folder.get(&SNAPSHOT, ())?,
        divergence: folder.get(&DIVERGENCE, ())?,
        is_lost: folder.get(&LOST_STORE, ())?.is_some(),
        votes: folder.all(&VOTES).collect::<Result<_, _>>()?,
        dedups: folder.all(&DEDUPS).collect::<Result<_, _>>()?,
    })
}

impl Storage for PrimaryStore {
    fn saved(&self) -> Result<Saved, StorageError> {
        saved(&self.folder)
    }

    fn certificates(
        &self,
        rounds: RangeInclusive<Round>,
    ) -> Result<Vec<Certificate>, StorageError> {
        let first = self.floor().unwrap_or_default().round.max(*rounds.start());
        let (first, last) = ((first, 0), (*rounds.end(), ValidatorIndex::MAX));
        self.folder
            .range(&CERTIFICATES, first, last)
            .map(|entry| Ok(entry?.1))
            .collect()
    }

    fn commit(&self, index: u64) -> Result<Option<Commit>, StorageError> {
        self.folder.get(&COMMITS, index)
    }

    fn block(&self, index: u64) -> Result<Option<Block>, StorageError> {
        self.folder.get(&BLOCKS, index)
    }

    fn checkpoint_from(&self, commit: u64) -> Result<Option<Checkpoint>, StorageError> {
        let first = self.folder.range(&CHECKPOINTS, commit, u64::MAX).next();
        Ok(first.transpose()?.map(|(_, checkpoint)| checkpoint))
    }
}
