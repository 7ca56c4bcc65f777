//! Misbehaviour, as a filter around an honest validator.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_blind::Keys;
use mrv_config::{ValidatorIndex, WorkerId};
use mrv_consensus::{Committer, Dag};
use mrv_crypto::{Digest, Signature};
use mrv_primary::Effects;
use mrv_toy::ToySigner;
use mrv_types::{
    Batch, BatchList, Certificate, Header, Instant, Membership, PrimaryMessage, ValidatorSet, Vote,
    Vouch, WorkerMessage,
};
use rand_chacha::ChaCha8Rng;

/// Stands between a validator and the network while its primary runs. A message that a method does
/// not pass to the [`Seat`] is dropped. The defaults change nothing.
#[expect(unused_variables, reason = "the names describe the arguments")]
pub trait Behaviour {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        seat.deliver(from, message);
    }

    /// A broadcast comes here once for each peer.
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        seat.send(to, message);
    }

    /// Only watches: the worker gets the message in any case.
    fn worker_incoming(
        &mut self,
        from: ValidatorIndex,
        message: &WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
    }

    fn worker_outgoing(
        &mut self,
        worker: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
        seat.send_as_worker(worker, to, message);
    }

    /// Gives the blind batch that our worker stores and spreads in place of a `sound` one that it has
    /// sealed. The reference stays.
    fn forge(&mut self, sound: Batch, keys: &Keys, membership: &Membership) -> Batch {
        sound
    }

    /// Sees each turn of the primary before its effects are applied.
    fn after_turn(&mut self, effects: &mut Effects, seat: &mut Seat<'_>) {}

    /// Answers [`Seat::wake_after`].
    fn wake(&mut self, seat: &mut Seat<'_>) {}
}

pub(crate) enum Move {
    Deliver(ValidatorIndex, PrimaryMessage),
    Send(ValidatorIndex, PrimaryMessage),
    SendAsWorker(WorkerId, ValidatorIndex, WorkerMessage),
    Wake,
}

/// What a [`Behaviour`] knows and can do.
pub struct Seat<'a> {
    pub me: ValidatorIndex,
    pub now: Instant,
    pub membership: &'a Membership,
    /// Our primary's.
    pub dag: &'a Dag,
    pub committer: &'a Committer,
    /// Ours, if batches are blind.
    pub keys: Option<&'a Keys>,
    pub rng: &'a mut ChaCha8Rng,
    pub(crate) moves: Vec<(Duration, Move)>,
}

impl Seat<'_> {
    pub fn peers(&self) -> ValidatorSet {
        self.membership.everyone() - ValidatorSet::only(self.me)
    }

    /// Our vote for any header.
    pub fn vote(&self, header: &Header) -> Vote {
        self.membership.vote(&ToySigner(self.me), header)
    }

    /// Our vouch for any list.
    pub fn vouch(&self, list: &BatchList) -> Vouch {
        self.membership.vouch(&ToySigner(self.me), list.digest())
    }

    /// Hands our primary a message, as if a peer had sent it.
    pub fn deliver(&mut self, from: ValidatorIndex, message: PrimaryMessage) {
        self.deliver_after(Duration::ZERO, from, message);
    }

    pub fn deliver_after(
        &mut self,
        delay: Duration,
        from: ValidatorIndex,
        message: PrimaryMessage,
    ) {
        self.moves.push((delay, Move::Deliver(from, message)));
    }

    pub fn send(&mut self, to: ValidatorIndex, message: PrimaryMessage) {
        self.send_after(Duration::ZERO, to, message);
    }

    /// Later messages may overtake this one.
    pub fn send_after(&mut self, delay: Duration, to: ValidatorIndex, message: PrimaryMessage) {
        self.moves.push((delay, Move::Send(to, message)));
    }

    /// Sends nothing if we have no such worker.
    pub fn send_as_worker(&mut self, worker: WorkerId, to: ValidatorIndex, message: WorkerMessage) {
        self.make(Move::SendAsWorker(worker, to, message));
    }

    pub(crate) fn make(&mut self, made: Move) {
        self.moves.push((Duration::ZERO, made));
    }

    pub fn wake_after(&mut self, delay: Duration) {
        self.moves
            .push((delay.max(Duration::from_micros(1)), Move::Wake));
    }
}

/// Collects the votes for headers that a behaviour has written itself, and its primary ignores.
///
/// Send the certificate to the peers, and deliver it to our primary as if from the last voter.
#[derive(Default)]
pub struct Ballots(BTreeMap<Digest, (Header, BTreeMap<ValidatorIndex, Signature>)>);

impl Ballots {
    /// Starts with our own vote. A header that is open already keeps its votes.
    pub fn open(&mut self, header: &Header, seat: &Seat<'_>) {
        self.0
            .retain(|_, (older, _)| older.round() > seat.dag.gc_round());
        let own_vote = || BTreeMap::from([(seat.me, seat.vote(header).signature)]);
        self.0
            .entry(header.digest())
            .or_insert_with(|| (header.clone(), own_vote()));
    }

    /// Returns the certificate if this vote completes one.
    pub fn on_vote(
        &mut self,
        voter: ValidatorIndex,
        vote: &Vote,
        seat: &Seat<'_>,
    ) -> Option<Certificate> {
        let (header, votes) = self.0.get_mut(&vote.header)?;
        // A behaviour sees messages before they are verified.
        if *vote != seat.membership.vote(&ToySigner(voter), header) {
            return None;
        }
        votes.insert(voter, vote.signature);
        if !seat.membership.is_quorum(votes.keys().copied().collect()) {
            return None;
        }
        let (header, votes) = self.0.remove(&vote.header)?;
        Some(Certificate::new(header, votes))
    }
}
