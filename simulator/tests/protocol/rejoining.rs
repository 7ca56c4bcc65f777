//! Going on from a checkpoint. `Plan::finish` checks that each accepted batch is output once.

use mrv_config::{Consensus, MrvRule, ValidatorIndex};
use mrv_primary::Event;
use mrv_simulator::chaos::{Misbehaviour, Plan};
use mrv_simulator::{Behaviour, Fault, Process, Seat};
use mrv_types::{Certificate, Instant, PrimaryMessage, ValidatorSet};

use crate::{Log, at_ms, fast_rounds, four_validators, ms};

const AWAY: ValidatorIndex = 2;

fn crash(process: Process, at: u64, lasts: u64) -> (Instant, Fault) {
    let fault = Fault::Crash {
        process,
        is_power_cut: true,
        lasts: ms(lasts),
    };
    (at_ms(at), fault)
}

/// Its worker goes on accepting, and the peers keep a tenth of the rounds that it misses.
fn primary_away(load_ms: u64) -> Plan {
    let mut plan = fast_rounds(load_ms);
    let settings = &mut plan.scenario.settings;
    (settings.gc_depth, settings.retain_rounds) = (10, 20);
    plan.faults.push(crash(Process::primary(AWAY), 500, 2000));
    plan.heals_at = at_ms(2500);
    plan
}

struct Honest;

impl Behaviour for Honest {}

#[test]
fn a_validator_away_for_longer_than_its_peers_keep_rounds_rejoins_whatever_one_of_them_does() {
    use Misbehaviour::*;
    for consensus in [Consensus::Tusk, Consensus::Bullshark, Consensus::Shoal] {
        for (misbehaviour, is_blind) in [
            (FalseState, false),
            (FalseState, true),
            (LieInCatchUp, false),
        ] {
            let mut plan = primary_away(4000);
            plan.scenario.settings.consensus = consensus;
            plan.scenario.settings.blind_batches = is_blind;
            // It signs, or the others would prune nothing, and it is the first to be asked.
            plan.byzantine = vec![(3, misbehaviour)];
            let mut simulation = plan.start(());
            simulation.set_behaviour(3, Box::new(Honest));
            simulation.run_until(at_ms(2400)).unwrap();
            simulation.set_behaviour(3, misbehaviour.behaviour());
            let outcome = plan.finish(&mut simulation);
            let rejoined = outcome.map(|outcome| outcome.rejoined);
            assert_eq!(
                rejoined,
                Ok(ValidatorSet::only(AWAY)),
                "{consensus:?} {misbehaviour}"
            );
        }
    }
}

#[test]
fn a_faulty_validator_that_votes_and_signs_no_output_cannot_strand_another() {
    let mut plan = primary_away(3000);
    plan.byzantine = vec![(3, Misbehaviour::FalseState)];
    assert!(plan.run().unwrap().rejoined.is_empty());
}

#[test]
fn it_rejoins_a_committee_that_stands_still_for_lack_of_it() {
    for stops_at in (2000..2200).step_by(20) {
        let mut plan = primary_away(0);
        plan.faults
            .push(crash(Process::primary(3), stops_at, 600_000));
        let mut simulation = plan.start(());
        simulation.run_until(at_ms(2500)).unwrap();
        let blocks = simulation.observer.0.blocks().len() as u64;
        simulation.run_until(at_ms(7000)).unwrap();
        simulation.observer.0.verdict().unwrap();
        let status = simulation.primary(AWAY).unwrap().status();
        assert!(
            status.resume_point.blocks > blocks + 100,
            "{stops_at}: {status:?}"
        );
    }
}

#[test]
fn a_power_cut_at_any_moment_of_rejoining_does_no_harm() {
    let rejoined_by = |log: &Log| {
        log.events_of(AWAY)
            .any(|event| matches!(event, Event::Rejoined(_)))
    };
    let mut simulation = primary_away(4000).start(Log::default());
    while !rejoined_by(&simulation.observer.1) {
        simulation.run_until(simulation.now() + ms(2)).unwrap();
    }
    let rejoined_at = simulation.now().0 / 1000;
    for at in (rejoined_at - 6..rejoined_at + 30).step_by(3) {
        let mut plan = primary_away(4000);
        plan.faults.push(crash(Process::primary(AWAY), at, 10));
        plan.finish(&mut plan.start(())).unwrap();
    }
}

/// Keeps every round, and gives one more for each request, but only every half second.
#[derive(Default)]
struct DripFeeder {
    certificates: Vec<Certificate>,
    next_at: Instant,
    /// From then on it sends the others nothing.
    silent_from: Option<Instant>,
}

