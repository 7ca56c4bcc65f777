//! Votes that go to everyone: when a primary sends them, and what it makes of those it gets.

use std::time::Duration;

use mrv_config::{Consensus, Round, Settings, Stakes, ValidatorIndex};
use mrv_primary::{Action, Effects, MemoryStorage, Primary};
use mrv_toy::{NOTHING_FORGOTTEN, ToySigner};
use mrv_types::{Header, Instant, Membership, PrimaryMessage, Slot};

use crate::harness::new_primary;

const HEADER_DELAY_MS: u64 = 200;

/// Validator 0, with the test as all its peers.
struct Harness {
    primary: Primary,
    membership: Membership,
    now: Instant,
}

impl Harness {
    fn new(validators: usize) -> Self {
        Self::under(Settings::default(), validators)
    }

    fn under(settings: Settings, validators: usize) -> Self {
        let membership = mrv_toy::membership(Stakes::new(vec![1; validators]).unwrap(), 1);
        let settings = Settings {
            max_header_delay: HEADER_DELAY_MS,
            ..settings
        };
        let mut harness = Self {
            primary: new_primary(membership.clone(), settings),
            membership,
            now: Instant::default(),
        };
        let peers = 1..validators as ValidatorIndex;
        harness.turn(peers.map(|peer| (peer, NOTHING_FORGOTTEN)).collect());
        harness
    }

    fn header(&self, round: Round, creator: ValidatorIndex) -> Header {
        let parents = self.membership.everyone();
        Header::new(
            Slot { round, creator },
            self.primary.dag().link_to(round - 1, parents),
            Vec::new(),
            Vec::new(),
        )
    }

    fn needs(&self, peer: ValidatorIndex, message: &PrimaryMessage) -> bool {
        self.primary.would_admit(peer, message, self.now)
    }

    fn vote(&self, voter: ValidatorIndex, header: &Header) -> PrimaryMessage {
        PrimaryMessage::Vote(self.membership.vote(&ToySigner(voter), header))
    }

    /// By the votes of validators 1 and up.
    fn certificate(&self, header: &Header) -> PrimaryMessage {
        let voters = 1..=self.membership.stakes.quorum() as ValidatorIndex;
        PrimaryMessage::Certificate(mrv_toy::certify_by(
            &self.membership,
            header.clone(),
            voters,
        ))
    }

    fn turn(&mut self, messages: Vec<(ValidatorIndex, PrimaryMessage)>) -> Vec<Action> {
        let (verifier, mut out) = (mrv_toy::verifier(0, &self.membership), Effects::default());
        for (sender, message) in messages {
            let message = verifier.verify(sender, message).unwrap();
            self.primary.on_message(message, self.now, &mut out);
        }
        let storage = MemoryStorage::default();
        self.primary.end_turn(&storage, self.now, &mut out).unwrap();
        out.actions
    }

    fn wait(&mut self, delay_ms: u64) -> Vec<Action> {
        self.now = self.now + Duration::from_millis(delay_ms);
        self.turn(Vec::new())
    }

    /// Proposes in round 1, and gets a quorum of votes after `delay_ms`.
    fn certify_own_header_after(&mut self, delay_ms: u64) {
        self.wait(HEADER_DELAY_MS);
        self.wait(delay_ms);
        let header = self.header(1, 0);
        let voters = 1..self.membership.stakes.quorum() as ValidatorIndex;
        self.turn(
            voters
                .map(|voter| (voter, self.vote(voter, &header)))
                .collect(),
        );
        assert!(self.primary.dag().is_settled(header.slot()));
    }
}

fn is_sent(actions: &[Action], peer: ValidatorIndex, message: &PrimaryMessage) -> bool {
    actions
        .iter()
        .any(|action| matches!(action, Action::Send(to, sent) if *to == peer && sent == message))
}

fn is_broadcast(actions: &[Action], message: &PrimaryMessage) -> bool {
    actions
        .iter()
        .any(|action| matches!(action, Action::Broadcast(sent) if sent == message))
}

#[test]
fn votes_go_to_everyone_only_in_a_small_committee_on_a_slow_network() {
    let half = HEADER_DELAY_MS / 2;
    for (consensus, validators, delay_ms, is_shared) in [
        (Consensus::Tusk, 4, half, false),
        (Consensus::Tusk, 4, half + 1, true),
        (Consensus::Tusk, 32, half + 1, true),
        (Consensus::Tusk, 33, half + 1, false),
        (Consensus::Shoal, 128, half, false),
        (Consensus::Shoal, 128, half + 1, true),
        (Consensus::Shoal, 129, half + 1, false),
    ] {
        let settings = Settings {
            consensus,
            ..Settings::default()
        };
        let mut harness = Harness::under(settings, validators);
        harness.certify_own_header_after(delay_ms);
        let header = harness.header(1, 1);
        let vote = harness.vote(0, &header);
        let actions = harness.turn(vec![(1, PrimaryMessage::Header(header))]);
        assert_eq!(is_broadcast(&actions, &vote), is_shared);
        assert_eq!(is_sent(&actions, 1, &vote), !is_shared);
    }
}

#[test]
fn a_primary_that_shares_no_votes_still_counts_those_of_others() {
    let settings = Settings {
        share_votes: false,
        ..Settings::default()
    };
    let mut harness = Harness::under(settings, 4);
    harness.certify_own_header_after(HEADER_DELAY_MS / 2 + 1);
    let header = harness.header(1, 1);
    let vote = harness.vote(0, &header);
    let actions = harness.turn(vec![(1, PrimaryMessage::Header(header.clone()))]);
    assert!(is_sent(&actions, 1, &vote) && !is_broadcast(&actions, &vote));
    harness.turn(
        [2, 3]
            .map(|voter| (voter, harness.vote(voter, &header)))
            .into(),
    );
    assert!(harness.primary.dag().is_settled(header.slot()));
}

