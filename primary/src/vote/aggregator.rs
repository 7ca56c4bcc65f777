//! Counts votes, and makes a certificate of each quorum.
//!
//! A vote goes to the header's author, who sends the certificate on: three hops a round. Where
//! those are what a round waits for, votes are *shared* with everyone, and each primary makes the
//! certificate itself after two. Authors still send theirs, so no shared vote is ever needed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use mrv_config::{Consensus, Round, Settings, ValidatorIndex};
use mrv_crypto::{Digest, Signature};
use mrv_types::{Certificate, Header, Instant, ValidatorSet, Vote};

use crate::context::Context;

/// Shared votes are n² messages a round for each primary, and are checked on one core.
const MAX_SHARING_VALIDATORS: usize = 32;
/// Shoal is chosen for its latency, and so spends more processor time on it.
const MAX_SHARING_VALIDATORS_UNDER_SHOAL: usize = 128;
/// In the larger committees, votes gather for this long for each member, and then share a batch.
const GATHERING_PER_VALIDATOR: Duration = Duration::from_micros(100);
/// A header's last votes can come after its author's next header.
const BALLOTS_PER_AUTHOR: usize = 3;

struct Ballot {
    header: Header,
    opened_at: Instant,
    voters: ValidatorSet,
    votes: Vec<(ValidatorIndex, Signature)>,
    has_quorum: bool,
    /// A closed ballot stays, so that its late votes are not taken for early ones.
    is_open: bool,
}

pub(crate) struct Aggregator {
    validators: usize,
    ballots: BTreeMap<Digest, Ballot>,
    /// Each author's ballots, oldest first.
    newest: Vec<VecDeque<(Round, Digest)>>,
    /// Each voter's votes that overtook their headers, with our round when they came. The lists
    /// are short and emptied by round, which bounds the checks that invented votes can cost.
    early: Vec<Vec<(Round, Vote)>>,
    certified: Vec<Certificate>,
    /// Whether the committee is small enough to share votes.
    is_small: bool,
    /// Without it we still count the votes that others share, or we would be a hop behind them.
    may_share: bool,
    is_network_slow: bool,
}

impl Aggregator {
    pub(crate) fn new(validators: usize, settings: &Settings) -> Self {
        let most_sharing = match settings.consensus {
            Consensus::Tusk | Consensus::Bullshark => MAX_SHARING_VALIDATORS,
            Consensus::Shoal => MAX_SHARING_VALIDATORS_UNDER_SHOAL,
        };
        Self {
            validators,
            ballots: BTreeMap::new(),
            newest: vec![VecDeque::new(); validators],
            early: vec![Vec::new(); validators],
            certified: Vec::new(),
            is_small: validators <= most_sharing,
            may_share: settings.share_votes,
            is_network_slow: false,
        }
    }

    /// Whether our votes go to everyone.
    pub(crate) fn shares_votes(&self) -> bool {
        self.may_share && self.is_small && self.is_network_slow
    }

    /// How long shared votes should wait for company. Checked one by one, they cost three times as much.
    pub(crate) fn gathering_time(&self) -> Duration {
        match self.shares_votes() && self.validators > MAX_SHARING_VALIDATORS {
            true => GATHERING_PER_VALIDATOR * self.validators as u32,
            false => Duration::ZERO,
        }
    }

    /// Whether our last header took over half of `max_header_delay` to certify.
    pub(crate) fn is_network_slow(&self) -> bool {
        self.is_network_slow
    }

    pub(crate) fn size(&self) -> usize {
        self.ballots.len() + self.early.iter().map(Vec::len).sum::<usize>()
    }

    /// Starts counting for a header, if it is its author's highest.
    pub(crate) fn open(&mut self, header: &Header, context: &Context, now: Instant) {
        let (author, digest) = (header.author(), header.digest());
        let is_counted = author == context.me || self.is_small;
        let Some(newest) = self.newest.get_mut(author as usize) else {
            return;
        };
        if !is_counted || newest.back().is_some_and(|last| last.0 >= header.round()) {
            return;
        }
        newest.push_back((header.round(), digest));
        if newest.len() > BALLOTS_PER_AUTHOR
            && let Some((_, oldest)) = newest.pop_front()
        {
            self.ballots.remove(&oldest);
        }
        let ballot = Ballot {
            header: header.clone(),
            opened_at: now,
            voters: ValidatorSet::default(),
            votes: Vec::new(),
            has_quorum: false,
            is_open: true,
        };
        self.ballots.insert(digest, ballot);
        for voter in context.membership.everyone().iter() {
            let early = &mut self.early[voter as usize];
            if let Some(place) = early.iter().position(|(_, vote)| vote.header == digest) {
                let (round, vote) = early.swap_remove(place);
                self.on_vote(voter, vote, round, context);
            }
        }
    }

