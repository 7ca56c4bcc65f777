//! The corners where a limit, a restart or garbage collection could turn against an honest validator.

use mrv_config::Settings;
use mrv_toy::ToySigner;
use mrv_types::{Header, OldGrant, PrimaryMessage, Signer, Slot, ToPrimary};

use crate::harness::*;

#[test]
fn an_old_form_header_on_collected_parents_is_not_checked_for_free() {
    let (mut harness, mut checked) = (Harness::new(), 0);
    let grants: Vec<_> = (0..1024)
        .map(|sequence| {
            let batch = batch(3, sequence, 1);
            OldGrant {
                batch,
                signature: ToySigner(3).sign(&membership().old_grant_message(&batch, 3)),
            }
        })
        .collect();
    // Validators 0 to 2 make the DAG, all in one instant. Validator 3 leaves its slots open.
    for round in 1..=200 {
        for creator in 0..3 {
            let parents = harness.primary.dag().link_to(round - 1, (0..3).collect());
            let header = Header::new(Slot { round, creator }, parents, Vec::new(), Vec::new());
            harness.receive(1, certificate(header));
        }
        let slot = Slot {
            round: harness.primary.dag().gc_round() + 1,
            creator: 3,
        };
        let header = Header::in_old_form(slot, (0..3).collect(), grants.clone(), Vec::new());
        if slot.round > 1
            && harness
                .primary
                .admit(3, &PrimaryMessage::Header(header), harness.now)
        {
            checked += 1024;
        }
    }
    assert!(checked <= 2048, "{checked} signatures in one instant");
}

#[test]
fn a_header_that_did_not_fit_the_reserve_gets_its_vote_once_its_batches_are_held() {
    let mut harness = Harness::new();
    let lost: Vec<_> = (0..16)
        .map(|sequence| batch(1, sequence, LARGEST))
        .collect();
    harness.receive(1, PrimaryMessage::VouchRequest(list(20, &lost)));
    // The author's worker starts again from an empty store.
    let fresh: Vec<_> = (0..5)
        .map(|place| batch(1, 1_000_000 + place, LARGEST))
        .collect();
    let header = harness.header(1, 1, &fresh);
    let mut actions = harness.offer(&header);
    for batch in fresh {
        actions.extend(harness.hear_worker(ToPrimary::Stored { batch, round: 1 }));
    }
    for _ in 0..10 {
        actions.extend(harness.wait(2000));
        actions.extend(harness.offer(&header));
    }
    assert!(has_vote(&actions, &header));
}

#[test]
fn a_batch_that_the_restarted_worker_has_lost_is_not_proposed_for_ever() {
    let (mut harness, lost) = (Harness::new(), batch(0, 0, 1));
    harness.hear_worker(ToPrimary::Ready(lost));
    // It does not say Ready again.
    harness.turn(|primary, _, out| primary.on_worker_connected(0, out));
    let mut last = None;
    for round in 1..100 {
        last = proposal(&harness.wait(200)).or(last);
        harness.advance_to(round);
    }
    assert_eq!(last.unwrap().own_batches(), []);
}

#[test]
fn a_validator_that_comes_back_asks_for_a_round_that_vouchers_allow() {
    let mut harness = Harness::new();
    harness.advance_to(1);
    harness.turn(|primary, now, out| primary.on_connected(1, now, out));
    harness.hear_worker(ToPrimary::Ready(batch(0, 0, 1)));
    harness.wait(100);
    harness.now.0 += 900_000;
    // The committee makes 5 rounds a second, and we were away for five minutes.
    harness.receive(1, certificate(harness.header(1499, 1, &[])));
    let mut harness = harness.restart();
    harness.turn(|primary, now, out| primary.on_connected(1, now, out));
    harness.receive(1, certificate(harness.header(1499, 1, &[])));
    let mut ahead = Vec::new();
    for step in 0..8 {
        harness.hear_worker(ToPrimary::Ready(batch(0, step, 1)));
        harness.wait(200);
        for creator in [1, 2] {
            for message in sent(&harness.offer(&harness.header(1500 + step, creator, &[]))) {
                if let PrimaryMessage::VouchRequest(list) = message {
                    ahead.push(list.last_round - 1500 - step);
                    for voucher in [1, 2] {
                        let vouch = membership().vouch(&ToySigner(voucher), list.digest());
                        harness.receive(voucher, PrimaryMessage::Vouch(vouch));
                    }
                }
            }
        }
    }
    for creator in [1, 2] {
        for message in sent(&harness.offer(&harness.header(1509, creator, &[]))) {
            if let PrimaryMessage::VouchRequest(list) = message {
                ahead.push(list.last_round - 1509);
            }
        }
    }
    assert!(
        !ahead.is_empty() && ahead.iter().all(|&rounds| rounds <= 214),
        "rounds ahead: {ahead:?}"
    );
}

