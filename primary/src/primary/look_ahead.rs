//! Which of a turn's messages may be checked before they are admitted, so that they can share a batch.

use std::collections::{BTreeMap, BTreeSet};

use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_types::{
    Arrival, Certificate, Checked, Instant, Invalid, PrimaryMessage, Slot, Statement, ValidatorSet,
    Verifier, Vote,
};

use super::Primary;
use crate::Effects;

struct LookAhead<'a> {
    primary: &'a Primary,
    now: Instant,
    /// For each header or statement, the signers that it will have once the picked messages are in.
    voters: BTreeMap<Digest, ValidatorSet>,
    /// For each voter, how many of its votes have overtaken their headers.
    early_votes: BTreeMap<ValidatorIndex, usize>,
    /// The slots of the picked certificates.
    slots: BTreeSet<Slot>,
    /// The peers whose allowance may run out in this turn, so that their later messages are dropped.
    spenders: ValidatorSet,
}

impl Primary {
    /// Picks the votes, certificates and attestations that are about to be needed, from one turn's inputs before any
    /// is taken. An input that is not a peer's message is `None`.
    ///
    /// Nothing is charged yet, so it picks only those that are refunded if they are good. A peer could
    /// send any other kind again and again.
    pub fn look_ahead<'a>(
        &self,
        inputs: impl Iterator<Item = Option<(ValidatorIndex, &'a PrimaryMessage)>>,
        verifier: &Verifier,
        now: Instant,
    ) -> Vec<Arrival<'a>> {
        let mut look_ahead = LookAhead {
            primary: self,
            now,
            voters: BTreeMap::new(),
            early_votes: BTreeMap::new(),
            slots: BTreeSet::new(),
            spenders: ValidatorSet::default(),
        };
        inputs
            .enumerate()
            .filter_map(|(position, input)| Some((position, input?)))
            .filter(|&(_, (peer, message))| {
                !verifier.is_suspect(peer) && look_ahead.picks(peer, message)
            })
            .collect()
    }

    /// Acts on a message if it is [admitted](Self::admit), and verifies it unless it was `checked` ahead.
    pub fn take(
        &mut self,
        sender: ValidatorIndex,
        message: PrimaryMessage,
        checked: Option<Checked>,
        verifier: &Verifier,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), Invalid> {
        let is_admitted = self.admit(sender, &message, now);
        let checked = checked.or_else(|| is_admitted.then(|| verifier.verify(sender, message)));
        if let Some(message) = checked.transpose()?.filter(|_| is_admitted) {
            self.on_message(message, now, out);
        }
        Ok(())
    }
}

impl LookAhead<'_> {
    fn picks(&mut self, sender: ValidatorIndex, message: &PrimaryMessage) -> bool {
        let would_admit = || {
            !self.spenders.contains(sender) && self.primary.would_admit(sender, message, self.now)
        };
        match message {
            PrimaryMessage::Vote(vote) if would_admit() => self.picks_vote(sender, vote),
            PrimaryMessage::Certificate(certificate) if would_admit() => {
                self.picks_certificate(sender, certificate)
            }
            PrimaryMessage::Attestation(attestation) if would_admit() => {
                self.picks_attestation(sender, &attestation.statement)
            }
            _ => false,
        }
    }

    fn picks_vote(&mut self, voter: ValidatorIndex, vote: &Vote) -> bool {
        let (aggregator, membership) = (&self.primary.aggregator, &self.primary.context.membership);
        let counted = aggregator.voters(&vote.header);
        if counted.is_none() {
            let early_votes = self.early_votes.entry(voter).or_default();
            *early_votes += 1;
            if *early_votes > aggregator.room_for_early_votes(voter) {
                return false;
            }
        }
        let voters = self
            .voters
            .entry(vote.header)
            .or_insert(counted.unwrap_or_default());
        !membership.is_quorum(*voters) && voters.insert(voter)
    }

    fn picks_attestation(&mut self, signer: ValidatorIndex, statement: &Statement) -> bool {
        let Some(counted) = self.primary.attester.signers(statement) else {
            return false;
        };
        let signers = self.voters.entry(statement.digest()).or_insert(counted);
        !self.primary.context.membership.is_quorum(*signers) && signers.insert(signer)
    }

    fn picks_certificate(&mut self, sender: ValidatorIndex, certificate: &Certificate) -> bool {
        let (dag, header) = (self.primary.dag(), &certificate.header);
        let may_join_dag = !dag.is_settled(header.slot())
            && (!dag.missing_parents(header).is_empty() || dag.has_same_parents(header));
        if !may_join_dag {
            self.spenders.insert(sender);
            return false;
        }
        let voters = self.voters.entry(header.digest()).or_default();
        if self.primary.context.membership.is_quorum(*voters) || !self.slots.insert(header.slot()) {
            return false;
        }
        *voters = certificate.voters;
        true
    }
}
