//! The certificates above the garbage-collection round.

use std::collections::BTreeMap;

use mrv_config::{Round, ValidatorIndex};
use mrv_crypto::{Digest, Domain};
use mrv_types::{Certificate, CommittedVertex, Header, RoundSlots, Slot, ValidatorSet};

#[derive(Debug, Default)]
struct Level {
    present: ValidatorSet,
    /// A flag per vertex: an author's earlier certificate can commit after its later one.
    committed: ValidatorSet,
    certificates: BTreeMap<ValidatorIndex, Certificate>,
}

/// A certificate enters after its parents. Those at or below `gc_round` count as present.
#[derive(Debug, Default)]
pub struct Dag {
    levels: BTreeMap<Round, Level>,
    /// The vertices that a checkpoint shows to be committed, whether or not they are here yet.
    inherited: BTreeMap<Round, ValidatorSet>,
    gc_round: Round,
}

impl Dag {
    /// No certificate at or below this round can still be committed.
    pub fn gc_round(&self) -> Round {
        self.gc_round
    }

    pub fn highest_round(&self) -> Round {
        self.levels
            .last_key_value()
            .map_or(self.gc_round, |(&round, _)| round)
    }

    /// The number of certificates held.
    pub fn size(&self) -> usize {
        self.levels
            .values()
            .map(|level| level.certificates.len())
            .sum()
    }

    pub fn creators(&self, round: Round) -> ValidatorSet {
        self.levels
            .get(&round)
            .map(|level| level.present)
            .unwrap_or_default()
    }

    pub fn get(&self, slot: Slot) -> Option<&Certificate> {
        self.levels
            .get(&slot.round)?
            .certificates
            .get(&slot.creator)
    }

    pub fn round(&self, round: Round) -> impl Iterator<Item = &Certificate> {
        self.levels
            .get(&round)
            .into_iter()
            .flat_map(|level| level.certificates.values())
    }

    /// Whether the slot's certificate is here, or too old to matter.
    pub fn is_settled(&self, slot: Slot) -> bool {
        slot.round <= self.gc_round || self.creators(slot.round).contains(slot.creator)
    }

    pub fn missing_parents(&self, header: &Header) -> ValidatorSet {
        match header.round().saturating_sub(1) {
            round if round <= self.gc_round => ValidatorSet::default(),
            round => header.parents() - self.creators(round),
        }
    }

    /// If so, they can no longer be checked.
    pub fn has_collected_parents(&self, header: &Header) -> bool {
        self.gc_round > 0 && header.round() <= self.gc_round + 1
    }

    /// What a header holds to link to these creators' certificates in `round`.
    pub fn link_to(&self, round: Round, creators: ValidatorSet) -> (ValidatorSet, Digest) {
        let digests: Vec<_> = self
            .headers(round, creators)
            .map(|header| header.digest().0)
            .collect();
        (
            creators,
            Digest::of(Domain::Parents, digests.as_flattened()),
        )
    }

    /// For a header with no [missing parents](Self::missing_parents): whether those here are the ones
    /// that it means. If not, it is from another history. Garbage-collected ones cannot be checked.
    pub fn has_same_parents(&self, header: &Header) -> bool {
        let round = header.round().saturating_sub(1);
        match header.parents_digest() {
            _ if self.has_collected_parents(header) => true,
            Some(digest) => digest == self.link_to(round, header.parents()).1,
            None => self
                .headers(round, header.parents())
                .all(Header::is_old_form),
        }
    }

    /// The creators in the next round whose certificates link to `slot`.
    pub fn children(&self, slot: Slot) -> ValidatorSet {
        let next = self
            .round(slot.round + 1)
            .map(|certificate| &certificate.header);
        next.filter(|header| header.parents().contains(slot.creator))
            .map(Header::author)
            .collect()
    }

    /// The parents of these creators' certificates in `round`, taken together.
    pub fn parents_of(&self, round: Round, creators: ValidatorSet) -> ValidatorSet {
        self.headers(round, creators)
            .fold(ValidatorSet::default(), |all, header| {
                all | header.parents()
            })
    }

    /// The certificates that no commit has taken, lowest round first.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Certificate> {
        self.levels.values().flat_map(|level| {
            (level.present - level.committed)
                .iter()
                .filter_map(|creator| level.certificates.get(&creator))
        })
    }

    /// The validators with a committed vertex above both `round` and the garbage-collection round.
    pub(crate) fn committed_creators_above(&self, round: Round) -> ValidatorSet {
        let committed = self.committed_above(round);
        committed.fold(ValidatorSet::default(), |all, slots| all | slots.creators)
    }

    /// Lowest round first.
    pub(crate) fn committed_above(&self, round: Round) -> impl Iterator<Item = RoundSlots> {
        let slots = |round| {
            let level = self.levels.get(&round);
            let here = level.map(|level| level.committed).unwrap_or_default();
            RoundSlots {
                round,
                creators: here | self.inherited_in(round),
            }
        };
        let inherited = self.inherited.keys().next_back().copied();
        let highest = self.highest_round().max(inherited.unwrap_or(0));
        (round.max(self.gc_round) + 1..=highest)
            .map(slots)
            .filter(|slots| !slots.creators.is_empty())
    }

    /// For an empty DAG.
    pub(crate) fn inherit(&mut self, committed: &[RoundSlots]) {
        let rounds = committed.iter().map(|slots| (slots.round, slots.creators));
        self.inherited = rounds.collect();
    }

    fn inherited_in(&self, round: Round) -> ValidatorSet {
        self.inherited.get(&round).copied().unwrap_or_default()
    }

    fn headers(&self, round: Round, creators: ValidatorSet) -> impl Iterator<Item = &Header> {
        let headers = self.round(round).map(|certificate| &certificate.header);
        headers.filter(move |header| creators.contains(header.author()))
    }

    pub(crate) fn insert(&mut self, certificate: Certificate) {
        let Slot { round, creator } = certificate.slot();
        let inherited = self.inherited_in(round);
        let level = self.levels.entry(round).or_default();
        level.committed |= inherited;
        level.present.insert(creator);
        level.certificates.insert(creator, certificate);
    }

    pub(crate) fn mark_committed(&mut self, slot: Slot) {
        if let Some(level) = self.levels.get_mut(&slot.round) {
            level.committed.insert(slot.creator);
        }
    }

    /// Commits the leader and its uncommitted ancestors, and returns them in Tusk's order: depth
    /// first from the leader, stably sorted by round.
    pub(crate) fn take_history(&mut self, leader: Slot) -> Vec<(CommittedVertex, Header)> {
        let mut history = Vec::new();
        let mut path = vec![(leader.round, ValidatorSet::only(leader.creator))];
        while let Some(&(round, candidates)) = path.last() {
            let next = self.levels.get_mut(&round).and_then(|level| {
                let creator = ((candidates & level.present) - level.committed)
                    .iter()
                    .next()?;
                level.committed.insert(creator);
                level.certificates.get(&creator)
            });
            match next.map(|certificate| certificate.header.clone()) {
                Some(header) => {
                    path.push((round - 1, header.parents()));
                    history.push((
                        CommittedVertex {
                            slot: header.slot(),
                            parents: header.parents(),
                        },
                        header,
                    ));
                }
                None => drop(path.pop()),
            }
        }
        history.sort_by_key(|(vertex, _)| vertex.slot.round);
        history
    }

    pub(crate) fn collect_garbage(&mut self, gc_round: Round) {
        self.gc_round = gc_round;
        self.levels = self.levels.split_off(&(gc_round + 1));
        self.inherited = self.inherited.split_off(&(gc_round + 1));
    }
}