#[test]
fn a_far_certificate_from_one_peer_without_our_vote_does_not_stop_our_proposals() {
    let mut harness = Harness::new();
    harness.receive(3, certificate(harness.header(1_000_000, 3, &[])));
    assert!((0..60).any(|_| proposal(&harness.wait(1000)).is_some()));
}

#[test]
fn a_grant_does_not_overtake_a_batch_whose_header_was_collected() {
    let settings = Settings {
        gc_depth: 2,
        ..Settings::default()
    };
    let mut overtaken = Vec::new();
    for (start, gap) in (1..6).flat_map(|start| (3..8).map(move |gap| (start, gap))) {
        let mut harness = Harness::start(settings.clone(), Default::default());
        let (earlier, granted) = (batch(0, 0, 1), batch(1, 0, 1));
        harness.advance_to(start);
        harness.hear_worker(ToPrimary::Ready(earlier));
        let lost = (0..3).find_map(|_| proposal(&harness.wait(2000))).unwrap();
        assert_eq!(lost.own_batches(), [earlier]);
        harness.receive(1, PrimaryMessage::Grant(grant(granted, 0)));
        harness.hear_worker(ToPrimary::Marked {
            mark: 1,
            next: batch(0, 1, 1).id,
        });
        let last = lost.round() + gap;
        // The rounds come in one turn, as after a short outage. Our header is never certified.
        let mut elsewhere = Harness::new();
        elsewhere.advance_to(last);
        let mut actions = harness.turn(|primary, now, out| {
            for found in (1..=last).flat_map(|round| elsewhere.primary.dag().round(round)) {
                let message = PrimaryMessage::Certificate(found.clone());
                let verified = mrv_toy::verifier(0, &membership()).verify(1, message);
                primary.on_message(verified.unwrap(), now, out);
            }
        });
        actions.extend(harness.wait(2000));
        if proposal(&actions).is_some_and(|header| !header.grants().is_empty()) {
            overtaken.push(lost.round());
        }
    }
    assert_eq!(overtaken, [0; 0]);
}

#[test]
fn a_batch_that_only_a_restarts_replay_outputs_is_not_proposed_again() {
    let sealed_only = Settings {
        early_release: false,
        ..Settings::default()
    };
    let (ours, mut replayed) = (batch(0, 0, 1), 0);
    for last in 4..10 {
        let mut harness = Harness::start(sealed_only.clone(), Default::default());
        harness.hear_worker(ToPrimary::Ready(ours));
        let header = proposal(&harness.wait(200)).unwrap();
        harness.receive(1, certificate(header));
        harness.advance_to(1);
        for creator in 1..4 {
            let parents = harness.primary.dag().link_to(1, (0..4).collect());
            let header = Header::new(Slot { round: 2, creator }, parents, Vec::new(), Vec::new());
            harness.receive(creator, certificate(header));
        }
        harness.advance_to(last);
        let blocks = |harness: &Harness| harness.primary.status().resume_point.blocks;
        let before = blocks(&harness);
        let mut harness = Harness::start(Settings::default(), harness.storage);
        replayed += usize::from(before == 0 && blocks(&harness) > 0);
        harness.turn(|primary, _, out| primary.on_worker_connected(0, out));
        harness.hear_worker(ToPrimary::Ready(ours));
        let next = proposal(&harness.wait(200)).unwrap();
        assert_eq!(next.own_batches(), [], "after round {last}");
    }
    assert!(replayed > 0);
}
