//! A header's way into the DAG: proposal, votes, certificate.

use mrv_config::ValidatorIndex;
use mrv_types::{
    Certificate, Commit, Header, Instant, PrimaryMessage, RoundSlots, ValidatorSet, Vote,
};

use super::Primary;
use crate::propose::View;
use crate::sync::is_unknown;
use crate::{Action, Effects, Event, LastVote, Write};

impl Primary {
    pub(super) fn on_header(&mut self, header: &Header, now: Instant, out: &mut Effects) {
        self.pace.on_header(header, &self.context.membership);
        self.count_links(header, now, out);
        let is_near = self.is_near(header.round());
        if self.voter.on_header(header, &self.context, out) && is_near {
            self.want_parents(header, ValidatorSet::only(header.author()), false, now);
        }
        if is_near {
            self.aggregator.open(header, &self.context, now);
            self.certify(now, out);
        }
    }

    /// Returns whether its check is refunded: it is, unless a faulty peer could repeat it without end.
    pub(super) fn on_certificate(
        &mut self,
        sender: ValidatorIndex,
        certificate: Certificate,
        now: Instant,
        out: &mut Effects,
    ) -> bool {
        if self.has_unknown_vote(&certificate) {
            self.histories.on_unknown_vote(&certificate, out);
        }
        let (dag, header) = (self.committer.dag(), &certificate.header);
        if dag.is_settled(header.slot()) {
            return self
                .histories
                .compare(sender, certificate, dag, &self.context, now, out);
        }
        let has_parents = dag.missing_parents(header).is_empty();
        if has_parents && !dag.has_same_parents(header) {
            self.histories
                .on_other_parents(header, &self.context, now, out);
            return false;
        }
        self.catch_up.on_certificate(header.round());
        if self.aggregator.close(header, &self.context, now) && header.author() == self.context.me {
            out.actions
                .push(Action::Broadcast(PrimaryMessage::Certificate(
                    certificate.clone(),
                )));
            out.report(Event::Certified(header.clone()));
        }
        let was_fetched = self.parent_fetcher.remove(header.slot());
        if has_parents {
            self.add_to_dag(sender, certificate, out);
            self.insert_ready(now, out);
            return true;
        }
        if !self.is_far(header.round()) {
            // While we are behind, many parents are missing, and asking one peer for each is enough.
            let is_behind = self.catch_up.is_behind(self.dag());
            let holders = if is_behind {
                ValidatorSet::only(sender)
            } else {
                certificate.voters
            };
            self.want_parents(header, holders, was_fetched, now);
        }
        self.certificate_waiter.insert(sender, certificate);
        true
    }

    pub(super) fn has_unknown_vote(
        &self,
        Certificate { header, voters, .. }: &Certificate,
    ) -> bool {
        self.lost_store.is_none()
            && voters.contains(self.context.me)
            && is_unknown(header, self.last_vote(header.author()))
    }

    pub(super) fn last_vote(&self, author: ValidatorIndex) -> LastVote {
        if author == self.context.me {
            self.proposer.last_vote()
        } else {
            self.voter.last_vote(author)
        }
    }

    fn want_parents(
        &mut self,
        child: &Header,
        holders: ValidatorSet,
        is_urgent: bool,
        now: Instant,
    ) {
        let (round, missing) = (child.round() - 1, self.dag().missing_parents(child));
        if !missing.is_empty() {
            let creators = missing - self.certificate_waiter.creators(round);
            self.parent_fetcher
                .add(RoundSlots { round, creators }, holders, is_urgent, now);
        }
    }

    pub(super) fn propose(&mut self, now: Instant, out: &mut Effects) {
        // A header for a round that the committee has left would only be lost. A far certificate
        // does not prove that, since one peer could show one from an earlier run.
        if self.catch_up.is_behind(self.committer.dag())
            && !self.is_near(self.pace.proposed_round())
        {
            return self.proposer.rest();
        }
        // After rejoining, the DAG starts with rounds whose parents are not here.
        if self.dag().highest_round() < self.committer.last_leader_round() {
            return self.proposer.rest();
        }
        let view = View {
            committer: &self.committer,
            pace: &self.pace,
            voter: &self.voter,
            is_network_slow: self.aggregator.is_network_slow(),
        };
        let proposed = self.proposer.propose_if_due(&view, &self.context, now, out);
        if let Some(header) = proposed {
            self.aggregator.open(&header, &self.context, now);
            self.send_vote(&header, out);
        }
    }

