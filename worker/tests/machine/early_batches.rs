//! A primary's request to seal, which it makes before an early proposal.

use mrv_config::Settings;
use mrv_types::{ToPrimary, ToWorker};
use mrv_worker::MemoryStorage;

use crate::harness::Harness;

#[test]
fn a_worker_whose_store_flushes_no_batches_never_says_that_they_are_flushed() {
    for (sync_batches, is_early) in [(false, false), (false, true), (true, false)] {
        let settings = Settings {
            sync_batches,
            propose_early: Some(is_early),
            ..Settings::default()
        };
        let mut harness = Harness::under(settings, MemoryStorage::default(), 0, None);
        let said = harness.hear_primary(ToWorker::Seal(1)).to_primary;
        let is_answer = |message| matches!(message, ToPrimary::Flushed { round: 1, .. });
        assert_eq!(said.into_iter().any(is_answer), sync_batches || is_early);
    }
}
