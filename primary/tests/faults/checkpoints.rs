//! What a quorum's statements do, and what fewer cannot.

use std::collections::BTreeMap;

use mrv_config::{Settings, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_primary::{Action, Event, MemoryStorage, Storage};
use mrv_toy::ToySigner;
use mrv_types::{Attestation, PrimaryMessage, Signer, StatePiece, Statement, ToPrimary};

use crate::harness::*;

fn statements(actions: &[Action]) -> Vec<Statement> {
    let stated = |action: &Action| match action {
        Action::Report(Event::Stated(statement)) => Some(**statement),
        _ => None,
    };
    actions.iter().filter_map(stated).collect()
}

fn attest(harness: &mut Harness, peer: ValidatorIndex, statement: Statement) -> Vec<Action> {
    let attestation = Attestation {
        statement,
        signature: ToySigner(peer).sign(&statement.digest()),
    };
    harness.receive(peer, PrimaryMessage::Attestation(Box::new(attestation)))
}

fn short_history() -> Settings {
    Settings {
        gc_depth: 4,
        retain_rounds: 4,
        ..Settings::default()
    }
}

/// Advances, with each statement signed by two peers.
fn advance_signed(harness: &mut Harness, last: u64) {
    for round in harness.primary.dag().highest_round()..=last {
        for statement in statements(&harness.advance_to(round)) {
            (1..3).for_each(|peer| drop(attest(harness, peer, statement)));
        }
    }
}

fn state_of(harness: &mut Harness) -> Option<StatePiece> {
    sent(&harness.receive(1, PrimaryMessage::FetchState)).find_map(|message| match message {
        PrimaryMessage::State(piece) => Some((**piece).clone()),
        _ => None,
    })
}

#[test]
fn signatures_count_whether_they_come_before_our_statement_or_after_it() {
    let statement = statements(&Harness::new().advance_to(12))[0];
    let mut harness = Harness::new();
    attest(&mut harness, 3, statement);
    harness.advance_to(12);
    attest(&mut harness, 3, statement);
    assert_eq!(harness.primary.status().checkpoint, None);
    attest(&mut harness, 1, statement);
    // A faulty peer may have given its signature to us alone, so the others still need ours.
    let is_ours = |message: &PrimaryMessage| matches!(message, PrimaryMessage::Attestation(ours) if ours.statement == statement);
    assert!(sent(&harness.wait(400)).any(is_ours));
    let checkpoint = harness.restart().primary.status().checkpoint.unwrap();
    assert_eq!(checkpoint.signers, [0, 1, 3].into_iter().collect());
    let verifier = mrv_toy::verifier(1, &membership());
    assert_eq!(verifier.check_checkpoint(&checkpoint), Ok(()));
}

#[test]
fn validity_stake_that_signs_another_output_stops_ours_for_good_and_one_peer_cannot() {
    let mut harness = Harness::new();
    let other = Statement {
        chain: Digest([1; 32]),
        ..statements(&harness.advance_to(12))[0]
    };
    (0..3).for_each(|_| drop(attest(&mut harness, 3, other)));
    assert!(!harness.primary.status().is_outvoted);
    attest(&mut harness, 2, other);
    let is_report = |action: &Action| matches!(action, Action::Report(Event::Diverged(_)));
    assert!(harness.wait(1).iter().any(is_report));

    let mut harness = harness.restart();
    let before = harness.primary.status();
    assert!(before.is_outvoted && before.dissenters == (2..4).collect());
    harness.advance_to(20);
    assert_eq!(harness.primary.status().resume_point, before.resume_point);
    assert_eq!(sent(&harness.wait(60_000)).count(), 0);
}

#[test]
fn pruning_waits_for_checkpoints_unless_they_are_off() {
    let horizon = |harness: &Harness| harness.primary.status().resume_point.horizon.round;
    let mut harness = Harness::start(short_history(), MemoryStorage::default());
    harness.advance_to(60);
    assert_eq!(horizon(&harness), 0);
    advance_signed(&mut harness, 100);
    let signed = harness.primary.status().checkpoint.unwrap().statement.round;
    harness.advance_to(160);
    assert!((signed - 16..=signed - 4).contains(&horizon(&harness)));

    let off = Settings {
        checkpoints: false,
        ..short_history()
    };
    let mut harness = Harness::start(off, MemoryStorage::default());
    assert_eq!(statements(&harness.advance_to(60)), []);
    assert!(horizon(&harness) > 40);
}

/// A peer that is away could otherwise neither catch up, nor rejoin, nor sign the next checkpoint.
#[test]
fn a_low_disk_keeps_the_rounds_that_the_newest_snapshot_needs() {
    let mut harness = Harness::start(short_history(), MemoryStorage::default());
    advance_signed(&mut harness, 40);
    harness.advance_to(100);
    for _ in 0..40 {
        harness.wait(1000);
        harness.hear_worker(ToPrimary::DiskLow);
    }
    let signed = state_of(&mut harness).unwrap().checkpoint.statement.round;
    let horizon = harness.primary.status().resume_point.horizon;
    assert_eq!(horizon.round, signed - 4);
}

#[test]
fn one_peer_gets_the_state_a_few_times_a_second_and_can_make_us_keep_few_statements() {
    let mut harness = Harness::new();
    assert_eq!(state_of(&mut harness), None);
    advance_signed(&mut harness, 20);
    let answers: Vec<_> = (0..100).filter_map(|_| state_of(&mut harness)).collect();
    assert_eq!(answers.len(), 4);
    for ahead in 1..1000 {
        let mut statement = answers[0].checkpoint.statement;
        statement.round += 100 * ahead;
        attest(&mut harness, 3, statement);
    }
    assert!(
        harness
            .primary
            .status()
            .queues
            .contains(&("statements", 32 + 50 / 6))
    );
}

/// An empty store, whose peers are connected.
fn far_behind(settings: Settings) -> Harness {
    let mut harness = Harness::start(settings, MemoryStorage::default());
    (1..4).for_each(|peer| {
        drop(harness.turn(|primary, now, out| primary.on_connected(peer, now, out)))
    });
    harness
}

/// That two peers keep only the rounds that `ahead` does.
fn hear_of_pruning(harness: &mut Harness, ahead: &Harness) {
    let oldest_round = ahead.primary.status().resume_point.horizon.round;
    (2..4).for_each(|peer| drop(harness.receive(peer, PrimaryMessage::FetchEnd { oldest_round })));
}

fn next_asked(harness: &mut Harness) -> Option<ValidatorIndex> {
    let is_request = |action: Action| match action {
        Action::Send(peer, PrimaryMessage::FetchState) => Some(peer),
        _ => None,
    };
    (0..300).find_map(|_| harness.wait(100).into_iter().find_map(is_request))
}

/// Returns the number of blocks afterwards.
fn give(harness: &mut Harness, peer: ValidatorIndex, piece: &StatePiece) -> u64 {
    harness.receive(peer, PrimaryMessage::State(Box::new(piece.clone())));
    harness.primary.status().resume_point.blocks
}

fn answer(harness: &mut Harness, piece: &StatePiece) -> u64 {
    let asked = next_asked(harness).unwrap();
    give(harness, asked, piece)
}

#[test]
fn a_state_is_taken_only_from_the_peer_asked_if_it_is_signed_and_needed() {
    let mut ahead = Harness::start(short_history(), MemoryStorage::default());
    advance_signed(&mut ahead, 100);
    let sound = state_of(&mut ahead).unwrap();
    let mut changed = sound.clone();
    changed.bytes[8] ^= 1;
    let oldest_round = ahead.primary.status().resume_point.horizon.round;

    let mut harness = far_behind(short_history());
    harness.receive(3, PrimaryMessage::FetchEnd { oldest_round });
    assert_eq!(next_asked(&mut harness), None);
    assert_eq!(give(&mut harness, 3, &sound), 0);
    hear_of_pruning(&mut harness, &ahead);
    let asked = next_asked(&mut harness).unwrap();
    assert_eq!(give(&mut harness, asked % 3 + 1, &sound), 0);
    assert_eq!(give(&mut harness, asked, &changed), 0);

    let asked = next_asked(&mut harness).unwrap();
    let [mut first, mut second] = [sound.clone(), sound.clone()];
    (second.bytes, first.is_last) = (first.bytes.split_off(10), false);
    assert_eq!(give(&mut harness, asked, &first), 0);
    let blocks = sound.checkpoint.statement.blocks;
    assert_eq!(give(&mut harness, asked, &second), blocks);
    // Its DAG is empty, and gives no parents for a header.
    let mut harness = harness.restart();
    assert_eq!(proposal(&harness.wait(1000)), None);
    assert_eq!(harness.primary.status().resume_point.blocks, blocks);
    assert_eq!(state_of(&mut harness), Some(sound));
}

#[test]
fn an_answer_ends_at_the_largest_state_that_there_can_be() {
    let mut ahead = Harness::start(short_history(), MemoryStorage::default());
    advance_signed(&mut ahead, 100);
    let endless = StatePiece {
        bytes: vec![0; 1000],
        is_last: false,
        ..state_of(&mut ahead).unwrap()
    };
    let mut harness = far_behind(short_history());
    hear_of_pruning(&mut harness, &ahead);
    let asked = next_asked(&mut harness).unwrap();
    let message = PrimaryMessage::State(Box::new(endless.clone()));
    let taken = (0..100).take_while(|_| {
        give(&mut harness, asked, &endless);
        harness.primary.admit(asked, &message, harness.now)
    });
    assert_eq!(taken.count(), 3);
}

/// The faulty peer gives it the pruned rounds just as the others prune more.
#[test]
fn a_validator_that_is_kept_at_its_peers_horizon_rejoins() {
    let mut ahead = Harness::new();
    let mut harness = far_behind(Settings::default());
    let asked_after = (0..30).position(|second| {
        let (oldest_round, round) = (10 + 20 * second, 110 + 20 * second);
        ahead.advance_to(round);
        let mut actions = Vec::new();
        for peer in 2..4 {
            harness.offer(&ahead.header(round, peer, &[]));
            actions.extend(harness.receive(peer, PrimaryMessage::FetchEnd { oldest_round }));
        }
        let fed = harness.primary.status().round + 1..=oldest_round + 1;
        for old in ahead.storage.certificates(fed).unwrap() {
            actions.extend(harness.receive(1, PrimaryMessage::Certificate(old)));
        }
        assert_eq!(harness.primary.status().round, oldest_round + 1);
        actions.extend(harness.wait(1000));
        sent(&actions).any(|message| *message == PrimaryMessage::FetchState)
    });
    assert_eq!(asked_after, Some(9));
}

#[test]
fn a_validator_that_has_got_well_above_the_horizon_leaves_no_gap_however_slow_it_is() {
    let (mut ahead, mut harness) = (Harness::new(), far_behind(Settings::default()));
    let [first, second] = [100, 200].map(|round| {
        ahead.advance_to(round);
        [2, 3].map(|peer| ahead.header(round, peer, &[]))
    });
    for header in &first {
        harness.offer(header);
        harness.receive(
            header.author(),
            PrimaryMessage::FetchEnd { oldest_round: 10 },
        );
    }
    second.iter().for_each(|header| drop(harness.offer(header)));
    harness.advance_to(150);
    assert_eq!(next_asked(&mut harness), None);
}

#[test]
fn a_peer_that_answers_at_once_with_old_snapshots_leaves_the_others_time_to_answer() {
    let mut ahead = Harness::start(short_history(), MemoryStorage::default());
    let states = (2..12).map(|step| {
        advance_signed(&mut ahead, 20 * step);
        ahead.wait(1000);
        state_of(&mut ahead).unwrap()
    });
    let mut old: Vec<_> = states.collect();
    let (newest, mut harness) = (old.pop().unwrap(), far_behind(short_history()));
    // Peer 1 is the faulty one. The others' answers take three seconds.
    let (mut old, mut answers) = (old.into_iter(), BTreeMap::new());
    let oldest_round = ahead.primary.status().resume_point.horizon.round;
    let state = |piece| PrimaryMessage::State(Box::new(piece));
    for tick in 0..600 {
        let mut actions = harness.wait(100);
        if let Some(peer) = answers.remove(&tick) {
            actions.extend(harness.receive(peer, state(newest.clone())));
        }
        while let Some(action) = actions.pop() {
            let (peer, answer) = match action {
                Action::Send(1, PrimaryMessage::FetchState) => (1, state(old.next().unwrap())),
                Action::Send(peer, PrimaryMessage::FetchState) => {
                    answers.insert(tick + 30, peer);
                    continue;
                }
                Action::Send(peer, PrimaryMessage::Fetch(_)) => {
                    (peer, PrimaryMessage::FetchEnd { oldest_round })
                }
                _ => continue,
            };
            actions.extend(harness.receive(peer, answer));
        }
        if harness.primary.status().resume_point.blocks == newest.checkpoint.statement.blocks {
            return;
        }
    }
    panic!("no honest answer was waited for");
}

/// A faulty peer can bring this about: it signs for one honest peer alone, lets only that one make the
/// last commit, and then stops the committee. The other's old snapshot is then the only way back.
#[test]
fn a_blind_snapshot_is_taken_once_validity_stake_has_opened_it_however_old_it_is() {
    let blind = Settings {
        blind_batches: true,
        ..short_history()
    };
    let mut ahead = Harness::start(blind.clone(), MemoryStorage::default());
    let [old, new] = [30, 100].map(|round| {
        (1..4).for_each(|peer| drop(ahead.receive(peer, PrimaryMessage::Opened { slice: 999 })));
        advance_signed(&mut ahead, round);
        state_of(&mut ahead).unwrap()
    });
    let [old_blocks, new_blocks] = [&old, &new].map(|piece| piece.checkpoint.statement.blocks);
    let slice = new.checkpoint.statement.commit;

    let mut harness = far_behind(blind);
    hear_of_pruning(&mut harness, &ahead);
    harness.receive(1, PrimaryMessage::Opened { slice: slice + 1 });
    harness.receive(2, PrimaryMessage::Opened { slice });
    assert_eq!(answer(&mut harness, &new), 0);
    assert_eq!(answer(&mut harness, &old), old_blocks);

    // If its rounds cannot be had, it goes on asking, and never goes back.
    hear_of_pruning(&mut harness, &ahead);
    assert_eq!(answer(&mut harness, &old), old_blocks);
    harness.receive(2, PrimaryMessage::Opened { slice: slice + 1 });
    assert_eq!(answer(&mut harness, &new), new_blocks);
}

#[test]
fn no_snapshot_is_served_that_would_skip_a_batch_which_is_closed_here() {
    let blind = Settings {
        blind_batches: true,
        ..Settings::default()
    };
    let mut harness = Harness::start(blind, MemoryStorage::default());
    advance_signed(&mut harness, 20);
    let batch = batch(1, 0, 100);
    harness.receive(1, certificate(harness.header(21, 1, &[batch])));
    advance_signed(&mut harness, 60);
    let served = |harness: &mut Harness| state_of(harness).unwrap().checkpoint.statement.round;
    assert!(harness.primary.status().checkpoint.unwrap().statement.round > 50);
    assert!(served(&mut harness) <= 21);
    let is_void = false;
    harness.hear_worker(ToPrimary::Opened { batch, is_void });
    advance_signed(&mut harness, 70);
    assert!(served(&mut harness) > 60);
}
