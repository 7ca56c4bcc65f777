//! The batches that our workers have lately said they hold, so that most votes need no request.

use std::collections::BTreeMap;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_types::BatchRef;

/// A batch kept for round r also serves rounds up to r plus this, because workers are told a
/// horizon that is this much older than the primary's own.
pub(crate) const SLACK_ROUNDS: Round = 32;

/// When an author has this many recent entries, its earlier ones go. That only costs a request.
const GENERATION_SIZE: usize = 2048;

#[derive(Default)]
pub(crate) struct Holdings {
    /// Each batch with the round for which it is kept: the recent ones, then the earlier.
    by_author: BTreeMap<ValidatorIndex, [BTreeMap<BatchRef, Round>; 2]>,
}

impl Holdings {
    pub fn insert(&mut self, batch: BatchRef, round: Round) {
        let [recent, earlier] = self.by_author.entry(batch.id.author).or_default();
        if recent.len() >= GENERATION_SIZE {
            *earlier = std::mem::take(recent);
        }
        let kept_for = recent.entry(batch).or_default();
        *kept_for = round.max(*kept_for);
    }

    /// Whether the batch will be held for as long as anything of `round` is.
    pub fn covers(&self, batch: &BatchRef, round: Round) -> bool {
        let generations = self.by_author.get(&batch.id.author).into_iter().flatten();
        generations
            .filter_map(|held| held.get(batch))
            .any(|kept_for| kept_for.saturating_add(SLACK_ROUNDS) >= round)
    }

    pub fn forget(&mut self, batch: &BatchRef) {
        for held in self
            .by_author
            .get_mut(&batch.id.author)
            .into_iter()
            .flatten()
        {
            held.remove(batch);
        }
    }

    /// A restarted worker may have lost what it had not flushed.
    pub fn forget_worker(&mut self, worker: WorkerId) {
        for held in self.by_author.values_mut().flatten() {
            held.retain(|batch, _| batch.id.worker != worker);
        }
    }

    pub fn size(&self) -> usize {
        self.by_author.values().flatten().map(BTreeMap::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use mrv_crypto::Digest;
    use mrv_types::BatchId;

    use super::*;

    #[test]
    fn stale_entries_of_one_worker_do_not_push_out_a_new_one_of_another() {
        let batch = |worker, sequence| BatchRef {
            id: BatchId {
                author: 1,
                worker,
                sequence,
            },
            transactions: 1,
            bytes: 1,
            digest: Digest::default(),
        };
        let mut holdings = Holdings::default();
        for sequence in 0..10_000 {
            holdings.insert(batch(1, sequence), 5);
            holdings.insert(batch(0, sequence), 5);
            assert!(holdings.covers(&batch(0, sequence), 5));
            holdings.forget(&batch(0, sequence));
        }
        assert!(holdings.size() <= 2 * GENERATION_SIZE);
    }
}
