//! The batches that our workers have lately said they hold, so that most votes need no request.

use std::collections::BTreeMap;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_types::BatchRef;

/// A batch kept for round r also serves rounds up to r plus this, because workers are told a
/// horizon that is this much older than the primary's own.
pub(crate) const SLACK_ROUNDS: Round = 32;

/// Beyond this the author's oldest entry goes. A forgotten batch only costs a request.
const MAX_PER_AUTHOR: usize = 4096;

#[derive(Default)]
pub(crate) struct Holdings {
    /// Each batch with the round for which it is kept.
    by_author: BTreeMap<ValidatorIndex, BTreeMap<BatchRef, Round>>,
}

impl Holdings {
    pub fn insert(&mut self, batch: BatchRef, round: Round) {
        let held = self.by_author.entry(batch.id.author).or_default();
        let kept_for = held.entry(batch).or_default();
        *kept_for = round.max(*kept_for);
        if held.len() > MAX_PER_AUTHOR {
            held.pop_first();
        }
    }

    /// Whether the batch will be held for as long as anything of `round` is.
    pub fn covers(&self, batch: &BatchRef, round: Round) -> bool {
        let kept_for = self
            .by_author
            .get(&batch.id.author)
            .and_then(|held| held.get(batch));
        kept_for.is_some_and(|kept_for| kept_for.saturating_add(SLACK_ROUNDS) >= round)
    }

    pub fn forget(&mut self, batch: &BatchRef) {
        if let Some(held) = self.by_author.get_mut(&batch.id.author) {
            held.remove(batch);
        }
    }

    /// A restarted worker may have lost what it had not flushed.
    pub fn forget_worker(&mut self, worker: WorkerId) {
        self.by_author
            .values_mut()
            .for_each(|held| held.retain(|batch, _| batch.id.worker != worker));
    }

    pub fn size(&self) -> usize {
        self.by_author.values().map(BTreeMap::len).sum()
    }
}
