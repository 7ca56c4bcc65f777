//! Finds the round through which a key must stay silent, once the record of what it signed is lost.
//!
//! The key signed in round r only with a certificate of round r - 1 in hand. That one's voters are a
//! quorum, and each had certificates of round r - 2 on disk. So any quorum of other validators has an
//! honest one that has reached round r - 2. Each answer is a certificate, so no liar can raise the round.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_types::{Instant, PrimaryMessage, ValidatorSet};

use crate::Effects;
use crate::context::Context;

/// Two would do.
const SPARE_ROUNDS: Round = 10;
const REPEAT_INTERVAL: Duration = Duration::from_millis(500);

/// Answers are kept in memory only, so all are from after the old process was gone.
#[derive(Default)]
pub(crate) struct LostStore {
    highest_rounds: BTreeMap<ValidatorIndex, Round>,
    ask_at: Instant,
}

impl LostStore {
    pub(crate) fn deadline(&self) -> Instant {
        self.ask_at
    }

    pub(crate) fn awaits(&self, peer: ValidatorIndex) -> bool {
        !self.highest_rounds.contains_key(&peer)
    }

    pub(crate) fn on_answer(&mut self, peer: ValidatorIndex, highest_round: Round) {
        self.highest_rounds.insert(peer, highest_round);
    }

    /// Returns the round, once a quorum has answered.
    pub(crate) fn end_turn(
        &mut self,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> Option<Round> {
        let answered: ValidatorSet = self.highest_rounds.keys().copied().collect();
        if context.membership.is_quorum(answered) {
            return Some(self.highest_rounds.values().max()? + SPARE_ROUNDS);
        }
        if now >= self.ask_at {
            self.ask_at = now + REPEAT_INTERVAL;
            for peer in (context.connected - answered).iter() {
                out.send(peer, PrimaryMessage::FetchHighest);
            }
        }
        None
    }
}
