//! What a primary keeps on disk, and how it reads it back.

pub(crate) mod recovery;
pub(crate) mod retention;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use bincode::{Decode, Encode};
use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_crypto::Digest;
use mrv_types::{BatchRef, Block, Certificate, Checkpoint, Commit, Header, Slot, StorageError};

use crate::{Conflict, Dedup, Divergence, Snapshot};

/// Our latest vote for one author. We never vote below it, so it stands for all earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct LastVote {
    pub round: Round,
    pub header: Digest,
}

/// The oldest round, commit and block that are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Horizon {
    pub round: Round,
    pub commit: u64,
    pub block: u64,
}

/// Where a restart resumes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct ResumePoint {
    pub commits: u64,
    /// The oldest slice that is not wholly output. Replay starts here.
    pub open_slice: u64,
    pub blocks: u64,
    pub transactions: u64,
    pub chain: Digest,
    /// Our workers hold the batches of every block before this one.
    pub blocks_held: u64,
    pub horizon: Horizon,
}

/// With blind batches, how far readers may go: every batch of these blocks is open or void.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct OpenPoint {
    pub blocks: u64,
    /// No later block is in an earlier slice.
    pub slice: u64,
    /// Those that really came out.
    pub transactions: u64,
    pub chain: Digest,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    Certificate(Certificate),
    Vote {
        author: ValidatorIndex,
        vote: LastVote,
    },
    /// Our latest header, in place of the one before.
    Proposal(Header),
    Commit(Commit),
    Block(Block),
    Dedup {
        author: ValidatorIndex,
        worker: WorkerId,
        dedup: Box<Dedup>,
    },
    ResumePoint(ResumePoint),
    OpenPoint(OpenPoint),
    /// The block's void batches, if it has any. They are pruned with it.
    Void {
        block: u64,
        batches: Vec<BatchRef>,
    },
    /// Deletes the certificates, commits, blocks and checkpoints below the horizon.
    Prune(Horizon),
    /// In place of the one before.
    Conflict(Box<Conflict>),
    /// A certificate with a vote of ours that we have no record of.
    UnknownVote(Certificate),
    /// It is newer than all others.
    Checkpoint(Box<Checkpoint>),
    /// In place of the one before.
    Snapshot(Box<Snapshot>),
    Divergence(Box<Divergence>),
    /// Whether the key may have signed what the votes here do not rule out.
    LostStore(bool),
}

/// The records whose number does not grow with history.
#[derive(Clone, Debug, Default)]
pub struct Saved {
    pub resume_point: ResumePoint,
    pub open_point: OpenPoint,
    pub proposal: Option<Header>,
    pub votes: BTreeMap<ValidatorIndex, LastVote>,
    pub dedups: BTreeMap<(ValidatorIndex, WorkerId), Dedup>,
    pub conflict: Option<Conflict>,
    pub unknown_vote: Option<Certificate>,
    /// The newest.
    pub checkpoint: Option<Checkpoint>,
    pub snapshot: Option<Snapshot>,
    pub divergence: Option<Divergence>,
    pub is_lost: bool,
}

/// Reads the writes of earlier turns.
pub trait Storage {
    fn saved(&self) -> Result<Saved, StorageError>;

    /// In the order of their slots.
    fn certificates(&self, rounds: RangeInclusive<Round>)
    -> Result<Vec<Certificate>, StorageError>;

    fn commit(&self, index: u64) -> Result<Option<Commit>, StorageError>;

    fn block(&self, index: u64) -> Result<Option<Block>, StorageError>;

    /// The earliest checkpoint that covers this commit.
    fn checkpoint_from(&self, commit: u64) -> Result<Option<Checkpoint>, StorageError>;
}

/// For a record that the resume point says is there.
pub(crate) fn required<T>(
    record: Option<T>,
    name: std::fmt::Arguments<'_>,
) -> Result<T, StorageError> {
    record.ok_or_else(|| StorageError(format!("the store is damaged: {name} is missing")))
}

/// Storage for tests and simulations.
#[derive(Clone, Debug, Default)]
pub struct MemoryStorage {
    saved: Saved,
    certificates: BTreeMap<Slot, Certificate>,
    commits: BTreeMap<u64, Commit>,
    blocks: BTreeMap<u64, Block>,
    checkpoints: BTreeMap<u64, Checkpoint>,
}

impl MemoryStorage {
    pub fn apply(&mut self, write: Write) {
        match write {
            Write::Certificate(certificate) => {
                drop(self.certificates.insert(certificate.slot(), certificate))
            }
            Write::Vote { author, vote } => drop(self.saved.votes.insert(author, vote)),
            Write::Proposal(header) => self.saved.proposal = Some(header),
            Write::Commit(commit) => drop(self.commits.insert(commit.index, commit)),
            Write::Block(block) => drop(self.blocks.insert(block.index, block)),
            Write::Dedup {
                author,
                worker,
                dedup,
            } => drop(self.saved.dedups.insert((author, worker), *dedup)),
            Write::ResumePoint(resume_point) => self.saved.resume_point = resume_point,
            Write::OpenPoint(open_point) => self.saved.open_point = open_point,
            // Only a node's readers need them.
            Write::Void { .. } => {}
            Write::Conflict(conflict) => self.saved.conflict = Some(*conflict),
            Write::UnknownVote(certificate) => self.saved.unknown_vote = Some(certificate),
            Write::Checkpoint(checkpoint) => {
                let commit = checkpoint.statement.commit;
                self.checkpoints.insert(commit, (*checkpoint).clone());
                self.saved.checkpoint = Some(*checkpoint);
            }
            Write::Snapshot(snapshot) => self.saved.snapshot = Some(*snapshot),
            Write::Divergence(divergence) => self.saved.divergence = Some(*divergence),
            Write::LostStore(is_lost) => self.saved.is_lost = is_lost,
            Write::Prune(Horizon {
                round,
                commit,
                block,
            }) => {
                self.certificates = self.certificates.split_off(&Slot { round, creator: 0 });
                self.commits = self.commits.split_off(&commit);
                self.blocks = self.blocks.split_off(&block);
                self.checkpoints = self.checkpoints.split_off(&commit);
            }
        }
    }

    /// The number of certificates, commits, blocks and checkpoints.
    pub fn records(&self) -> usize {
        self.certificates.len() + self.commits.len() + self.blocks.len() + self.checkpoints.len()
    }
}

impl Storage for MemoryStorage {
    fn saved(&self) -> Result<Saved, StorageError> {
        Ok(self.saved.clone())
    }

    fn certificates(
        &self,
        rounds: RangeInclusive<Round>,
    ) -> Result<Vec<Certificate>, StorageError> {
        let from = self.certificates.range(
            Slot {
                round: *rounds.start(),
                creator: 0,
            }..,
        );
        Ok(from
            .take_while(|(slot, _)| slot.round <= *rounds.end())
            .map(|(_, found)| found.clone())
            .collect())
    }

    fn commit(&self, index: u64) -> Result<Option<Commit>, StorageError> {
        Ok(self.commits.get(&index).cloned())
    }

    fn block(&self, index: u64) -> Result<Option<Block>, StorageError> {
        Ok(self.blocks.get(&index).cloned())
    }

    fn checkpoint_from(&self, commit: u64) -> Result<Option<Checkpoint>, StorageError> {
        let first = self.checkpoints.range(commit..).next();
        Ok(first.map(|(_, checkpoint)| checkpoint.clone()))
    }
}
