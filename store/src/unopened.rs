//! Keeps each blind batch in memory until it is first read, which is mostly to open it.
//!
//! That comes about a second after its write. Reading it from its file would take a tenth of a busy validator's time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mrv_types::{Batch, BatchRef};

/// A batch that does not fit is only read from its file, so a peer that fills this costs us no more than that.
const MAX_BYTES: u64 = 128 << 20;
/// An older batch may never be output. Those are dropped this often.
const LIFETIME: Duration = Duration::from_secs(5);
/// A smaller one is cheap to read, and this bounds their number.
const MIN_BATCH_BYTES: u64 = 16 << 10;

#[derive(Default)]
pub(crate) struct Unopened {
    batches: BTreeMap<BatchRef, (Batch, Instant)>,
    bytes: u64,
    swept_at: Option<Instant>,
}

impl Unopened {
    pub(crate) fn add(&mut self, batch: Batch, now: Instant) {
        let reference = *batch.reference();
        let bytes = reference.frame_bytes();
        self.take(&reference);
        if self.swept_at.is_none_or(|last| now - last >= LIFETIME) {
            self.swept_at = Some(now);
            self.drop_expired(now);
        }
        if bytes >= MIN_BATCH_BYTES && self.bytes + bytes <= MAX_BYTES {
            self.bytes += bytes;
            self.batches.insert(reference, (batch, now));
        }
    }

    /// It keeps no clone, so the batch can be decrypted in place.
    pub(crate) fn take(&mut self, batch: &BatchRef) -> Option<Batch> {
        let (body, _) = self.batches.remove(batch)?;
        self.bytes -= batch.frame_bytes();
        Some(body)
    }

    fn drop_expired(&mut self, now: Instant) {
        let is_expired = |_: &_, (_, added_at): &mut (_, Instant)| now - *added_at > LIFETIME;
        for (batch, _) in self.batches.extract_if(.., is_expired) {
            self.bytes -= batch.frame_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use mrv_types::{BatchBuilder, BatchId};

    use super::*;

    #[test]
    fn it_holds_what_fits_until_it_is_read_or_old() {
        let batch = |sequence| {
            let id = BatchId {
                author: 0,
                worker: 0,
                sequence,
            };
            BatchBuilder::from_iter([&vec![0; 15 << 20][..]]).seal(id)
        };
        let batches: Vec<_> = (0..10).map(batch).collect();
        let (mut unopened, start) = (Unopened::default(), Instant::now());
        for batch in [&batches[0]].into_iter().chain(&batches) {
            unopened.add(batch.clone(), start);
        }
        let mut take = |place: usize| unopened.take(batches[place].reference()).is_some();
        assert_eq!([8, 7, 7].map(&mut take), [false, true, false]);

        for batch in &batches[8..] {
            unopened.add(batch.clone(), start + 2 * LIFETIME);
        }
        let mut take = |place: usize| unopened.take(batches[place].reference()).is_some();
        assert_eq!([0, 8, 9].map(&mut take), [false, true, true]);
        assert_eq!(unopened.bytes, 0);
    }
}
