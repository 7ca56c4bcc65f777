//! Votes: for one header per author and round, once we hold its parents and its batches.
//!
//! Granted batches are the exception: their proof stands in for them.

use std::collections::BTreeMap;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_consensus::Dag;
use mrv_crypto::Digest;
use mrv_types::{BatchRef, Header, PrimaryMessage, Slot, ValidatorSet, Vote};

use super::{Availability, Awaited};
use crate::context::Context;
use crate::{Effects, Event, LastVote, Write};

struct Candidate {
    header: Header,
    /// Batches are requested only once the parents are here, which shows that the round is real, and
    /// once the author's reserve has room for them.
    awaited: Option<Awaited>,
    lacks_room: bool,
}

pub(crate) struct Voter {
    votes: BTreeMap<ValidatorIndex, LastVote>,
    /// Those of the votes that were signed since we started, so that a repeat costs no signature.
    signed: BTreeMap<ValidatorIndex, Vote>,
    /// An author's newest header replaces its older one, which it has abandoned.
    candidates: BTreeMap<ValidatorIndex, Candidate>,
    /// The authors whose candidate may have become ready in this turn.
    changed: ValidatorSet,
    /// The last round in which each author was reported for a second header.
    reported: BTreeMap<ValidatorIndex, Round>,
}

impl Voter {
    pub(crate) fn new(votes: BTreeMap<ValidatorIndex, LastVote>) -> Self {
        Self {
            votes,
            signed: BTreeMap::new(),
            candidates: BTreeMap::new(),
            changed: ValidatorSet::default(),
            reported: BTreeMap::new(),
        }
    }

    pub(crate) fn last_vote(&self, author: ValidatorIndex) -> LastVote {
        self.votes.get(&author).copied().unwrap_or_default()
    }

    /// `through` stands for whatever the key signed for the author up to its round.
    pub(crate) fn stay_silent(&mut self, author: ValidatorIndex, through: LastVote) {
        self.votes.insert(author, through);
        self.candidates.remove(&author);
    }

    /// Returns whether the header now waits for our vote.
    pub(crate) fn on_header(
        &mut self,
        header: &Header,
        context: &Context,
        out: &mut Effects,
    ) -> bool {
        let (author, last) = (header.author(), self.last_vote(header.author()));
        if header.round() > last.round {
            // Taking only higher rounds limits an author to one request to our workers a round.
            if let Some(waiting) = self
                .candidates
                .get(&author)
                .filter(|waiting| waiting.header.round() >= header.round())
            {
                return waiting.header == *header;
            }
            self.candidates.insert(
                author,
                Candidate {
                    header: header.clone(),
                    awaited: None,
                    lacks_room: false,
                },
            );
            self.changed.insert(author);
            return true;
        }
        if header.digest() == last.header {
            // The author restarted or lost the first copy. The record is on disk already.
            out.send(author, PrimaryMessage::Vote(self.sign(header, context)));
        } else if header.round() == last.round
            && last.header != Digest::default()
            && self.reported.insert(author, last.round) != Some(last.round)
        {
            out.report(Event::Equivocation(header.slot()));
        }
        false
    }

    /// For a header whose vote or proposal is recorded.
    pub(crate) fn sign(&mut self, header: &Header, context: &Context) -> Vote {
        let known = self
            .signed
            .get(&header.author())
            .filter(|vote| vote.header == header.digest());
        let vote = known
            .copied()
            .unwrap_or_else(|| context.membership.vote(&*context.signer, header));
        self.signed.insert(header.author(), vote);
        vote
    }

    pub(crate) fn on_dag_changed(&mut self) {
        let waiting = self
            .candidates
            .iter()
            .filter(|(_, candidate)| candidate.awaited.is_none());
        self.changed |= waiting.map(|(&author, _)| author).collect();
    }

    /// For a batch that was stored or committed.
    pub(crate) fn on_news(&mut self, batch: &BatchRef, availability: &Availability) {
        for (
            &author,
            Candidate {
                awaited,
                lacks_room,
                ..
            },
        ) in &mut self.candidates
        {
            let may_be_ready = match awaited {
                Some(awaited) => awaited.on_news(batch, availability),
                // A batch that has come as a push needs no room in the reserve.
                None => author == batch.id.author && *lacks_room,
            };
            if may_be_ready {
                self.changed.insert(author);
            }
        }
    }

    /// Asks again for what is missing: of one worker that has reconnected, or of all.
    pub(crate) fn ask_again(&self, worker: Option<WorkerId>, out: &mut Effects) {
        let waiting = self
            .candidates
            .values()
            .filter_map(|candidate| candidate.awaited.as_ref());
        waiting.for_each(|awaited| awaited.ask(worker, out));
    }

    /// Whether this is the last header of its author's that we voted for.
    pub(crate) fn has_voted_for(&self, header: &Header) -> bool {
        self.last_vote(header.author()).header == header.digest()
    }

    /// The authors for whom our last vote was in `round`.
    pub(crate) fn authors_voted_in(&self, round: Round) -> ValidatorSet {
        let votes = self.votes.iter().filter(|(_, vote)| vote.round == round);
        votes.map(|(&author, _)| author).collect()
    }

    /// Whether we have voted in this slot, or for a later header of its creator.
    pub(crate) fn has_passed(&self, slot: Slot) -> bool {
        self.last_vote(slot.creator).round >= slot.round
    }

    /// Records a vote for each header that has become ready, and returns them for signing.
    pub(crate) fn vote(
        &mut self,
        dag: &Dag,
        availability: &mut Availability,
        out: &mut Effects,
    ) -> Vec<Header> {
        let mut approved = Vec::new();
        for author in std::mem::take(&mut self.changed).iter() {
            let Some(candidate) = self.candidates.get_mut(&author) else {
                continue;
            };
            let header = candidate.header.clone();
            // A certified slot needs no vote.
            if dag.has_collected_parents(&header) || dag.is_settled(header.slot()) {
                self.candidates.remove(&author);
                continue;
            }
            if candidate.awaited.is_none()
                && dag.missing_parents(&header).is_empty()
                && dag.has_same_parents(&header)
            {
                let awaited = availability.lacking(header.unproven_batches(), header.round());
                // A header from before the upgrade knew no reserve, and the next round may wait for it.
                // Anyone can make one for round 1.
                let is_exempt =
                    header.is_old_form() && header.round() >= dag.highest_round().max(2);
                if is_exempt || availability.reserve(&awaited, dag.highest_round()) {
                    awaited.ask(None, out);
                    candidate.awaited = Some(awaited);
                } else {
                    candidate.lacks_room = true;
                }
            }
            if candidate.awaited.as_ref().is_some_and(Awaited::is_empty) {
                self.candidates.remove(&author);
                let vote = LastVote {
                    round: header.round(),
                    header: header.digest(),
                };
                self.votes.insert(author, vote);
                out.write_durably(Write::Vote { author, vote });
                approved.push(header);
            }
        }
        approved
    }
}
