//! Notices a second history under the committee's keys.
//!
//! Within the fault bound a slot has one certificate. It gets two when validators start again from
//! empty stores, or when a third of the stake is faulty. Headers commit to their parents, so the two
//! histories cannot mix, but each could go on without a word. So:
//!
//! - two certificates for one slot are kept and reported;
//! - we stop for good once validity stake holds the other history, since an honest validator does;
//! - so we do once validity stake has signed another output than ours, whatever the cause;
//! - we sign nothing more once a certificate holds a vote of ours that the store does not know.

use std::time::Duration;

use bincode::{Decode, Encode};
use mrv_config::ValidatorIndex;
use mrv_consensus::Dag;
use mrv_crypto::Digest;
use mrv_types::{
    Certificate, Header, Instant, PrimaryMessage, RoundSlots, StorageError, ValidatorSet,
};

use crate::context::Context;
use crate::{Divergence, Effects, Event, LastVote, Storage, Write};

const REPORT_INTERVAL: Duration = Duration::from_secs(30);
/// Between comparisons of one peer's certificates with the store, and between searches for a conflict.
const PAUSE: Duration = Duration::from_secs(1);

/// Two certificates for one slot.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Conflict {
    pub ours: Certificate,
    pub theirs: Certificate,
    /// The connected peers that hold another history than ours as their own.
    pub dissenters: ValidatorSet,
}

#[derive(Default)]
pub(crate) struct Histories {
    conflict: Option<Conflict>,
    divergence: Option<Divergence>,
    is_outvoted: bool,
    /// The first is reported at once. A faulty peer could show later ones at any rate.
    has_seen_conflict: bool,
    /// It holds a vote of ours that the store does not know.
    unknown_vote: Option<Certificate>,
    /// This turn's certificates from below the DAG, with their senders.
    old: Vec<(ValidatorIndex, Certificate)>,
    /// By peer.
    next_comparison_at: Vec<Instant>,
    next_search_at: Instant,
    next_report_at: Instant,
}

/// Whether `last`, our last vote for the header's author, rules out that we voted for the header.
pub(crate) fn is_unknown(header: &Header, last: LastVote) -> bool {
    // The default digest stands for whatever the key signed before its store was lost.
    let is_other = last.header != header.digest() && last.header != Digest::default();
    header.round() > last.round || (header.round() == last.round && is_other)
}

impl Histories {
    pub(crate) fn new(
        conflict: Option<Conflict>,
        divergence: Option<Divergence>,
        unknown_vote: Option<Certificate>,
        context: &Context,
    ) -> Self {
        let is_outvoted = conflict
            .as_ref()
            .is_some_and(|conflict| context.membership.is_validity(conflict.dissenters));
        let mut histories = Self {
            conflict,
            is_outvoted: is_outvoted || divergence.is_some(),
            divergence,
            unknown_vote,
            next_comparison_at: vec![Instant::default(); context.membership.stakes.len()],
            ..Self::default()
        };
        context
            .membership
            .everyone()
            .iter()
            .for_each(|peer| histories.on_disconnected(peer));
        histories
    }

    /// If so, our DAG and output must not grow.
    pub(crate) fn is_outvoted(&self) -> bool {
        self.is_outvoted
    }

    pub(crate) fn has_unknown_vote(&self) -> bool {
        self.unknown_vote.is_some()
    }

    pub(crate) fn may_sign(&self) -> bool {
        !self.is_outvoted && !self.has_unknown_vote()
    }

    pub(crate) fn next_report_at(&self) -> Instant {
        self.next_report_at
    }

    pub(crate) fn dissenters(&self) -> ValidatorSet {
        let on_certificates = self.conflict.as_ref().map(|conflict| conflict.dissenters);
        let on_output = self.divergence.as_ref().map(|diverged| diverged.dissenters);
        on_certificates.unwrap_or_default() | on_output.unwrap_or_default()
    }

    /// Whether a certificate for a settled slot may show that its sender has another history.
    pub(crate) fn needs(
        &self,
        sender: ValidatorIndex,
        theirs: &Certificate,
        dag: &Dag,
        now: Instant,
    ) -> bool {
        !self.dissenters().contains(sender)
            && match self.ours_beside(theirs, dag) {
                Some(ours) => ours.header.digest() != theirs.header.digest(),
                None => self
                    .next_comparison_at
                    .get(sender as usize)
                    .is_some_and(|&at| now >= at),
            }
    }

