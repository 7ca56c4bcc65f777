//! Rebuilds consensus and the output from a store.
//!
//! It reads the rounds above the garbage-collection round and the unfinished slices, so its time
//! does not grow with history.

use std::collections::BTreeMap;

use mrv_config::Round;
use mrv_consensus::Committer;
use mrv_types::{Commit, Header, StorageError};

use crate::output::Sequencer;
use crate::storage::required;
use crate::{Effects, ResumePoint, Snapshot, Storage};

pub(crate) fn replay(
    storage: &dyn Storage,
    resume_point: &ResumePoint,
    snapshot: Option<&Snapshot>,
    committer: &mut Committer,
    sequencer: &mut Sequencer,
) -> Result<(), StorageError> {
    // After rejoining, only the snapshot says which vertices the skipped commits took.
    if let Some(snapshot) = snapshot {
        committer.resume(&snapshot.state.consensus);
    }
    let mut commits: Vec<Commit> = Vec::new();
    for index in (resume_point.horizon.commit..resume_point.commits).rev() {
        let commit = required(storage.commit(index)?, format_args!("commit {index}"))?;
        let is_collected = commits
            .first()
            .is_some_and(|last| commit.leader.round <= committer.gc_round_after(last));
        if is_collected && index < resume_point.open_slice {
            break;
        }
        commits.push(commit);
    }
    commits.reverse();

    let gc_round = commits.last().map_or(committer.dag().gc_round(), |last| {
        committer.gc_round_after(last)
    });
    let open = || {
        commits
            .iter()
            .filter(|commit| commit.index >= resume_point.open_slice)
    };
    let lowest = open()
        .map(|commit| commit.gc_round)
        .fold(gc_round, Round::min)
        + 1;
    let certificates = storage.certificates(lowest..=Round::MAX)?;
    let headers: BTreeMap<_, _> = certificates
        .iter()
        .map(|stored| (stored.slot(), &stored.header))
        .collect();

    // The order depends on the commit boundaries, so the commits go in one by one. What they report
    // was reported before the restart.
    let mut repeated = Effects::default();
    for commit in open() {
        let header = |slot| {
            required(
                headers.get(&slot).copied().cloned(),
                format_args!("the certificate of {slot:?}"),
            )
        };
        let members: Result<Vec<Header>, _> = commit
            .vertices
            .iter()
            .map(|vertex| header(vertex.slot))
            .collect();
        sequencer.on_commit(commit, &members?, &mut repeated)?;
    }
    committer.restore(
        &commits,
        certificates
            .into_iter()
            .filter(|stored| stored.round() > gc_round)
            .collect(),
    );
    committer
        .dag()
        .uncommitted()
        .for_each(|certificate| sequencer.on_certified(&certificate.header));
    Ok(())
}
