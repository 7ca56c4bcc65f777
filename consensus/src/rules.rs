//! What differs between the commit rules. Everything else about a commit is the same under each.

use mrv_config::{Consensus, Settings};
use mrv_types::{Membership, Slot};

use crate::Dag;
use crate::links::Links;

/// When a leader commits directly, and what proposers do to help it.
pub(crate) trait CommitRule: Send + Sync {
    /// Must imply that every vertex two or more rounds later reaches `leader`, so that no validator
    /// can skip it.
    fn commits(&self, dag: &Dag, links: &Links, membership: &Membership, leader: Slot) -> bool;

    /// Whether a proposer with a quorum of parents in `leader`'s round, or in a leaderless round
    /// after it (`is_voting_round`), should wait for more.
    fn holds_proposal(
        &self,
        dag: &Dag,
        membership: &Membership,
        leader: Slot,
        is_voting_round: bool,
    ) -> bool;
}

pub(crate) fn rule_for(settings: &Settings) -> &'static dyn CommitRule {
    match settings.consensus {
        Consensus::Tusk if settings.commit_early => &Tusk { is_early: true },
        Consensus::Tusk => &Tusk { is_early: false },
        // Shoal is a series of Bullshark instances, each of which ends with its first commit.
        Consensus::Bullshark | Consensus::Shoal => &Bullshark,
    }
}

struct Tusk {
    /// Narwhal's code is not: it learns of a round's quorum from the first certificate above it.
    is_early: bool,
}

impl CommitRule for Tusk {
    fn commits(&self, dag: &Dag, _: &Links, membership: &Membership, leader: Slot) -> bool {
        membership.is_quorum(dag.creators(leader.round + 2))
            && (self.is_early || dag.highest_round() > leader.round + 2)
            && membership.is_validity(dag.children(leader))
    }

    fn holds_proposal(&self, _: &Dag, _: &Membership, _: Slot, _: bool) -> bool {
        false
    }
}

/// Partially synchronous Bullshark, with Shoal++'s commit on headers.
struct Bullshark;

impl CommitRule for Bullshark {
    /// A quorum of headers shares an honest author with the parents of any vertex in the round after.
    /// That author made no other header, so its certificate links to the leader.
    fn commits(&self, dag: &Dag, links: &Links, membership: &Membership, leader: Slot) -> bool {
        let certified = dag.children(leader);
        dag.get(leader).is_some()
            && (membership.is_validity(certified)
                || membership.is_quorum(certified | links.children(leader)))
    }

    fn holds_proposal(
        &self,
        dag: &Dag,
        membership: &Membership,
        leader: Slot,
        is_voting_round: bool,
    ) -> bool {
        if !is_voting_round {
            return !dag.is_settled(leader);
        }
        let votes = dag.children(leader);
        !membership.is_validity(votes)
            && !membership.is_quorum(dag.creators(leader.round + 1) - votes)
    }
}
