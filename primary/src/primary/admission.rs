//! Which of a peer's messages are worth their signature checks.

use mrv_config::{Round, ValidatorIndex};
use mrv_types::{Header, Instant, PrimaryMessage, Slot};

use super::Primary;
use crate::sync::{MAX_AHEAD_ROUNDS, NEAR_ROUNDS};

impl Primary {
    /// Charges a message to its sender, and returns whether to check it. One that cannot change
    /// anything is not checked, so no certificate is verified twice.
    pub fn admit(
        &mut self,
        sender: ValidatorIndex,
        message: &PrimaryMessage,
        now: Instant,
    ) -> bool {
        self.allowance.charge_traffic(sender, message, now);
        let is_votable =
            matches!(message, PrimaryMessage::Header(header) if self.is_votable(header));
        self.can_use(sender, message, now)
            && self
                .allowance
                .charge_signatures(sender, message, is_votable, now)
    }

    /// Whether [`Self::admit`] would take a vote or a certificate now. This charges nothing.
    pub fn would_admit(
        &self,
        sender: ValidatorIndex,
        message: &PrimaryMessage,
        now: Instant,
    ) -> bool {
        self.allowance.may_check(sender, now) && self.can_use(sender, message, now)
    }

    /// A peer that has sent too much of no use should not be read before this time.
    pub fn readable_at(&self, peer: ValidatorIndex) -> Instant {
        self.allowance.readable_at(peer)
    }

    pub(super) fn can_use(
        &self,
        sender: ValidatorIndex,
        message: &PrimaryMessage,
        now: Instant,
    ) -> bool {
        let (dag, may_sign) = (
            self.dag(),
            self.histories.may_sign() && self.lost_store.is_none(),
        );
        match message {
            PrimaryMessage::Certificate(certificate) if dag.is_settled(certificate.slot()) => {
                self.histories.needs(sender, certificate, dag, now)
            }
            PrimaryMessage::Certificate(certificate) => self.needs_certificate(certificate.slot()),
            PrimaryMessage::Fetch(_)
            | PrimaryMessage::FetchEnd { .. }
            | PrimaryMessage::FetchHighest
            | PrimaryMessage::Opened { .. } => true,
            PrimaryMessage::Attestation(attestation) => {
                self.context.settings.makes_checkpoints()
                    && !self.histories.is_outvoted()
                    && self.attester.needs(sender, &attestation.statement)
            }
            PrimaryMessage::FetchState => !self.histories.is_outvoted(),
            PrimaryMessage::State(_) => self.rejoin.awaits(sender),
            PrimaryMessage::Highest(_) => {
                (self.lost_store.as_ref()).is_some_and(|lost| lost.awaits(sender))
            }
            PrimaryMessage::Recall(_) => self.roll_call.needs_recall(sender),
            PrimaryMessage::Reminder { .. } => self.roll_call.needs_reminder(sender),
            _ if !may_sign => false,
            // We may have certified it from shared votes that its author has lost.
            PrimaryMessage::Header(header) => {
                !dag.is_settled(header.slot()) || self.voter.has_voted_for(header)
            }
            PrimaryMessage::Vote(vote) => self.aggregator.needs_vote(sender, vote),
            PrimaryMessage::VouchRequest(_) => true,
            PrimaryMessage::Vouch(vouch) => self.hand_over.needs(sender, vouch),
            PrimaryMessage::Grant(grant) => {
                let mut batches = grant.list().batches.iter();
                grant.list().last_round > dag.highest_round()
                    && self.proposer.granted_batches.has_room_for(sender)
                    && !batches.all(|batch| self.availability.is_committed(batch.id))
            }
        }
    }

    pub(super) fn needs_certificate(&self, slot: Slot) -> bool {
        // One far certificate is proof enough that we are behind.
        let is_surplus = self.is_far(slot.round) && self.catch_up.is_behind(self.dag());
        !self.dag().is_settled(slot)
            && !self.certificate_waiter.contains(slot)
            && !is_surplus
            && !self.histories.is_outvoted()
    }

    /// Only a certificate proves that a round beyond these exists.
    pub(super) fn is_near(&self, round: Round) -> bool {
        round <= self.dag().highest_round() + NEAR_ROUNDS
    }

    pub(super) fn is_far(&self, round: Round) -> bool {
        round > self.dag().highest_round() + MAX_AHEAD_ROUNDS
    }

    /// An old-form header may hold a thousand signatures, so for it the parents must be here and fit.
    fn is_votable(&self, header: &Header) -> bool {
        let dag = self.dag();
        self.is_near(header.round())
            && !dag.has_collected_parents(header)
            && (!header.is_old_form()
                || (dag.missing_parents(header).is_empty() && dag.has_same_parents(header)))
    }
}
