//! Our own headers: when to propose, and what.

use std::time::Duration;

use mrv_config::{Consensus, Round, WorkerId};
use mrv_consensus::Committer;
use mrv_types::{Header, Instant, PrimaryMessage, Slot, ValidatorSet};

use super::{Early, GrantedBatches, OwnBatches};
use crate::context::Context;
use crate::pace::Pace;
use crate::vote::Voter;
use crate::{Action, Effects, Event, LastVote, Write};

/// What a batch counts toward `header_size`.
const DIGEST_BYTES: usize = 32;
/// Under Shoal a header waits for stragglers for `max_header_delay` over this.
const STRAGGLER_DIVISOR: u32 = 5;

/// What a proposer reads of the primary's other parts.
pub(crate) struct View<'a> {
    pub committer: &'a Committer,
    pub pace: &'a Pace,
    pub voter: &'a Voter,
    /// Whether our last header took over half of `max_header_delay` to certify.
    pub is_network_slow: bool,
}

impl View<'_> {
    /// Once an honest peer has proposed, waiting out our own timer would only miss the round.
    fn must_follow(&self, round: Round, context: &Context) -> bool {
        context.settings.follow_peers && self.pace.proposed_round() >= round
    }
}

pub(crate) struct Proposer {
    pub own_batches: OwnBatches,
    pub granted_batches: GrantedBatches,
    early: Early,
    last: LastVote,
    last_proposed_at: Instant,
    /// The highest round that we could have proposed for, and since when.
    able_since: (Round, Instant),
    /// Without `extra_parents`: the highest round with a quorum, and the certificates that made it.
    first_quorum: (Round, ValidatorSet),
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
            early: Early::default(),
            last,
            last_proposed_at: now,
            able_since: (0, now),
            first_quorum: Default::default(),
            held_since: None,
            deadline: Some(now),
        }
    }

    /// Proposing is voting for our own header.
    pub(crate) fn last_vote(&self) -> LastVote {
        self.last
    }

    /// `through` stands for whatever the key proposed up to its round.
    pub(crate) fn stay_silent(&mut self, through: LastVote) {
        if through.round >= self.last.round {
            self.last = through;
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub(crate) fn on_flushed(&mut self, worker: WorkerId, round: Round) {
        self.own_batches.on_flushed(worker);
        self.early.on_flushed(worker, round);
    }

    /// `round` has a new certificate, and now those of `creators`.
    pub(crate) fn on_certified(&mut self, round: Round, creators: ValidatorSet, context: &Context) {
        // The other rules wait for a leader, which may come after the quorum.
        if !context.settings.extra_parents
            && context.settings.consensus == Consensus::Tusk
            && round > self.first_quorum.0
            && context.membership.is_quorum(creators)
        {
            self.first_quorum = (round, creators);
        }
    }

    /// For a turn in which we must not propose.
    pub(crate) fn rest(&mut self) {
        self.deadline = None;
    }

    pub(crate) fn propose_if_due(
        &mut self,
        view: &View<'_>,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> Option<Header> {
        self.rest();
        let committer = view.committer;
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
        let mut due = self
            .filled_at(slot.round, view, context)
            .max(self.gathered_at(slot.round, view, context, now))
            .max(self.released_at(parent_round, committer, context, now));
        let is_early = due <= now && Early::is_allowed(slot, &self.own_batches, committer, context);
        if is_early {
            due = self.early.sealed_at(slot.round, context, now, out);
        }
        if due > now {
            self.deadline = Some(due);
            return None;
        }

        let parents = if parent_round == 0 {
            membership.everyone()
        } else if parent_round == self.first_quorum.0 {
            self.first_quorum.1
        } else {
            dag.creators(parent_round)
        };
        self.own_batches
            .before_proposing(context.me, parent_round, parents, dag);
        let grants = self
            .granted_batches
            .take(slot.round, &self.own_batches, context);
        let granted: usize = grants.iter().map(|grant| grant.list().batches.len()).sum();
        let room = membership.max_header_batches() - granted;
        let own_batches = self.own_batches.propose(slot.round, room, is_early);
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
    fn filled_at(&self, round: Round, view: &View<'_>, context: &Context) -> Instant {
        let is_full = self.own_batches.waiting() * DIGEST_BYTES >= context.settings.header_size;
        if is_full || view.must_follow(round, context) {
            return Instant::default();
        }
        let delay = Duration::from_millis(context.settings.max_header_delay);
        // Such a network paces the rounds by itself, and a timer would only add to each.
        let is_paced = context.settings.consensus == Consensus::Shoal && view.is_network_slow;
        self.last_proposed_at + if is_paced { delay / 2 } else { delay }
    }

    /// Under Shoal, when the header stops waiting for *stragglers*: headers of the round before that
    /// have our vote and no certificate yet.
    ///
    /// One that is left out commits a round later at best, and leaves MRV in doubt about its slice.
    fn gathered_at(
        &mut self,
        round: Round,
        view: &View<'_>,
        context: &Context,
        now: Instant,
    ) -> Instant {
        if context.settings.consensus != Consensus::Shoal || view.must_follow(round, context) {
            return Instant::default();
        }
        if self.able_since.0 != round {
            self.able_since = (round, now);
        }
        let mut voted = view.voter.authors_voted_in(round - 1);
        if self.last.round == round - 1 {
            voted.insert(context.me);
        }
        if round == 1 || (voted - view.committer.dag().creators(round - 1)).is_empty() {
            return Instant::default();
        }
        self.able_since.1
            + Duration::from_millis(context.settings.max_header_delay) / STRAGGLER_DIVISOR
    }

    /// When the commit rule stops holding the header back.
    fn released_at(
        &mut self,
        parent_round: Round,
        committer: &Committer,
        context: &Context,
        now: Instant,
    ) -> Instant {
        let is_reachable = |leader: &Slot| {
            leader.creator == context.me || context.connected.contains(leader.creator)
        };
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