    /// A turn outputs before it proposes, so our own header counts from the turn after.
    pub(super) fn count_own_links(&mut self, now: Instant, out: &mut Effects) {
        if let Some((header, _)) = self.aggregator.uncertified(self.context.me) {
            self.count_links(&header.clone(), now, out);
        }
    }

    fn count_links(&mut self, header: &Header, now: Instant, out: &mut Effects) {
        let commits = self.committer.on_header(header);
        if !commits.is_empty() {
            self.on_commits(commits);
            self.insert_ready(now, out);
        }
    }

    /// Our vote can complete a certificate, for which the next header was waiting.
    pub(super) fn vote(&mut self, now: Instant, out: &mut Effects) {
        loop {
            self.certify(now, out);
            let approved = self
                .voter
                .vote(self.committer.dag(), &mut self.availability, out);
            if approved.is_empty() {
                return;
            }
            approved
                .iter()
                .for_each(|header| self.send_vote(header, out));
        }
    }

    /// Signs a vote and counts it.
    pub(super) fn sign(&mut self, header: &Header) -> Vote {
        let (context, round) = (&self.context, self.committer.dag().highest_round());
        let vote = self.voter.sign(header, context);
        self.aggregator.on_vote(context.me, vote, round, context);
        vote
    }

    fn send_vote(&mut self, header: &Header, out: &mut Effects) {
        let vote = PrimaryMessage::Vote(self.sign(header));
        if self.aggregator.shares_votes() {
            out.actions.push(Action::Broadcast(vote));
        } else if header.author() != self.context.me {
            out.send(header.author(), vote);
        }
    }

    /// Sends our uncertified header to those of `peers` that have not voted for it.
    pub(super) fn offer_again(&self, peers: ValidatorSet, out: &mut Effects) {
        if let Some((header, voters)) = self.aggregator.uncertified(self.context.me)
            && self.histories.may_sign()
            && self.lost_store.is_none()
        {
            for peer in (peers - voters).iter() {
                out.send(peer, PrimaryMessage::Header(header.clone()));
            }
        }
    }

    pub(super) fn certify(&mut self, now: Instant, out: &mut Effects) {
        while let Some(certificate) = self.aggregator.take_certificate() {
            if self.needs_certificate(certificate.slot()) {
                self.on_certificate(self.context.me, certificate, now, out);
            } else {
                self.aggregator
                    .close(&certificate.header, &self.context, now);
            }
        }
    }

    /// Adds every certificate whose parents have come, or have been collected as garbage.
    fn insert_ready(&mut self, now: Instant, out: &mut Effects) {
        while let ready = self.certificate_waiter.take_ready(self.committer.dag())
            && !ready.is_empty()
        {
            for (sender, certificate) in ready {
                if !self.dag().has_same_parents(&certificate.header) {
                    self.histories
                        .on_other_parents(&certificate.header, &self.context, now, out);
                } else if !self.dag().is_settled(certificate.slot()) {
                    self.add_to_dag(sender, certificate, out);
                }
            }
        }
        self.voter.on_dag_changed();
    }

    fn add_to_dag(&mut self, sender: ValidatorIndex, certificate: Certificate, out: &mut Effects) {
        let slot = certificate.slot();
        let is_from_third_party = ![sender, self.context.me].contains(&slot.creator);
        if is_from_third_party
            && !self.voter.has_passed(slot)
            && !self.catch_up.is_behind(self.dag())
        {
            // We will not vote in a certified slot, and a faulty voter may have left the author out.
            out.send(
                slot.creator,
                PrimaryMessage::Certificate(certificate.clone()),
            );
        }
        out.writes.push(Write::Certificate(certificate.clone()));
        self.sequencer.on_certified(&certificate.header);
        let commits = self.committer.insert(certificate);
        let creators = self.dag().creators(slot.round);
        self.proposer
            .on_certified(slot.round, creators, &self.context);
        self.on_commits(commits);
    }

    fn on_commits(&mut self, commits: Vec<(Commit, Vec<Header>)>) {
        for (commit, headers) in commits {
            for header in &headers {
                self.availability.on_committed(header);
                for batch in header.batches() {
                    self.voter.on_news(batch, &self.availability);
                    self.voucher.on_news(batch, &self.availability);
                }
            }
            self.commits.push((commit, headers));
        }
    }
}