#[test]
fn a_quorum_of_shared_votes_is_a_valid_certificate_wherever_the_header_comes_among_them() {
    for place in 0..=2 {
        let mut harness = Harness::new(4);
        let header = harness.header(1, 1);
        let mut messages = vec![(1, harness.vote(1, &header)), (2, harness.vote(2, &header))];
        messages.insert(place, (1, PrimaryMessage::Header(header.clone())));
        for message in messages {
            assert!(!harness.primary.dag().is_settled(header.slot()));
            harness.turn(vec![message]);
        }
        let certificate = harness.primary.dag().get(header.slot()).unwrap();
        let verifier = mrv_toy::verifier(3, &harness.membership);
        assert_eq!(verifier.check_certificate(certificate), Ok(()));
        assert!(!harness.needs(3, &harness.vote(3, &header)));
        assert!(!harness.needs(1, &harness.certificate(&header)));
    }
}

#[test]
fn a_repeated_vote_counts_once() {
    let mut harness = Harness::new(4);
    let header = harness.header(1, 1);
    let vote = (2, harness.vote(2, &header));
    harness.turn(vec![
        vote.clone(),
        vote.clone(),
        (1, PrimaryMessage::Header(header.clone())),
        vote.clone(),
    ]);
    harness.turn(vec![vote]);
    assert!(!harness.primary.dag().is_settled(header.slot()));
    harness.turn(vec![(3, harness.vote(3, &header))]);
    let certificate = harness.primary.dag().get(header.slot()).unwrap();
    assert_eq!(certificate.signatures.len(), 3);
}

#[test]
fn votes_for_a_stream_of_far_headers_cost_a_bounded_number_of_checks() {
    let mut harness = Harness::new(4);
    let mut checked = 0;
    for round in 1000..1100 {
        let header = harness.header(round, 1);
        let vote = harness.vote(1, &header);
        harness.turn(vec![(1, PrimaryMessage::Header(header))]);
        checked += usize::from(harness.needs(1, &vote));
        harness.turn(vec![(1, vote)]);
    }
    assert_eq!(checked, 4);
}

#[test]
fn an_author_that_lost_the_votes_gets_ours_again_and_the_certificate() {
    let mut harness = Harness::new(4);
    let (other, header) = (harness.header(1, 2), harness.header(1, 3));
    let offer = (3, PrimaryMessage::Header(header.clone()));
    harness.turn(vec![(2, harness.certificate(&other)), offer.clone()]);
    harness.turn(
        [1, 2]
            .map(|voter| (voter, harness.vote(voter, &header)))
            .into(),
    );
    let certificate = harness.primary.dag().get(header.slot()).unwrap().clone();
    let mut out = Effects::default();
    harness.primary.on_connected(3, harness.now, &mut out);
    assert!(is_sent(
        &out.actions,
        3,
        &PrimaryMessage::Certificate(certificate)
    ));
    let actions = harness.turn(vec![offer]);
    assert!(is_sent(&actions, 3, &harness.vote(0, &header)));
}

#[test]
fn invented_votes_cost_a_bounded_number_of_checks_until_the_rounds_move_on() {
    let mut harness = Harness::new(4);
    let invented = |harness: &Harness, voter, round| harness.vote(voter, &harness.header(round, 3));
    let mut checked = 0;
    while checked < 100 && harness.needs(1, &invented(&harness, 1, 1000 + checked)) {
        harness.turn(vec![(1, invented(&harness, 1, 1000 + checked))]);
        checked += 1;
    }
    assert_eq!(checked, 4);
    assert!(harness.needs(2, &invented(&harness, 2, 2000)));
    for round in [1, 2] {
        assert!(!harness.needs(1, &invented(&harness, 1, 2000)));
        let certify = |creator| (1, harness.certificate(&harness.header(round, creator)));
        harness.turn((0..4).map(certify).collect());
    }
    assert!(harness.needs(1, &invented(&harness, 1, 2000)));
}

#[test]
fn a_large_committee_checks_no_vote_for_another_validators_header() {
    let mut harness = Harness::new(33);
    let header = harness.header(1, 1);
    harness.turn(vec![(1, PrimaryMessage::Header(header.clone()))]);
    assert!(!harness.needs(2, &harness.vote(2, &header)));
}

#[test]
fn a_certificate_that_takes_the_place_of_our_vote_goes_to_its_author() {
    for (sender, has_voted, is_passed_on) in [(2, false, true), (2, true, false), (1, false, false)]
    {
        let mut harness = Harness::new(4);
        let header = harness.header(1, 1);
        let certificate = harness.certificate(&header);
        if has_voted {
            harness.turn(vec![(1, PrimaryMessage::Header(header))]);
        }
        let actions = harness.turn(vec![(sender, certificate.clone())]);
        assert_eq!(is_sent(&actions, 1, &certificate), is_passed_on);
    }
}

#[test]
fn an_author_sends_on_its_certificate_whoever_made_it() {
    let mut harness = Harness::new(4);
    harness.wait(HEADER_DELAY_MS);
    let certificate = harness.certificate(&harness.header(1, 0));
    let actions = harness.turn(vec![(2, certificate.clone())]);
    assert!(is_broadcast(&actions, &certificate));
}
