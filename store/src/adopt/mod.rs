//! Copies another validator's history into a primary's store. Its own votes and its last header stay.

mod audit;
mod staging;

use std::path::Path;

use bincode::{Decode, Encode};
use mrv_config::{Round, Settings, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_primary::{LastVote, ResumePoint, Snapshot};
use mrv_types::{Certificate, StorageError, ValidatorSet, Verifier};

use crate::Owner;
use crate::damage::Part;
use crate::database::{Changes, Database};
use crate::identity::Folder;
use crate::primary_store::prune_all_below;
use crate::tables::{
    ADOPTING, BLOCKS, CERTIFICATES, CHECKPOINTS, COMMITS, CONFLICT, DEDUPS, DIVERGENCE, Key,
    LOST_STORE, NEWEST_CHECKPOINT, OPEN_POINT, PROPOSAL, RESUME_POINT, SNAPSHOT, Table, VOTES,
};
use audit::Audit;
use staging::Staged;

const COPY_STEP_BYTES: usize = 4 << 20;

/// The validator that adopts.
pub struct Adopter<'a> {
    pub owner: &'a Owner,
    pub validators: usize,
    pub settings: &'a Settings,
    pub verifier: &'a Verifier,
}

pub struct Adopted {
    pub resume_point: ResumePoint,
    /// Whether a checkpoint vouches for all of it. If not, only its `chain` and signatures are checked.
    pub is_checked: bool,
}

/// Neither store may be in use. A copy that is refused changes nothing.
///
/// A store that has never voted may be standing in for a lost one, so it needs `silent_through`: a
/// round above any in which the key can have signed.
pub fn adopt(
    store: &Path,
    adopter: &Adopter<'_>,
    source: &Path,
    silent_through: Option<Round>,
) -> Result<Adopted, StorageError> {
    let (owner, settings) = (adopter.owner, adopter.settings);
    let theirs = Staged::read(source, owner)?;
    let audit = Audit {
        copy: &theirs,
        verifier: adopter.verifier,
        gc_depth: settings.gc_depth,
    };
    let claimed = theirs.get(&RESUME_POINT, ())?.unwrap_or_default();
    let their_snapshot = theirs.get(&SNAPSHOT, ())?;
    audit.check_signatures(their_snapshot.as_ref())?;
    // Once checkpoints are turned off, a snapshot grows old.
    let snapshot = (their_snapshot.as_ref()).filter(|_| settings.makes_checkpoints());
    let mut resume_point = match snapshot {
        Some(snapshot) => audit.run(snapshot, claimed.horizon)?,
        None if settings.makes_checkpoints() && theirs.all(&CHECKPOINTS).next().is_some() => {
            return Err(theirs.refusal("it holds checkpoints, but not the state at one"));
        }
        None => audit.run_unsigned(&claimed).map(|()| claimed)?,
    };
    let ours = Folder::open_or_create(store, Part::PRIMARY, owner, |ours| {
        // The copy would be laid over records of another history.
        if ours.get(&CONFLICT, ())?.is_some() || ours.get(&DIVERGENCE, ())?.is_some() {
            return Err(ours.refusal("it has seen two histories; adopt into an empty folder, with --silent-through (see docs/operations.md)"));
        }
        let our_resume_point = ours.get(&RESUME_POINT, ())?.unwrap_or_default();
        if resume_point.blocks <= our_resume_point.blocks
            || resume_point.commits <= our_resume_point.commits
        {
            let reason = format!(
                "its {} blocks are not ahead of our {}",
                resume_point.blocks, our_resume_point.blocks
            );
            return Err(theirs.refusal(reason));
        }
        if snapshot.is_none() && settings.makes_checkpoints() && ours.get(&SNAPSHOT, ())?.is_some()
        {
            return Err(theirs.refusal(
                "it holds no checkpoint, though the committee made one before its last block",
            ));
        }
        let has_proposed = ours.get(&PROPOSAL, ())?.is_some();
        let has_signed = has_proposed || ours.all(&VOTES).next().is_some();
        if !has_signed && silent_through.is_none() && ours.get(&LOST_STORE, ())?.is_none() {
            return Err(ours.refusal("it holds no votes, so the key could vote twice; give --silent-through (see docs/operations.md)"));
        }
        // The copy's horizon is not signed, and a batch below it may still need our shares.
        // Votes that only stand in for lost ones name no header.
        let is_real = |entry: Result<(_, LastVote), _>| {
            entry.is_ok_and(|(_, vote)| vote.header != Digest::default())
        };
        let opened = ours.get(&OPEN_POINT, ())?.unwrap_or_default().blocks;
        if settings.blind_batches
            && snapshot.is_some()
            && (has_proposed || ours.all(&VOTES).any(is_real))
            && resume_point.horizon.block > opened
        {
            return Err(theirs.refusal(format!(
                "it lacks block {opened}, whose blind batches may need our shares; start the validator, and it rejoins by itself"
            )));
        }
        Ok(())
    })?;

    let mut changes = Changes::default();
    changes.put(&ADOPTING, (), &());
    for author in 0..adopter.validators as ValidatorIndex {
        let round = silent_through.unwrap_or(0);
        if ours.get(&VOTES, author)?.unwrap_or_default().round < round {
            changes.put(
                &VOTES,
                author,
                &LastVote {
                    round,
                    ..LastVote::default()
                },
            );
        }
    }
    ours.write(changes, true)?;

    let (mut changes, both) = (Changes::default(), [&*theirs, &*ours]);
    // If the copy has just rejoined, only this says which vertices are committed.
    if let Some(snapshot) = &their_snapshot {
        changes.put(&SNAPSHOT, (), snapshot);
        changes.put(&NEWEST_CHECKPOINT, (), &snapshot.checkpoint);
    }
    if let Some(snapshot) = snapshot {
        copy_signed(snapshot, &resume_point, settings.gc_depth, both)?;
        for (&worker, dedup) in &snapshot.state.dedups {
            changes.put(&DEDUPS, worker, dedup);
        }
    } else {
        copy(&CERTIFICATES, both, |_, _| true)?;
        copy(&COMMITS, both, |_, _| true)?;
        copy(&BLOCKS, both, |_, _| true)?;
        copy(&DEDUPS, both, |_, _| true)?;
    }

    // Our pruned blocks would count as opened, without the record of which blind batches were void.
    let our_horizon = ours.get(&RESUME_POINT, ())?.unwrap_or_default().horizon;
    if ours.get(&OPEN_POINT, ())?.is_some() && our_horizon.block > resume_point.horizon.block {
        let round = our_horizon.round.max(resume_point.horizon.round);
        (resume_point.horizon, resume_point.horizon.round) = (our_horizon, round);
    }
    // Our workers fetch the batches of the adopted blocks once we run.
    resume_point.blocks_held = resume_point.horizon.block;
    prune_all_below(&ours, &mut changes, resume_point.horizon)?;
    changes.put(&RESUME_POINT, (), &resume_point);
    changes.delete(&ADOPTING, ());
    ours.write(changes, true)?;
    Ok(Adopted {
        resume_point,
        is_checked: snapshot.is_some(),
    })
}

