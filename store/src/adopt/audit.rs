//! Checks a stranger's store against the checkpoint in it, or as far as it can without one.
//!
//! The checkpoint signs a `chain`, which covers each block and its header's digest. The headers give
//! the commits. Nothing after the checkpoint is used but certificates, which speak for themselves.

use mrv_config::Round;
use mrv_consensus::tusk_order;
use mrv_crypto::Digest;
use mrv_primary::{Horizon, ResumePoint, Snapshot};
use mrv_types::{Block, Commit, CommittedVertex, StorageError, Verifier};

use super::Staged;
use crate::tables::{BLOCKS, CERTIFICATES, CHECKPOINTS, COMMITS};

pub(super) struct Audit<'a> {
    pub copy: &'a Staged,
    pub verifier: &'a Verifier,
    pub gc_depth: Round,
}

impl Audit<'_> {
    /// Returns the snapshot's resume point, with the horizon of what is checked. `claimed` is the copy's own.
    pub(super) fn run(
        &self,
        snapshot: &Snapshot,
        claimed: Horizon,
    ) -> Result<ResumePoint, StorageError> {
        let mut resume_point = snapshot.resume_point(self.gc_depth);
        let Some((first, mut chain)) = self.first_slice(claimed, resume_point.commits)? else {
            return Ok(resume_point);
        };
        let (mut next_block, mut gc_round) = (first.first_block, first.gc_round);
        for index in first.index..resume_point.commits {
            let commit = self.commit(index)?;
            let vertices = self.check_blocks(&commit, &mut chain)?;
            let leader = vertices.last().map(|last| last.slot);
            let collected = commit.leader.round.saturating_sub(self.gc_depth);
            if (commit.first_block, commit.gc_round) != (next_block, gc_round)
                || (leader, &vertices) != (Some(commit.leader), &commit.vertices)
                || gc_round > collected
            {
                return Err(self.forged(format!("commit {index} does not fit its blocks")));
            }
            (next_block, gc_round) = (commit.end_block(), collected);
        }
        if (next_block, chain) != (resume_point.blocks, resume_point.chain) {
            return Err(
                self.forged("its blocks do not lead to the chain that its checkpoint signs")
            );
        }
        resume_point.horizon = Horizon {
            round: if first.gc_round == 0 {
                0
            } else {
                first.gc_round + 1
            },
            commit: first.index,
            block: first.first_block,
        };
        Ok(resume_point)
    }

    /// Ties the blocks to the copy's own `chain`, which the operator can compare with others'.
    pub(super) fn run_unsigned(&self, claimed: &ResumePoint) -> Result<(), StorageError> {
        let (first, mut chain) = match claimed.horizon.block {
            0 => (0, Digest::default()),
            // The chain before the oldest block is pruned.
            oldest if oldest < claimed.blocks => (oldest + 1, self.block(oldest)?.chain),
            _ => return Err(self.copy.refusal("it holds no block to check")),
        };
        for index in first..claimed.blocks {
            chain = self.block_after(index, &chain)?.chain;
        }
        match chain == claimed.chain {
            true => Ok(()),
            false => Err(self.forged("its blocks do not lead to the chain that it gives")),
        }
    }

    /// Comes before either audit.
    pub(super) fn check_signatures(&self, snapshot: Option<&Snapshot>) -> Result<(), StorageError> {
        if let Some(snapshot) = snapshot {
            let signed = self.verifier.check_checkpoint(&snapshot.checkpoint);
            signed.map_err(|invalid| self.forged(format!("it holds {invalid}")))?;
            if !snapshot.is_whole() {
                return Err(self.forged("its state is not the one that its checkpoint signs"));
            }
        }
        for entry in self.copy.all(&CERTIFICATES) {
            let ((round, author), certificate) = entry?;
            let checked = self.verifier.check_certificate(&certificate);
            checked.map_err(|invalid| self.forged(format!("round {round} has {invalid}")))?;
            if (certificate.round(), certificate.header.author()) != (round, author) {
                return Err(self.forged(format!("round {round} has another slot's certificate")));
            }
        }
        for entry in self.copy.all(&CHECKPOINTS) {
            let (commit, checkpoint) = entry?;
            let checked = self.verifier.check_checkpoint(&checkpoint);
            checked.map_err(|invalid| self.forged(format!("commit {commit} has {invalid}")))?;
            if checkpoint.statement.commit != commit {
                return Err(self.forged(format!("commit {commit} has another's checkpoint")));
            }
        }
        Ok(())
    }

    /// The oldest commit below `end` that can be checked, and the chain before it. Its headers must
    /// not be pruned, and the block before it must show that it ends a slice.
    fn first_slice(
        &self,
        claimed: Horizon,
        end: u64,
    ) -> Result<Option<(Commit, Digest)>, StorageError> {
        for index in claimed.commit..end {
            let commit = self.commit(index)?;
            let is_anchored =
                claimed.block == 0 || commit.first_block.saturating_sub(2) >= claimed.block;
            if commit.gc_round < claimed.round.saturating_sub(1) || !is_anchored {
                continue;
            }
            let chain_before = |block: u64| match block {
                0 => Ok(Digest::default()),
                _ => self.block(block - 1).map(|before| before.chain),
            };
            let slice_after = match commit.first_block.checked_sub(1) {
                None => Some(0),
                Some(last) => {
                    let block = self.block(last)?;
                    let is_chained = block.chain_after(&chain_before(last)?) == block.chain;
                    block.slice.checked_add(1).filter(|_| is_chained)
                }
            };
            if slice_after != Some(index) {
                return Err(
                    self.forged(format!("commit {index} does not begin where a slice ends"))
                );
            }
            let chain = chain_before(commit.first_block)?;
            return Ok(Some((commit, chain)));
        }
        Ok(None)
    }

    /// Returns the vertices as the commit must have them, and moves the chain on.
    fn check_blocks(
        &self,
        commit: &Commit,
        chain: &mut Digest,
    ) -> Result<Vec<CommittedVertex>, StorageError> {
        let mut vertices = Vec::new();
        for index in (commit.first_block..u64::MAX).take(commit.vertices.len()) {
            let block = self.block_after(index, chain)?;
            if block.slice != commit.index {
                return Err(self.forged(format!("block {index} is of another slice")));
            }
            *chain = block.chain;
            let slot = block.slot;
            let header = (self.copy.get(&CERTIFICATES, (slot.round, slot.creator))?)
                .map(|certificate| certificate.header)
                .filter(|header| header.digest() == block.digest)
                .ok_or_else(|| self.forged(format!("block {index} lacks its certificate")))?;
            let parents = header.parents();
            vertices.push(CommittedVertex { slot, parents });
        }
        Ok(tusk_order(&vertices).unwrap_or_default())
    }

    fn commit(&self, index: u64) -> Result<Commit, StorageError> {
        let commit = self.copy.get(&COMMITS, index)?;
        (commit.filter(|commit| commit.index == index))
            .ok_or_else(|| self.forged(format!("commit {index} is missing")))
    }

    fn block(&self, index: u64) -> Result<Block, StorageError> {
        let block = self.copy.get(&BLOCKS, index)?;
        (block.filter(|block| block.index == index))
            .ok_or_else(|| self.forged(format!("block {index} is missing")))
    }

    fn block_after(&self, index: u64, chain: &Digest) -> Result<Block, StorageError> {
        Some(self.block(index)?)
            .filter(|block| block.chain_after(chain) == block.chain)
            .ok_or_else(|| self.forged(format!("block {index} breaks the chain")))
    }

    fn forged(&self, cause: impl std::fmt::Display) -> StorageError {
        self.copy
            .refusal(format!("it is not what the committee signed: {cause}"))
    }
}
