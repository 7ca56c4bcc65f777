//! One peer cannot keep a primary checking signatures, and an honest one is never turned away.

use mrv_config::{Round, Settings};
use mrv_primary::{Effects, Primary};
use mrv_toy::ToySigner;
use mrv_types::{Grant, Header, Instant, PrimaryMessage, Slot};

use crate::harness::{batch, certificate, list, membership, new_primary};

const PEER: u32 = 1;
/// Each of four peers has 1,250 signatures a second for grants, and as many for other checks.
const SIGNATURES: usize = 1250;

fn primary() -> Primary {
    new_primary(membership(), Settings::default())
}

/// It has five signatures.
fn grant(delegate: u32) -> Grant {
    let list = list(1 << 50, &[batch(PEER, 0, 1)]);
    membership().grant(
        &ToySigner(PEER),
        mrv_toy::prove(&membership(), list),
        delegate,
    )
}

fn header(primary: &Primary, round: Round, creator: u32, grants: Vec<Grant>) -> Header {
    let parents = primary.dag().link_to(round - 1, membership().everyone());
    Header::new(Slot { round, creator }, parents, grants, Vec::new())
}

/// How many copies of a message are let through to their checks, which then all fail.
fn admitted(primary: &mut Primary, message: &PrimaryMessage, now: Instant) -> usize {
    (0..10_000)
        .filter(|_| primary.admit(PEER, message, now))
        .count()
}

#[test]
fn every_kind_of_signed_message_is_charged_before_its_check() {
    let far = header(&primary(), 1 << 40, PEER, vec![grant(PEER)]);
    let first = header(&primary(), 1, 2, Vec::new());
    for (message, signatures) in [
        (PrimaryMessage::Grant(grant(0)), 5),
        (PrimaryMessage::VouchRequest(grant(0).proof.list), 1),
        (
            PrimaryMessage::Vote(membership().vote(&ToySigner(PEER), &far)),
            1,
        ),
        (PrimaryMessage::Header(far), 5),
        (
            PrimaryMessage::Certificate(mrv_toy::certify(&membership(), first)),
            4,
        ),
    ] {
        let mut primary = primary();
        for now in [Instant(0), Instant(60_000_000)] {
            assert_eq!(
                admitted(&mut primary, &message, now),
                SIGNATURES.div_ceil(signatures),
                "{message:?}"
            );
            assert!(primary.admit(2, &message, now));
        }
    }
}

#[test]
fn the_first_header_of_each_live_round_is_checked_whatever_the_allowance() {
    let mut primary = primary();
    admitted(&mut primary, &PrimaryMessage::Grant(grant(0)), Instant(0));
    for (round, expected) in [(1, 1), (2, 1), (3, 1), (4, 0)] {
        let message = PrimaryMessage::Header(header(&primary, round, PEER, vec![grant(PEER); 4]));
        assert_eq!(
            admitted(&mut primary, &message, Instant(0)),
            expected,
            "round {round}"
        );
    }
}

#[test]
fn good_certificates_are_free_however_many_come_at_once() {
    let (mut primary, now) = (primary(), Instant(0));
    let verifier = mrv_toy::verifier(0, &membership());
    for (round, creator) in (1..=500).flat_map(|round| (1..4).map(move |creator| (round, creator)))
    {
        let parents = primary.dag().link_to(round - 1, (1..4).collect());
        let header = Header::new(Slot { round, creator }, parents, Vec::new(), Vec::new());
        let message = certificate(header);
        assert!(primary.admit(PEER, &message, now));
        primary.on_message(
            verifier.verify(PEER, message).unwrap(),
            now,
            &mut Effects::default(),
        );
    }
    assert_eq!(
        (primary.status().round, primary.readable_at(PEER)),
        (500, now)
    );
}

#[test]
fn a_peer_that_floods_us_with_what_we_do_not_need_is_not_read_for_a_while() {
    let (mut primary, now) = (primary(), Instant(0));
    // Each counts as 256 bytes, so these are twice the 8 MiB that a second allows.
    (0..65_536).for_each(|_| {
        assert!(primary.admit(PEER, &PrimaryMessage::FetchEnd { oldest_round: 0 }, now))
    });
    assert!((1_000_000..1_100_000).contains(&primary.readable_at(PEER).0));
    assert_eq!(primary.readable_at(2), now);
}
