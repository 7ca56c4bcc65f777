//! Whether a primary's records decode and fit together.

use mrv_crypto::Digest;
use mrv_primary::ResumePoint;
use mrv_types::StorageError;

use super::{Checker, Severity};
use crate::identity::Folder;
use crate::primary_store::{refuse_half_adopted, saved};
use crate::tables::{BLOCKS, CERTIFICATES, CHECKPOINTS, COMMITS, VOID};

pub(super) fn check(folder: &Folder, checker: &mut Checker<'_>) -> Result<(), StorageError> {
    if let Err(refusal) = refuse_half_adopted(folder) {
        checker.find(Severity::Fatal, refusal.0);
        return Ok(());
    }
    let saved = saved(folder)?;
    if saved.snapshot.is_some_and(|snapshot| !snapshot.is_whole()) {
        return Err(folder.damage("the state at a checkpoint is not the one that it signs"));
    }
    let resume_point = saved.resume_point;
    let mut certificates = 0;
    for entry in folder.all(&CERTIFICATES) {
        let ((round, author), certificate) = entry?;
        if (certificate.round(), certificate.header.author()) != (round, author) {
            let cause = format!("the certificate of {author} in round {round} is another slot's");
            return Err(folder.damage(cause));
        }
        certificates += 1;
    }
    folder.all(&VOID).try_for_each(|entry| entry.map(drop))?;
    (folder.all(&CHECKPOINTS)).try_for_each(|entry| entry.map(drop))?;
    checker.keep_damage(check_commits(folder, &resume_point))?;
    checker.keep_damage(check_blocks(folder, &resume_point))?;
    checker.report.summary = Some(format!(
        "{certificates} certificates, {} commits, {} blocks from block {}",
        resume_point
            .commits
            .saturating_sub(resume_point.horizon.commit),
        resume_point
            .blocks
            .saturating_sub(resume_point.horizon.block),
        resume_point.horizon.block
    ));
    Ok(())
}

fn check_commits(folder: &Folder, resume_point: &ResumePoint) -> Result<(), StorageError> {
    let mut next_block = resume_point.horizon.block;
    for index in resume_point.horizon.commit..resume_point.commits {
        let commit = folder.get(&COMMITS, index)?;
        let commit = commit.ok_or_else(|| folder.damage(format!("commit {index} is missing")))?;
        if (commit.index, commit.first_block) != (index, next_block) {
            return Err(folder.damage(format!("commit {index} does not follow the one before")));
        }
        next_block = commit.end_block();
        // A restart replays the unfinished slices from their certificates.
        let replayed = commit.vertices.iter().map(|vertex| vertex.slot);
        for slot in replayed.filter(|_| index >= resume_point.open_slice) {
            if folder
                .get(&CERTIFICATES, (slot.round, slot.creator))?
                .is_none()
            {
                return Err(folder.damage(format!("the certificate of {slot:?} is missing")));
            }
        }
    }
    Ok(())
}

fn check_blocks(folder: &Folder, resume_point: &ResumePoint) -> Result<(), StorageError> {
    let oldest = resume_point.horizon.block;
    // The chain before the oldest block is pruned with its own block.
    let mut chain = (oldest == 0).then(Digest::default);
    for index in oldest..resume_point.blocks {
        let block = folder.get(&BLOCKS, index)?;
        let block = block.ok_or_else(|| folder.damage(format!("block {index} is missing")))?;
        if block.index != index
            || chain.is_some_and(|chain| block.chain_after(&chain) != block.chain)
        {
            return Err(folder.damage(format!("block {index} breaks the chain")));
        }
        chain = Some(block.chain);
    }
    if chain.is_some_and(|chain| chain != resume_point.chain) {
        return Err(folder.damage("the last block is not the one that a restart resumes from"));
    }
    Ok(())
}