    pub(crate) fn needs_vote(&self, voter: ValidatorIndex, vote: &Vote) -> bool {
        match self.ballots.get(&vote.header) {
            Some(ballot) => ballot.is_open && !ballot.has_quorum && !ballot.voters.contains(voter),
            None => self.room_for_early_votes(voter) > 0,
        }
    }

    /// Whose votes are counted for a header, if it has a ballot.
    pub(crate) fn voters(&self, header: &Digest) -> Option<ValidatorSet> {
        self.ballots.get(header).map(|ballot| ballot.voters)
    }

    /// How many more of a voter's votes may overtake their headers.
    pub(crate) fn room_for_early_votes(&self, voter: ValidatorIndex) -> usize {
        let early = self.early.get(voter as usize).filter(|_| self.is_small);
        early.map_or(0, |early| self.validators.saturating_sub(early.len()))
    }

    /// `our_round` is the highest in our DAG.
    pub(crate) fn on_vote(
        &mut self,
        voter: ValidatorIndex,
        vote: Vote,
        our_round: Round,
        context: &Context,
    ) {
        if !self.needs_vote(voter, &vote) {
            return;
        }
        let Some(ballot) = self.ballots.get_mut(&vote.header) else {
            return self.early[voter as usize].push((our_round, vote));
        };
        ballot.voters.insert(voter);
        ballot.votes.push((voter, vote.signature));
        ballot.has_quorum = context.membership.is_quorum(ballot.voters);
        if ballot.has_quorum {
            let votes = std::mem::take(&mut ballot.votes);
            self.certified
                .push(Certificate::new(ballot.header.clone(), votes));
        }
    }

    /// A validator whose own stake is a quorum needs a turn in which to certify its header.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        (!self.certified.is_empty()).then(Instant::default)
    }

    /// The next certificate that the votes have made. The caller then closes its ballot.
    pub(crate) fn take_certificate(&mut self) -> Option<Certificate> {
        self.certified.pop()
    }

    /// Stops counting for a certified header. Returns whether its ballot was open.
    pub(crate) fn close(&mut self, header: &Header, context: &Context, now: Instant) -> bool {
        let ballot = self.ballots.get_mut(&header.digest());
        let Some(ballot) = ballot.filter(|ballot| ballot.is_open) else {
            return false;
        };
        ballot.is_open = false;
        if header.author() == context.me {
            // Our own certificate takes a round trip with or without sharing, so this does not flap.
            let timer = Duration::from_millis(context.settings.max_header_delay);
            self.is_network_slow = now - ballot.opened_at > timer / 2;
        }
        true
    }

    /// An author's newest header, if it lacks a quorum, and who has voted for it.
    pub(crate) fn uncertified(&self, author: ValidatorIndex) -> Option<(&Header, ValidatorSet)> {
        let (_, digest) = self.newest.get(author as usize)?.back()?;
        let ballot = self.ballots.get(digest).filter(|ballot| ballot.is_open)?;
        Some((&ballot.header, ballot.voters))
    }

    /// A voter's votes for the headers that still lack a quorum.
    pub(crate) fn votes_of(
        &self,
        voter: ValidatorIndex,
    ) -> impl Iterator<Item = (&Header, Signature)> {
        self.ballots.values().filter_map(move |ballot| {
            let &(_, signature) = ballot.votes.iter().find(|vote| vote.0 == voter)?;
            Some((&ballot.header, signature))
        })
    }

    /// Drops the early votes whose headers have had a whole round to come.
    pub(crate) fn forget_early_votes(&mut self, our_round: Round) {
        for early in &mut self.early {
            early.retain(|&(came_in, _)| came_in + 1 >= our_round);
        }
    }
}
