//! Our own headers: when to propose, and what.

use std::time::Duration;

use mrv_config::Round;
use mrv_consensus::Committer;
use mrv_types::{Header, Instant, PrimaryMessage, Slot};

use super::{GrantedBatches, OwnBatches};
use crate::context::Context;
use crate::pace::Pace;
use crate::{Action, Effects, Event, LastVote, Write};

/// What a batch counts toward `header_size`.
const DIGEST_BYTES: usize = 32;

pub(crate) struct Proposer {
    pub own_batches: OwnBatches,
    pub granted_batches: GrantedBatches,
    last: LastVote,
    last_proposed_at: Instant,
    /// The round whose leader we wait for, and since when.
    held_since: Option<(Round, Instant)>,
    deadline: Option<Instant>,
}

impl Proposer {
    /// `last` has the highest round in which we may have proposed.
    pub(crate) fn new(last: LastVote, now: Instant) -> Self {
        Self {
            own_batches: OwnBatches::default(),
            granted_batches: GrantedBatches::default(),
            last,
            last_proposed_at: now,
            held_since: None,
            deadline: Some(now),
        }
    }

    /// Proposing is voting for our own header.
    pub(crate) fn last_vote(&self) -> LastVote {
        self.last
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// For a turn in which we must not propose.
    pub(crate) fn rest(&mut self) {
        self.deadline = None;
    }

    pub(crate) fn propose_if_due(
        &mut self,
        committer: &Committer,
        pace: &Pace,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> Option<Header> {
        self.rest();
        let (dag, membership) = (committer.dag(), &context.membership);
        let ours = |round| Slot {
            round,
            creator: context.me,
        };
        // A certificate has a quorum of parents, so the round below the highest has a quorum.
        let parent_round = match dag.highest_round() {
            highest if highest < self.last.round => return None,
            // The others wait for a leader's header, so it must not skip its round.
            highest
                if highest > self.last.round
                    && committer.awaited_leader(highest) == Some(ours(highest)) =>
            {
                highest - 1
            }
            highest if highest == 0 || membership.is_quorum(dag.creators(highest)) => highest,
            highest => highest - 1,
        };
        let slot = ours(parent_round + 1);
        if slot.round <= self.last.round || dag.is_settled(slot) {
            return None;
        }
        let due = self
            .filled_at(slot.round, pace, context)
            .max(self.released_at(parent_round, committer, context, now));
        if due > now {
            self.deadline = Some(due);
            return None;
        }

        let parents = if parent_round == 0 {
            membership.everyone()
        } else {
            dag.creators(parent_round)
        };
        self.own_batches
            .before_proposing(context.me, parent_round, parents, dag);
        let grants = self
            .granted_batches
            .take(slot.round, &self.own_batches, context);
        let granted: usize = grants.iter().map(|grant| grant.list().batches.len()).sum();
        let own_batches = self
            .own_batches
            .propose(slot.round, membership.max_header_batches() - granted);
        let header = Header::new(
            slot,
            dag.link_to(parent_round, parents),
            grants,
            own_batches,
        );
        self.last = LastVote {
            round: slot.round,
            header: header.digest(),
        };
        self.last_proposed_at = now;
        out.write_durably(Write::Proposal(header.clone()));
        out.actions
            .push(Action::Broadcast(PrimaryMessage::Header(header.clone())));
        out.report(Event::Proposed(header.clone()));
        Some(header)
    }

    /// When the header stops waiting for batches.
    fn filled_at(&self, round: Round, pace: &Pace, context: &Context) -> Instant {
        let is_full = self.own_batches.waiting() * DIGEST_BYTES >= context.settings.header_size;
        // Once an honest peer has proposed, waiting out our own timer would only miss the round.
        if is_full || pace.proposed_round() >= round {
            return Instant::default();
        }
        self.last_proposed_at + Duration::from_millis(context.settings.max_header_delay)
    }

    /// When the commit rule stops holding the header back.
    fn released_at(
        &mut self,
        parent_round: Round,
        committer: &Committer,
        context: &Context,
        now: Instant,
    ) -> Instant {
        let is_reachable =
            |leader: &Slot| leader.creator == context.me || context.connected.contains(leader.creator);
        if committer
            .awaited_leader(parent_round)
            .filter(is_reachable)
            .is_none()
        {
            return Instant::default();
        }
        let held = self
            .held_since
            .filter(|&(round, _)| round == parent_round)
            .unwrap_or((parent_round, now));
        self.held_since = Some(held);
        held.1 + Duration::from_millis(context.settings.leader_timeout)
    }
}
