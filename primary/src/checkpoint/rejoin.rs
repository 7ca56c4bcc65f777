//! Fetches the state at a checkpoint, when the peers have pruned the rounds that we need.
//!
//! Rejoining leaves a gap in our output, so it takes the word of validity stake that they have pruned,
//! and no peer that can still give us those rounds in good time. One request is open at a time, and each
//! goes to the next peer. So one that lies or stays silent costs a timeout.
//!
//! An old snapshot is taken too, and then the next peer is asked if its rounds are gone. A faulty peer
//! can keep an honest one from newer checkpoints, and that one's may be the only snapshot open to us.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_consensus::Dag;
use mrv_types::{Instant, PrimaryMessage, StatePiece};

use super::{Snapshot, State};
use crate::Effects;
use crate::context::Context;
use crate::sync::CertificateWaiter;

/// It doubles whenever it passes, for a large state on a slow link.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(8);
/// After an answer that was of no use.
const FRUITLESS_PAUSE: Duration = Duration::from_millis(100);
const LAP: Duration = Duration::from_secs(10);
const LEAST_GAIN_ROUNDS: Round = 10;

/// A span of time in which we must gain on the committee. A faulty peer could otherwise keep us behind
/// for ever, with one old round now and then.
struct Lap {
    began_at: Instant,
    our_round: Round,
    /// 0 if no headers had come yet.
    committee_round: Round,
}

impl Lap {
    /// Twice as far as the committee has gone, and an eighth of the pruned rounds. Without the latter, a
    /// committee that stands still for lack of us could be kept waiting for longer than we were away.
    fn least_gain(&self, committee_round: Round, pruned_round: Round) -> Round {
        let advance = match self.committee_round {
            0 => 0,
            first => committee_round - first,
        };
        2 * advance + pruned_round.saturating_sub(self.our_round) / 8 + LEAST_GAIN_ROUNDS
    }
}

#[derive(Default)]
pub(crate) struct Rejoin {
    /// The oldest round that each peer keeps, as it last said.
    oldest_rounds: BTreeMap<ValidatorIndex, Round>,
    /// The highest of those that validity stake has reached, and so an honest peer.
    pruned_round: Round,
    lap: Option<Lap>,
    is_too_slow: bool,
    is_due: bool,
    last_asked: ValidatorIndex,
    /// What has come of its answer, while the request is open.
    received: Option<Vec<u8>>,
    next_request_at: Instant,
    timeouts: u32,
    fetched: Option<Snapshot>,
}

impl Rejoin {
    pub(crate) fn new(me: ValidatorIndex) -> Self {
        Self {
            last_asked: me,
            ..Self::default()
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.is_due.then_some(self.next_request_at)
    }

    pub(crate) fn on_horizon(
        &mut self,
        peer: ValidatorIndex,
        oldest_round: Round,
        context: &Context,
    ) {
        if self.oldest_rounds.insert(peer, oldest_round) != Some(oldest_round) {
            let stakes = &context.membership.stakes;
            let reached = stakes.reached_by(stakes.validity(), &self.oldest_rounds);
            self.pruned_round = reached.unwrap_or(0);
        }
    }

    pub(crate) fn awaits(&self, peer: ValidatorIndex) -> bool {
        self.received.is_some() && peer == self.last_asked
    }

    /// For a piece from the peer that it [awaits](Self::awaits).
    pub(crate) fn on_piece(&mut self, piece: StatePiece, context: &Context, now: Instant) {
        let mut bytes = self.received.take().unwrap_or_default();
        bytes.extend(piece.bytes);
        if !piece.is_last && bytes.len() < State::max_bytes(context) {
            self.received = Some(bytes);
            return;
        }
        self.fetched = Snapshot::from_bytes(piece.checkpoint, &bytes);
        self.next_request_at = now + FRUITLESS_PAUSE;
    }

    /// The snapshot that came in this turn, if we still need one, and its sender.
    pub(crate) fn take_fetched(&mut self) -> Option<(ValidatorIndex, Snapshot)> {
        let snapshot = self.fetched.take().filter(|_| self.is_due)?;
        Some((self.last_asked, snapshot))
    }

    /// For a rejoin too. That keeps the timeout and the rotation, since its snapshot may be an old one.
    pub(crate) fn stop_asking(&mut self) {
        (self.lap, self.received) = (None, None);
        (self.is_too_slow, self.is_due) = (false, false);
    }

    pub(crate) fn request_due(
        &mut self,
        (dag, waiter): (&Dag, &CertificateWaiter),
        is_stranded: bool,
        committee_round: Round,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) {
        let our_round = dag.highest_round();
        let is_pruned =
            self.pruned_round > dag.gc_round() + 1 && waiter.needed_round(dag) < self.pruned_round;
        if let Some(lap) = self.lap.take_if(|lap| now - lap.began_at >= LAP) {
            let least = lap.least_gain(committee_round, self.pruned_round);
            self.is_too_slow = our_round.saturating_sub(lap.our_round) < least;
        }
        // Laps go on through the older half of the kept rounds, since a faulty peer can hold us just
        // at the others' horizon. Beyond that, a slow catching up is no reason to leave a gap.
        let is_near_horizon = our_round < self.pruned_round.midpoint(committee_round);
        if !(is_pruned || is_near_horizon && (self.lap.is_some() || self.is_too_slow)) {
            self.timeouts = 0;
            return self.stop_asking();
        }
        self.lap.get_or_insert(Lap {
            began_at: now,
            our_round,
            committee_round,
        });
        self.is_due = (is_pruned && is_stranded) || self.is_too_slow;
        if self.is_due && now >= self.next_request_at {
            self.timeouts += u32::from(self.received.take().is_some());
            self.next_request_at =
                now + MAX_TIMEOUT.min(FIRST_TIMEOUT * (1 << self.timeouts.min(8)));
            if let Some(peer) = context.connected.rotation(self.last_asked).next() {
                (self.last_asked, self.received) = (peer, Some(Vec::new()));
                out.send(peer, PrimaryMessage::FetchState);
            }
        }
    }
}
