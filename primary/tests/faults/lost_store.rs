//! Starting from a lost store, on the operator's word.

use mrv_config::Settings;
use mrv_primary::{Action, Event, MemoryStorage, Primary, Setup};
use mrv_toy::NOTHING_FORGOTTEN;
use mrv_types::{Header, Instant, PrimaryMessage};

use crate::harness::*;

fn highest(header: Header) -> PrimaryMessage {
    PrimaryMessage::Highest(Some(mrv_toy::certify(&membership(), header)))
}

#[test]
fn it_signs_nothing_until_ten_rounds_above_the_highest_answer_of_a_quorum_without_itself() {
    let mut harness = Harness::recover(Settings::default(), MemoryStorage::default(), true);
    (1..4).for_each(|peer| drop(harness.receive(peer, NOTHING_FORGOTTEN)));
    harness.advance_to(5);
    // Its old votes raise no alarm, and the flag need not be given again.
    let old = mrv_toy::certify(&membership(), harness.header(6, 1, &[]));
    harness.receive(1, PrimaryMessage::Certificate(old));
    let mut harness = harness.restart();
    for _ in 0..2 {
        harness.receive(1, highest(harness.header(6, 1, &[])));
        harness.receive(2, PrimaryMessage::Highest(None));
    }
    assert!(!harness.gets_vote(&harness.header(6, 2, &[])));
    assert_eq!(proposal(&harness.wait(10_000)), None);
    assert_eq!(
        sent(&harness.receive(3, PrimaryMessage::FetchHighest)).count(),
        0
    );

    let actions = harness.receive(3, highest(harness.header(5, 3, &[])));
    let is_report = |action: &Action| matches!(action, Action::Report(Event::SilentThrough(16)));
    assert!(actions.iter().any(is_report));
    for is_restarted in [false, true] {
        if is_restarted {
            harness = harness.restart();
        }
        assert_eq!(proposal(&harness.advance_to(15)), None);
        assert!(!harness.gets_vote(&harness.header(16, 1, &[])));
        assert_eq!(proposal(&harness.wait(10_000)), None);
    }
    assert_eq!(
        proposal(&harness.advance_to(16)).map(|ours| ours.round()),
        Some(17)
    );
    assert!(harness.gets_vote(&harness.header(17, 1, &[])));
}

#[test]
fn a_store_with_votes_takes_the_flag_only_once_it_has_met_an_unknown_vote() {
    let mut harness = Harness::new();
    assert!(harness.gets_vote(&harness.header(1, 1, &[])));
    assert!(proposal(&harness.wait(1000)).is_some());
    let flagged = Setup {
        has_lost_store: true,
        ..setup(membership(), Settings::default())
    };
    let refusal = Primary::recover(flagged, &harness.storage, Instant::default()).err();
    assert!(refusal.is_some_and(|refusal| refusal.0.contains("Leave the flag out")));

    let unknown = mrv_toy::certify(&membership(), harness.header(1, 2, &[]));
    harness.receive(2, PrimaryMessage::Certificate(unknown));
    assert!(harness.primary.status().has_unknown_vote);
    let mut harness = Harness::recover(Settings::default(), harness.storage, true);
    let is_signed = |message: &PrimaryMessage| {
        matches!(message, PrimaryMessage::Header(_) | PrimaryMessage::Vote(_))
    };
    for peer in 1..4 {
        harness.receive(peer, NOTHING_FORGOTTEN);
        let actions = harness.turn(|primary, now, out| primary.on_connected(peer, now, out));
        assert!(!sent(&actions).any(is_signed));
    }
    assert!(!sent(&harness.wait(10_000)).any(is_signed));
    (1..4).for_each(|peer| drop(harness.receive(peer, highest(harness.header(1, 2, &[])))));
    let mut harness = harness.restart();
    harness.advance_to(11);
    assert!(harness.gets_vote(&harness.header(12, 1, &[])));
}

#[test]
fn an_answer_without_a_quorums_votes_is_refused() {
    let mut forged = mrv_toy::certify(&membership(), Harness::new().header(1_000_000, 1, &[]));
    forged.signatures = vec![forged.signatures[1]; 4].into();
    let verdict =
        mrv_toy::verifier(0, &membership()).verify(1, PrimaryMessage::Highest(Some(forged)));
    assert_eq!(verdict.unwrap_err().0, "a certificate with a bad signature");
}
