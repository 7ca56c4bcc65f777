//! Tells a reader when the batch that it waits for is not coming.
//!
//! The worker goes on asking its peers whatever is said here. Time alone proves nothing, since a
//! worker that catches up is slow, so the verdict rests on the peers that answer that they lack it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use mrv_config::ValidatorIndex;
use mrv_types::{BatchRef, BlindMessage, Membership, ValidatorSet, WorkerMessage};

/// How long a reader waits once every peer lacks the batch. One may be just about to store it.
const PATIENCE_WITH_ALL: Duration = Duration::from_secs(3);
/// The same, once a quorum lacks it. The others are down or faulty, or they would have sent it.
const PATIENCE_WITH_QUORUM: Duration = Duration::from_secs(30);
/// A search that no reader has renewed for this long is dropped.
const LIFETIME: Duration = Duration::from_secs(60);
/// Beyond this, a reader waits for a free place.
const MAX_SEARCHES: usize = 1024;

struct Search {
    /// It includes us.
    lacking: ValidatorSet,
    /// When `lacking` last grew.
    changed_at: Instant,
    renewed_at: Instant,
    is_reported: bool,
}

/// The batches that readers wait for. Clones share them.
#[derive(Clone)]
pub(super) struct Searches {
    me: ValidatorIndex,
    membership: Membership,
    open: Arc<Mutex<BTreeMap<BatchRef, Search>>>,
}

impl Searches {
    pub(super) fn new(me: ValidatorIndex, membership: Membership) -> Self {
        Self {
            me,
            membership,
            open: Arc::default(),
        }
    }

    /// A reader has found the batch missing. Returns why it should give up, if it should.
    pub(super) fn renew(&self, batch: BatchRef, now: Instant) -> Option<String> {
        let mut open = self.open();
        open.retain(|_, search| now < search.renewed_at + LIFETIME);
        if open.len() >= MAX_SEARCHES && !open.contains_key(&batch) {
            return None;
        }
        let search = open.entry(batch).or_insert(Search {
            lacking: ValidatorSet::only(self.me),
            changed_at: now,
            renewed_at: now,
            is_reported: false,
        });
        search.renewed_at = now;
        let (patience, who) = match search.lacking {
            all if all == self.membership.everyone() => (PATIENCE_WITH_ALL, "no peer"),
            most if self.membership.is_quorum(most) => {
                (PATIENCE_WITH_QUORUM, "no peer that answers")
            }
            _ => return None,
        };
        if now < search.changed_at + patience {
            return None;
        }
        let verdict = format!(
            "batch {} ({} transactions, {} bytes) is damaged or missing here, and {who} has it",
            batch.digest, batch.transactions, batch.bytes
        );
        if !std::mem::replace(&mut search.is_reported, true) {
            tracing::error!("Unreadable output: {verdict}");
        }
        Some(verdict)
    }

    pub(super) fn on_message(&self, peer: ValidatorIndex, message: &WorkerMessage, now: Instant) {
        match message {
            WorkerMessage::Missing(batches) => self.on_missing(peer, batches, now),
            // An envelope is of no use without its opening.
            WorkerMessage::Blind(BlindMessage::Pruned { batch, .. }) => {
                let sought = self
                    .open()
                    .keys()
                    .find(|sought| sought.digest == *batch)
                    .copied();
                self.on_missing(peer, sought.as_slice(), now);
            }
            _ => {}
        }
    }

    fn on_missing(&self, peer: ValidatorIndex, batches: &[BatchRef], now: Instant) {
        let mut open = self.open();
        for batch in batches {
            if let Some(search) = open.get_mut(batch)
                && search.lacking.insert(peer)
            {
                search.changed_at = now;
            }
        }
    }

    pub(super) fn on_found(&self, batch: &BatchRef) {
        self.open().remove(batch);
    }

    fn open(&self) -> MutexGuard<'_, BTreeMap<BatchRef, Search>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use mrv_config::Stakes;
    use mrv_types::{BatchBuilder, BatchId};

    use super::*;

    #[test]
    fn a_reader_gives_up_only_on_the_word_of_a_quorum() {
        let membership = Membership {
            stakes: Stakes::new(vec![1; 4]).unwrap(),
            workers: vec![0],
            identity: Default::default(),
            agreement: Default::default(),
            has_genesis: false,
            blind_batches: false,
        };
        let id = BatchId {
            author: 1,
            worker: 0,
            sequence: 0,
        };
        let batch = *BatchBuilder::with_capacity(0).seal(id).reference();
        let (searches, start) = (Searches::new(0, membership), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let has_given_up = |seconds| searches.renew(batch, at(seconds)).is_some();

        assert!(!has_given_up(0));
        searches.on_missing(1, &[batch], at(0));
        assert_eq!([50, 100].map(has_given_up), [false; 2]);
        searches.on_missing(2, &[batch], at(100));
        searches.on_missing(2, &[batch], at(120));
        assert_eq!([129, 130].map(has_given_up), [false, true]);
        let pruned = BlindMessage::Pruned {
            batch: batch.digest,
            oldest_block: 9,
        };
        searches.on_message(3, &WorkerMessage::Blind(pruned), at(130));
        assert_eq!([132, 133].map(has_given_up), [false, true]);
        searches.on_found(&batch);
        assert!(!has_given_up(134));
    }
}