impl Behaviour for DripFeeder {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if to == AWAY || self.silent_from.is_none_or(|from| seat.now < from) {
            seat.send(to, message);
        }
    }

    fn after_turn(&mut self, effects: &mut mrv_primary::Effects, _: &mut Seat<'_>) {
        for write in &effects.writes {
            if let mrv_primary::Write::Certificate(certificate) = write {
                self.certificates.push(certificate.clone());
            }
        }
    }

    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let (AWAY, PrimaryMessage::Fetch(rounds)) = (from, &message) else {
            return seat.deliver(from, message);
        };
        if rounds.len() > 8 && seat.now >= self.next_at {
            self.next_at = seat.now + ms(500);
            let near = rounds[0].round.saturating_sub(3)..=rounds[2].round;
            for old in self
                .certificates
                .iter()
                .filter(|old| near.contains(&old.round()))
            {
                seat.send(from, PrimaryMessage::Certificate(old.clone()));
            }
        }
        seat.send(from, PrimaryMessage::FetchEnd { oldest_round: 0 });
    }
}

#[test]
fn a_peer_that_feeds_it_old_rounds_slowly_only_delays_it() {
    let plan = primary_away(0);
    let mut simulation = plan.start(());
    simulation.set_behaviour(3, Box::new(DripFeeder::default()));
    let round_at = |simulation: &mut mrv_simulator::Simulation<_>, at| {
        simulation.run_until(at_ms(at)).unwrap();
        [AWAY, 0].map(|validator| simulation.primary(validator).unwrap().status().round)
    };
    let ([left, _], [fed, ahead]) = (
        round_at(&mut simulation, 2501),
        round_at(&mut simulation, 10_000),
    );
    assert!(left + 5 < fed && fed < ahead / 4, "{left} {fed} {ahead}");
    let [back, ahead] = round_at(&mut simulation, 16_000);
    assert!(back + 5 > ahead, "{back} {ahead}");
}

#[test]
fn such_a_peer_cannot_hold_up_a_committee_that_stands_still_for_lack_of_it() {
    let mut plan = primary_away(0);
    plan.faults = vec![crash(Process::primary(AWAY), 500, 20_000)];
    let mut simulation = plan.start(());
    let feeder = DripFeeder {
        silent_from: Some(at_ms(20_000)),
        ..DripFeeder::default()
    };
    simulation.set_behaviour(3, Box::new(feeder));
    let [stopped, still, later] = [20_400, 28_000, 35_000].map(|at| {
        simulation.run_until(at_ms(at)).unwrap();
        simulation.primary(0).unwrap().status().round
    });
    assert!(stopped > 1000 && still == stopped, "{stopped} {still}");
    assert!(later > stopped + 100, "{stopped} {later}");
}

#[test]
fn a_validator_that_waits_out_a_long_window_gets_checkpoints_from_peers_that_do_not() {
    let mut plan = fast_rounds(0);
    let settings = &mut plan.scenario.settings;
    (settings.mrv_rule, settings.mrv_window) = (MrvRule::FixedWindow, Some(300));
    (settings.gc_depth, settings.max_header_delay) = (400, 20);
    plan.scenario.opt_outs.early_release = ValidatorSet::only(AWAY);
    let mut simulation = plan.start(());
    simulation.run_until(at_ms(9000)).unwrap();
    let [late, early] = [AWAY, 0].map(|validator| {
        let checkpoint = simulation.primary(validator).unwrap().status().checkpoint;
        checkpoint.map(|checkpoint| checkpoint.statement.round)
    });
    assert!(
        late.is_some_and(|late| Some(late + 250) < early),
        "{late:?} {early:?}"
    );
}

/// Batches are always on their way, and the faulty author gives good shares to a bare quorum.
#[test]
fn it_skips_no_blind_batch_that_needs_its_shares() {
    let mut rejoins = 0;
    for leaves_at in (1500..1800).step_by(50) {
        let mut plan = four_validators(6000);
        plan.byzantine = vec![(3, Misbehaviour::BadShares)];
        let settings = &mut plan.scenario.settings;
        (
            settings.gc_depth,
            settings.retain_rounds,
            settings.blind_batches,
        ) = (4, 4, true);
        (settings.max_header_delay, settings.max_batch_delay) = (50, 10);
        plan.faults = vec![crash(Process::primary(AWAY), leaves_at, 5000)];
        plan.heals_at = at_ms(7000);
        rejoins += plan.run().unwrap().rejoined.len();
    }
    assert!(rejoins < 6, "no batch waited for it");
}

/// The checker knows all that the key has signed.
#[test]
fn a_validator_that_loses_its_store_never_signs_twice() {
    for (retain_rounds, lasts) in [(10_000, 0), (10_000, 1000), (50, 0), (50, 1000)] {
        let mut plan = fast_rounds(3000);
        plan.scenario.settings.retain_rounds = retain_rounds;
        let loss = Fault::LoseStore {
            validator: AWAY,
            lasts: ms(lasts),
        };
        (plan.faults, plan.heals_at) = (vec![(at_ms(1500), loss)], at_ms(2500));
        let mut simulation = plan.start(Log::default());
        let outcome = plan.finish(&mut simulation).unwrap();
        assert_eq!(outcome.rejoined.contains(AWAY), retain_rounds == 50);
        simulation.run_until(simulation.now() + ms(2000)).unwrap();
        let events = simulation.observer.1.events_of(AWAY);
        let mut later = events.skip_while(|event| !matches!(event, Event::SilentThrough(_)));
        assert!(later.any(|event| matches!(event, Event::Certified(_))));
    }
}
