//! The commits that rest on headers, until certificates *back* them.
//!
//! A peer can fetch certificates, but not headers. So it may lack these commits for as long as the
//! rounds stand still, and what it does for us meanwhile must not depend on them.

use std::collections::VecDeque;

use mrv_config::Round;
use mrv_types::{Header, Slot};

use crate::Dag;
use crate::leaders::Leaders;

/// Where a restart has lost the later candidates, one is taken to have committed within this many rounds.
const PATIENCE_ROUNDS: Round = 32;

pub(crate) struct Entry {
    pub leader: Slot,
    /// As before the commit, and so as such a peer has them. A restart may lose these.
    pub leaders: Option<Leaders>,
    /// And these, if some are below the garbage-collection round.
    pub headers: Option<Vec<Header>>,
}

impl Entry {
    /// It is once its leader, or a later candidate, commits directly on certificates.
    fn is_backed(&self, dag: &Dag, commits_directly: impl Fn(Slot) -> bool) -> bool {
        let (round, highest) = (self.leader.round, dag.highest_round());
        match &self.leaders {
            Some(leaders) => (round..highest)
                .step_by(2)
                .any(|round| commits_directly(leaders.slot(round))),
            None => commits_directly(self.leader) || highest > round + PATIENCE_ROUNDS,
        }
    }
}

/// Oldest first. A commit that certificates would make stays here while one before it does.
#[derive(Default)]
pub(crate) struct Unbacked(VecDeque<Entry>);

impl Unbacked {
    pub(crate) fn push(&mut self, entry: Entry) {
        self.0.push_back(entry);
    }

    pub(crate) fn drop_backed(&mut self, dag: &Dag, commits_directly: impl Fn(Slot) -> bool) {
        let is_backed = |oldest: &mut Entry| oldest.is_backed(dag, &commits_directly);
        while self.0.pop_front_if(is_backed).is_some() {}
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.len() as u64
    }

    pub(crate) fn headers(&self) -> Option<Vec<&Header>> {
        let lists: Option<Vec<_>> = self.0.iter().map(|entry| entry.headers.as_ref()).collect();
        Some(lists?.into_iter().flatten().collect())
    }
}
