//! The commits that rest on headers, until certificates *back* them.
//!
//! A peer can fetch certificates, but not headers. So it may lack these commits for as long as the
//! rounds stand still, and what it does for us meanwhile must not depend on them.

use std::collections::VecDeque;

use mrv_config::Round;
use mrv_types::{Header, Slot};

use crate::Dag;
use crate::leaders::Leaders;

struct Entry {
    round: Round,
    /// As before the commit, and so as such a peer has them.
    leaders: Leaders,
    headers: Vec<Header>,
}

/// Oldest first. A commit that certificates would make stays here while one before it does.
#[derive(Default)]
pub(crate) struct Unbacked(VecDeque<Entry>);

impl Unbacked {
    pub(crate) fn push(&mut self, leader: Slot, leaders: &Leaders, headers: Vec<Header>) {
        self.0.push_back(Entry {
            round: leader.round,
            leaders: leaders.clone(),
            headers,
        });
    }

    /// A commit is backed once its leader, or a later candidate, commits directly on certificates.
    pub(crate) fn drop_backed(&mut self, dag: &Dag, commits_directly: impl Fn(Slot) -> bool) {
        while let Some(oldest) = self.0.front()
            && (oldest.round..dag.highest_round())
                .step_by(2)
                .any(|round| commits_directly(oldest.leaders.slot(round)))
        {
            self.0.pop_front();
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.len() as u64
    }

    pub(crate) fn headers(&self) -> impl Iterator<Item = &Header> {
        self.0.iter().flat_map(|entry| &entry.headers)
    }
}
