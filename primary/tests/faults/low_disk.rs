//! Pruning early, while a disk is nearly full.

use mrv_config::Settings;
use mrv_primary::MemoryStorage;
use mrv_types::ToPrimary;

use crate::harness::*;

#[test]
fn history_goes_an_eighth_a_second_without_new_rounds_and_never_within_gc_depth() {
    let settings = Settings {
        checkpoints: false,
        ..Settings::default()
    };
    let mut harness = Harness::start(settings, MemoryStorage::default());
    harness.advance_to(400);
    let mut report_after = |delay_ms| {
        harness.wait(delay_ms);
        harness.hear_worker(ToPrimary::DiskLow);
        let status = harness.primary.status();
        (status.frontier, status.resume_point.horizon.round)
    };
    let (frontier, first) = report_after(0);
    assert_eq!(first, frontier.div_ceil(8));
    assert_eq!(report_after(999).1, first);
    assert!(report_after(1).1 > first);
    let last = (0..30).map(|_| report_after(1000).1).last();
    assert!(last.is_some_and(|last| (frontier - 60..=frontier - 50).contains(&last)));
    let mut harness = harness.restart();
    harness.advance_to(410);
    assert_eq!(
        Some(harness.primary.status().resume_point.horizon.round),
        last
    );
    assert!(harness.primary.status().frontier > frontier);
}