/// Copies only what the audit has checked, which `resume_point` spans.
fn copy_signed(
    snapshot: &Snapshot,
    resume_point: &ResumePoint,
    gc_depth: Round,
    folders: [&Database; 2],
) -> Result<(), StorageError> {
    let horizon = resume_point.horizon;
    let commits = horizon.commit..resume_point.commits;
    copy(&COMMITS, folders, |index, _| commits.contains(index))?;
    copy(&CHECKPOINTS, folders, |index, _| commits.contains(index))?;
    let blocks = horizon.block..resume_point.blocks;
    copy(&BLOCKS, folders, |index, _| blocks.contains(index))?;

    // A later commit would pass over a parent that is left out, so a certificate comes only after its own.
    let first_round = snapshot.gc_round(gc_depth) + 1;
    let (mut round, mut below, mut level) = (0, ValidatorSet::default(), ValidatorSet::default());
    copy(&CERTIFICATES, folders, |_, stored: &Certificate| {
        if stored.round() > round {
            let last = std::mem::take(&mut level);
            below = if stored.round() == round + 1 {
                last
            } else {
                level
            };
            round = stored.round();
        }
        let has_parents = round <= first_round || (stored.header.parents() - below).is_empty();
        round >= horizon.round && has_parents && level.insert(stored.header.author())
    })
}

fn copy<K: Key, V: Encode + Decode<()>>(
    table: &Table<K, V>,
    [from, to]: [&Database; 2],
    mut is_wanted: impl FnMut(&K, &V) -> bool,
) -> Result<(), StorageError> {
    let mut changes = Changes::default();
    for entry in from.all(table) {
        let (key, value) = entry?;
        if is_wanted(&key, &value) {
            changes.put(table, key, &value);
        }
        if changes.bytes() >= COPY_STEP_BYTES {
            to.write(std::mem::take(&mut changes), false)?;
        }
    }
    to.write(changes, false)
}
