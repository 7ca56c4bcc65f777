//! Early proposals: a header names our newest batches before a quorum has acknowledged them.
//!
//! When a header is about to go, our workers seal and flush what they have, and the batches travel
//! beside it. Voters still wait until they hold them, so a certificate promises no less. But a header
//! cannot be replaced, so we risk this only while the round can do without it and the workers keep up.

use std::collections::BTreeSet;
use std::time::Duration;

use mrv_config::{Round, WorkerId};
use mrv_consensus::Committer;
use mrv_types::{Instant, Slot, ToWorker, ValidatorSet};

use super::OwnBatches;
use crate::Effects;
use crate::context::Context;

/// The longest that a header waits for a worker that is busy or down.
const SEAL_PATIENCE: Duration = Duration::from_millis(20);
/// Beyond this many unacknowledged bytes, batches would trail their header. It is about what one
/// connection carries in a round trip.
const MAX_EARLY_BYTES: u64 = 4 << 20;
/// Everyone waits for a leader's header, so it risks less.
const MAX_LEADERS_EARLY_BYTES: u64 = 2 << 20;
/// Acknowledgements take about a round. Older batches without them are stuck in some queue.
const MAX_UNACKNOWLEDGED_ROUNDS: Round = 2;

#[derive(Default)]
pub(crate) struct Early {
    /// The last round for which the workers were asked to seal.
    round: Round,
    unanswered: BTreeSet<WorkerId>,
    give_up_at: Instant,
}

impl Early {
    /// Whether our header for `slot` may name batches that no quorum has.
    pub(crate) fn is_allowed(
        slot: Slot,
        own_batches: &OwnBatches,
        committer: &Committer,
        context: &Context,
    ) -> bool {
        if !context.settings.proposes_early() {
            return false;
        }
        // The parents' round has only just reached its quorum, so the one before tells more.
        let is_spare = [1, 2].into_iter().any(|below| {
            let creators = committer.dag().creators(slot.round.saturating_sub(below));
            (context.membership).is_quorum(creators - ValidatorSet::only(context.me))
        });
        let most_bytes = match committer.leader(slot.round) == slot {
            true => MAX_LEADERS_EARLY_BYTES,
            false => MAX_EARLY_BYTES,
        };
        let (bytes, since) = own_batches.unacknowledged();
        is_spare
            && bytes <= most_bytes
            && since.is_none_or(|since| slot.round <= since + MAX_UNACKNOWLEDGED_ROUNDS)
    }

    /// Asks the workers to seal, once a round. Returns when the header stops waiting for them.
    pub(crate) fn sealed_at(
        &mut self,
        round: Round,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> Instant {
        if round > self.round {
            (self.round, self.give_up_at) = (round, now + SEAL_PATIENCE);
            self.unanswered = context.membership.workers.iter().copied().collect();
            for &worker in &self.unanswered {
                out.tell_worker(worker, ToWorker::Seal(round));
            }
        }
        match self.unanswered.is_empty() {
            true => Instant::default(),
            false => self.give_up_at,
        }
    }

    pub(crate) fn on_flushed(&mut self, worker: WorkerId, round: Round) {
        if round == self.round {
            self.unanswered.remove(&worker);
        }
    }
}
