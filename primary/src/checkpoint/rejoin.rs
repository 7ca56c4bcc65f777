//! Fetches the state at a checkpoint, when the peers have pruned the rounds that we need.
//!
//! Rejoining leaves a gap in our output, so it takes the word of validity stake that they have pruned,
//! and no peer that can still give us those rounds in good time. One request is open at a time, and each
//! goes to the next peer. So one that lies or stays silent costs a timeout.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_types::{Instant, PrimaryMessage, StatePiece};

use super::{Snapshot, State};
use crate::Effects;
use crate::context::Context;
use crate::pace::Pace;

/// It doubles whenever it passes, for a large state on a slow link.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(8);
/// After an answer that was of no use.
const FRUITLESS_PAUSE: Duration = Duration::from_millis(100);
/// In this time our DAG must grow twice as far as the committee's, and by [`LEAST_GAIN_ROUNDS`] more.
/// A faulty peer could otherwise keep us behind for ever, with one old round now and then.
const LAP: Duration = Duration::from_secs(10);
const LEAST_GAIN_ROUNDS: Round = 10;

#[derive(Default)]
pub(crate) struct Rejoin {
    /// The oldest round that each peer keeps, as it last said.
    oldest_rounds: BTreeMap<ValidatorIndex, Round>,
    /// The highest of those that validity stake has reached, and so an honest peer.
    pruned_round: Round,
    /// When the present one began, and the round that we needed then.
    lap: Option<(Instant, Round)>,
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
        // A faulty peer may show a checkpoint whose rounds are long gone.
        let is_recent = |snapshot: &Snapshot| {
            snapshot.gc_round(context.settings.gc_depth) + 1 >= self.pruned_round
        };
        self.fetched = Snapshot::from_bytes(piece.checkpoint, &bytes).filter(is_recent);
        self.next_request_at = now + FRUITLESS_PAUSE;
    }

    /// The snapshot that came in this turn, if we still need one, and its sender.
    pub(crate) fn take_fetched(&mut self) -> Option<(ValidatorIndex, Snapshot)> {
        let snapshot = self.fetched.take().filter(|_| self.is_due)?;
        Some((self.last_asked, snapshot))
    }

    /// `needed_round` is the one without which the DAG cannot grow. It is only asked for while
    /// validity stake has pruned anything above `gc_round`.
    pub(crate) fn request_due(
        &mut self,
        (gc_round, needed_round): (Round, impl FnOnce() -> Round),
        is_stranded: bool,
        pace: &Pace,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) {
        let needed_round = (self.pruned_round > gc_round + 1).then(needed_round);
        let Some(needed_round) = needed_round.filter(|&round| round < self.pruned_round) else {
            (self.lap, self.received) = (None, None);
            (self.is_too_slow, self.is_due, self.timeouts) = (false, false, 0);
            return;
        };
        if let Some((_, first)) = self.lap.take_if(|(began_at, _)| now - *began_at >= LAP) {
            let least = 2 * pace.rounds_in(LAP) + LEAST_GAIN_ROUNDS;
            self.is_too_slow = needed_round.saturating_sub(first) < least;
        }
        self.lap.get_or_insert((now, needed_round));
        self.is_due = is_stranded || self.is_too_slow;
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