    /// For a certificate that it [needs](Self::needs). Returns whether the store must be asked.
    pub(crate) fn compare(
        &mut self,
        sender: ValidatorIndex,
        theirs: Certificate,
        dag: &Dag,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> bool {
        if let Some(ours) = self.ours_beside(&theirs, dag).cloned() {
            self.on_conflict(sender, ours, theirs, context, out);
            return false;
        }
        self.next_comparison_at[sender as usize] = now + PAUSE;
        self.old.push((sender, theirs));
        true
    }

    /// A quorum has voted for a header whose parents are not the ones in our DAG. So one of those
    /// slots has a second certificate, which we ask for.
    pub(crate) fn on_other_parents(
        &mut self,
        header: &Header,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) {
        if now >= self.next_search_at {
            self.next_search_at = now + PAUSE;
            let parents = RoundSlots {
                round: header.round() - 1,
                creators: header.parents(),
            };
            for peer in (context.connected - self.dissenters()).iter() {
                out.send(peer, PrimaryMessage::Fetch(vec![parents]));
            }
        }
    }

    pub(crate) fn on_unknown_vote(&mut self, certificate: &Certificate, out: &mut Effects) {
        if self.unknown_vote.is_none() {
            out.write_durably(Write::UnknownVote(certificate.clone()));
            (self.unknown_vote, self.next_report_at) =
                (Some(certificate.clone()), Instant::default());
        }
    }

    pub(crate) fn on_divergence(&mut self, divergence: Divergence, out: &mut Effects) {
        if !std::mem::replace(&mut self.is_outvoted, true) {
            out.write_durably(Write::Divergence(Box::new(divergence.clone())));
            (self.divergence, self.next_report_at) = (Some(divergence), Instant::default());
        }
    }

    /// Shows these peers our side of the conflict, if there is one, and asks for theirs.
    pub(crate) fn poll(&self, peers: ValidatorSet, out: &mut Effects) {
        let Some(Conflict { ours, .. }) = &self.conflict else {
            return;
        };
        let slot = RoundSlots {
            round: ours.round(),
            creators: ValidatorSet::only(ours.header.author()),
        };
        for peer in peers.iter() {
            out.send(peer, PrimaryMessage::Certificate(ours.clone()));
            out.send(peer, PrimaryMessage::Fetch(vec![slot]));
        }
    }

    /// The peer may come back with a mended store.
    pub(crate) fn on_disconnected(&mut self, peer: ValidatorIndex) {
        if let Some(conflict) = self.conflict.as_mut().filter(|_| !self.is_outvoted) {
            conflict.dissenters.remove(peer);
        }
    }

    pub(crate) fn end_turn(
        &mut self,
        storage: &dyn Storage,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        for (sender, theirs) in std::mem::take(&mut self.old) {
            let stored = storage.certificates(theirs.round()..=theirs.round())?;
            let differs =
                |ours: &Certificate| ours.slot() == theirs.slot() && ours.header != theirs.header;
            if let Some(ours) = stored.into_iter().find(differs) {
                self.on_conflict(sender, ours, theirs, context, out);
            }
        }
        let conflict = self
            .conflict
            .as_ref()
            .filter(|conflict| !conflict.dissenters.is_empty());
        if now >= self.next_report_at && (conflict.is_some() || !self.may_sign()) {
            self.next_report_at = now + REPORT_INTERVAL;
            if let Some(divergence) = &self.divergence {
                out.report(Event::Diverged(Box::new(divergence.clone())));
            }
            if let Some(conflict) = conflict {
                out.report(Event::TwoHistories {
                    conflict: Box::new(conflict.clone()),
                    is_outvoted: self.is_outvoted,
                });
            }
            if let Some(certificate) = &self.unknown_vote {
                out.report(Event::UnknownVote(certificate.slot()));
            }
        }
        Ok(())
    }

    /// Our certificate for the same slot, if it is in memory.
    fn ours_beside<'a>(&'a self, theirs: &Certificate, dag: &'a Dag) -> Option<&'a Certificate> {
        let in_conflict = self.conflict.as_ref().map(|conflict| &conflict.ours);
        dag.get(theirs.slot())
            .or(in_conflict.filter(|ours| ours.slot() == theirs.slot()))
    }

    fn on_conflict(
        &mut self,
        sender: ValidatorIndex,
        ours: Certificate,
        theirs: Certificate,
        context: &Context,
        out: &mut Effects,
    ) {
        // An earlier conflict that no peer upholds may be too old for them to compare.
        let earlier = self
            .conflict
            .take()
            .filter(|conflict| !conflict.dissenters.is_empty());
        let is_new = earlier.is_none();
        let conflict = self.conflict.insert(earlier.unwrap_or(Conflict {
            ours,
            theirs,
            dissenters: ValidatorSet::default(),
        }));
        conflict.dissenters.insert(sender);
        out.writes.push(Write::Conflict(Box::new(conflict.clone())));
        if !self.is_outvoted && context.membership.is_validity(conflict.dissenters) {
            (self.is_outvoted, self.next_report_at, out.flush) = (true, Instant::default(), true);
        }
        if is_new {
            if !std::mem::replace(&mut self.has_seen_conflict, true) {
                self.next_report_at = Instant::default();
            }
            self.poll(context.connected, out);
        }
    }
}
