//! The batches that our workers have lately said they hold, so that most votes need no request.

use std::collections::BTreeMap;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_types::BatchRef;

/// Workers prune some rounds later than their primary does: the *slack*. So a batch that was stored
/// for round r is good for a header up to that much later, without another request to the worker.
const MAX_SLACK_ROUNDS: Round = 32;
/// Vouches reach 30 s ahead, which is fewer rounds than this with the default timers.
const PROMISED_ROUNDS: Round = 1024;

/// Each author has two generations of entries. When the newer has this many, the older is dropped.
/// Forgetting a batch only costs a request to the worker.
const GENERATION_SIZE: usize = 2048;

pub(crate) struct StoredBatches {
    slack: Round,
    /// Earlier releases always counted on the most slack, so what the store may have promised keeps it.
    promised_below: Round,
    /// Each batch with the round for which it is kept: the recent ones, then the earlier.
    by_author: BTreeMap<ValidatorIndex, [BTreeMap<BatchRef, Round>; 2]>,
}

impl StoredBatches {
    /// The slack shrinks with `gc_depth`, or it would be most of a short history. Unlike
    /// `retain_rounds`, that never changes for a store. `round` is the highest in the recovered DAG.
    pub(crate) fn new(gc_depth: Round, round: Round) -> Self {
        Self {
            slack: (gc_depth - gc_depth / 3).min(MAX_SLACK_ROUNDS),
            promised_below: if round > 0 {
                round + PROMISED_ROUNDS
            } else {
                0
            },
            by_author: BTreeMap::new(),
        }
    }

    /// The round below which workers may prune, once their primary has pruned below `horizon`.
    pub(crate) fn workers_horizon(&self, horizon: Round) -> Round {
        horizon.saturating_sub(match horizon < self.promised_below {
            true => MAX_SLACK_ROUNDS,
            false => self.slack,
        })
    }

    pub(crate) fn insert(&mut self, batch: BatchRef, round: Round) {
        let [recent, earlier] = self.by_author.entry(batch.id.author).or_default();
        if recent.len() >= GENERATION_SIZE {
            *earlier = std::mem::take(recent);
        }
        let kept_for = recent.entry(batch).or_default();
        *kept_for = round.max(*kept_for);
    }

    /// Whether our worker holds the batch, and will not prune it before the certificates of `round`.
    pub(crate) fn is_kept_for(&self, batch: &BatchRef, round: Round) -> bool {
        let generations = self.by_author.get(&batch.id.author).into_iter().flatten();
        generations
            .filter_map(|held| held.get(batch))
            .any(|kept_for| kept_for.saturating_add(self.slack) >= round)
    }

    pub(crate) fn forget(&mut self, batch: &BatchRef) {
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
    pub(crate) fn forget_worker(&mut self, worker: WorkerId) {
        for held in self.by_author.values_mut().flatten() {
            held.retain(|batch, _| batch.id.worker != worker);
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.by_author.values().flatten().map(BTreeMap::len).sum()
    }
}

#[cfg(test)]
mod tests {
    use mrv_crypto::Digest;
    use mrv_types::BatchId;

    use super::*;

    fn batch(worker: WorkerId, sequence: u64) -> BatchRef {
        BatchRef {
            id: BatchId {
                author: 1,
                worker,
                sequence,
            },
            transactions: 1,
            bytes: 1,
            digest: Digest::default(),
        }
    }

    #[test]
    fn a_batch_counts_as_kept_for_exactly_the_rounds_that_its_worker_keeps_it() {
        for (gc_depth, slack) in [(2, 2), (10, 7), (50, 32), (Round::MAX, 32)] {
            let mut stored_batches = StoredBatches::new(gc_depth, 0);
            stored_batches.insert(batch(0, 0), 100);
            assert!(stored_batches.is_kept_for(&batch(0, 0), 100 + slack));
            assert!(!stored_batches.is_kept_for(&batch(0, 0), 101 + slack));
            assert_eq!(stored_batches.workers_horizon(100 + slack), 100);
        }
    }

    #[test]
    fn what_was_promised_before_a_start_keeps_the_most_slack() {
        let stored_batches = StoredBatches::new(10, 1000);
        assert_eq!(stored_batches.workers_horizon(2000), 2000 - 32);
        assert_eq!(stored_batches.workers_horizon(2100), 2100 - 7);
    }

    #[test]
    fn stale_entries_of_one_worker_do_not_push_out_a_new_one_of_another() {
        let mut stored_batches = StoredBatches::new(50, 0);
        for sequence in 0..10_000 {
            stored_batches.insert(batch(1, sequence), 5);
            stored_batches.insert(batch(0, sequence), 5);
            assert!(stored_batches.is_kept_for(&batch(0, sequence), 5));
            stored_batches.forget(&batch(0, sequence));
        }
        assert!(stored_batches.size() <= 2 * GENERATION_SIZE);
    }
}
