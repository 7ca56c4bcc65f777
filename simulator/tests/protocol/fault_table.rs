//! The faults that users of Narwhal-family systems report. `docs/simulation.md` lists them all.
//!
//! `Plan::finish` makes every check of a chaos run. Each test adds proof that its fault took place.

use mrv_config::{Consensus, Round, ValidatorIndex, WorkerId};
use mrv_primary::{Event, Storage};
use mrv_simulator::chaos::{Misbehaviour, Plan};
use mrv_simulator::{Behaviour, Fault, Message, Observer, Process, Seat, Simulation};
use mrv_types::{
    BatchRef, Header, MAX_FETCH_ROUNDS, PrimaryMessage, RoundSlots, Slot, ToWorker, ValidatorSet,
    WorkerMessage,
};
use mrv_worker::PEER_WINDOW_BYTES;

use crate::{Log, at_ms, fast_rounds, four_validators, ms};

/// Loses the outgoing messages that the function picks.
struct Lose(fn(&PrimaryMessage) -> bool);

impl Behaviour for Lose {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if !self.0(&message) {
            seat.send(to, message);
        }
    }
}

fn proposal(log: &Log, author: ValidatorIndex, round: Round) -> Option<&Header> {
    log.events_of(author).find_map(|event| match event {
        Event::Proposed(header) if header.round() == round => Some(header),
        _ => None,
    })
}

fn power_cut(process: Process, lasts_ms: u64) -> Fault {
    Fault::Crash {
        process,
        is_power_cut: true,
        lasts: ms(lasts_ms),
    }
}

fn round_of<O: Observer>(simulation: &Simulation<O>, validator: ValidatorIndex) -> Round {
    simulation
        .primary(validator)
        .map_or(0, |primary| primary.dag().highest_round())
}

fn queue<O: Observer>(simulation: &Simulation<O>, validator: ValidatorIndex, name: &str) -> usize {
    let queues = simulation.primary(validator).unwrap().status().queues;
    queues.iter().find(|(queue, _)| *queue == name).unwrap().1
}

/// Validator 0's header of round 5 must be lost, and its batches output in later blocks.
fn batches_of_round_five_are_output_later(lose: Lose, is_certified: bool) {
    let plan = four_validators(2000);
    let mut simulation = plan.start(Log::default());
    simulation.set_behaviour(0, Box::new(lose));
    plan.finish(&mut simulation).unwrap();
    let (checker, log) = &simulation.observer;
    let lost = proposal(log, 0, 5).unwrap();
    let certifies = |event: &Event| matches!(event, Event::Certified(header) if header == lost);
    assert_eq!(log.events_of(0).any(certifies), is_certified);
    assert!(!lost.own_batches().is_empty());
    for batch in lost.own_batches() {
        let holders: Vec<_> = checker
            .blocks()
            .iter()
            .filter(|block| block.batches.contains(batch))
            .collect();
        assert!(matches!(holders[..], [block] if block.slot.round > 5));
    }
}

#[test]
fn the_batches_of_a_header_that_is_never_certified_are_output_once() {
    let lose =
        Lose(|message| matches!(message, PrimaryMessage::Header(header) if header.round() == 5));
    batches_of_round_five_are_output_later(lose, false);
}

#[test]
fn the_batches_of_a_certificate_that_is_never_linked_are_output_once() {
    let lose = Lose(|message| match message {
        PrimaryMessage::Certificate(certificate) => certificate.round() == 5,
        PrimaryMessage::Header(header) => header.round() == 6,
        _ => false,
    });
    batches_of_round_five_are_output_later(lose, true);
}

#[test]
fn a_batch_in_two_committed_headers_is_output_once() {
    let plan = Plan {
        byzantine: vec![(3, Misbehaviour::RepeatBatches)],
        ..four_validators(2000)
    };
    let mut simulation = plan.start(Log::default());
    plan.finish(&mut simulation).unwrap();
    let committed = simulation
        .observer
        .1
        .events_of(0)
        .flat_map(|event| match event {
            Event::Committed { headers, .. } => &headers[..],
            _ => &[],
        });
    let is_first = |batch: &&BatchRef| (batch.id.author, batch.id.sequence) == (3, 0);
    assert!(
        committed
            .filter(|header| header.batches().any(|batch| is_first(&batch)))
            .count()
            > 1
    );
    let output = simulation
        .observer
        .0
        .blocks()
        .iter()
        .flat_map(|block| &block.batches);
    assert_eq!(output.filter(is_first).count(), 1);
}

#[test]
fn every_validator_of_an_even_committee_leads() {
    let plan = four_validators(2000);
    let mut simulation = plan.start(());
    plan.finish(&mut simulation).unwrap();
    let leaders = simulation
        .observer
        .0
        .commits()
        .iter()
        .map(|commit| commit.leader.creator);
    assert_eq!(leaders.collect::<ValidatorSet>(), ValidatorSet::all(4));
}

/// Shows its header of round 3 to validator 0 alone, and another one a second later.
struct SecondOffer;

impl Behaviour for SecondOffer {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        match &message {
            PrimaryMessage::Header(header) if header.round() == 3 && to == 0 => {
                let other = Header::new(
                    header.slot(),
                    seat.dag.link_to(header.round() - 1, header.parents()),
                    Vec::new(),
                    Vec::new(),
                );
                seat.send_after(ms(1000), to, PrimaryMessage::Header(other));
                seat.send(to, message);
            }
            PrimaryMessage::Header(header) if header.round() >= 3 => {}
            _ => seat.send(to, message),
        }
    }
}

#[test]
fn a_primary_killed_after_voting_gives_no_second_vote() {
    let plan = Plan {
        byzantine: vec![(3, Misbehaviour::Equivocate)],
        ..four_validators(3000)
    };
    let mut simulation = plan.start(Log::default());
    simulation.set_behaviour(3, Box::new(SecondOffer));
    let votes = |log: &Log| {
        let messages = log.messages(Process::primary(0), Process::primary(3));
        messages
            .filter(|message| matches!(message, Message::Primary(PrimaryMessage::Vote(_))))
            .count()
    };
    assert!(
        simulation
            .run_until_or(at_ms(1000), |run| votes(&run.observer.1) == 3)
            .unwrap()
    );
    simulation.schedule(simulation.now(), power_cut(Process::primary(0), 10));
    plan.finish(&mut simulation).unwrap();
    let log = &simulation.observer.1;
    assert!(log.events_of(0).any(|event| matches!(
        event,
        Event::Equivocation(Slot {
            round: 3,
            creator: 3
        })
    )));
    assert_eq!(votes(log), 3);
}

#[test]
fn a_primary_killed_after_proposing_offers_the_same_header_again() {
    let mut plan = four_validators(2000);
    // The others cannot go on without its header.
    plan.scenario.absent = ValidatorSet::only(3);
    let mut simulation = plan.start(Log::default());
    assert!(
        simulation
            .run_until_or(at_ms(2000), |run| proposal(&run.observer.1, 0, 5).is_some())
            .unwrap()
    );
    simulation.schedule(simulation.now(), power_cut(Process::primary(0), 500));
    simulation.run_until(simulation.now() + ms(400)).unwrap();
    assert!(round_of(&simulation, 1) <= 5);
    plan.finish(&mut simulation).unwrap();
    let first = proposal(&simulation.observer.1, 0, 5).unwrap();
    let block = simulation
        .observer
        .0
        .blocks()
        .iter()
        .find(|block| block.slot == first.slot());
    assert_eq!(block.unwrap().digest, first.digest());
}

#[test]
fn after_f_plus_one_or_all_are_killed_progress_resumes_with_the_same_indexes() {
    for (killed, consensus) in [2, 4].into_iter().flat_map(|killed| {
        [Consensus::Tusk, Consensus::Bullshark, Consensus::Shoal].map(|rule| (killed, rule))
    }) {
        let mut plan = four_validators(6000);
        plan.scenario.settings.consensus = consensus;
        let mut simulation = plan.start(());
        simulation.run_until(at_ms(3000)).unwrap();
        let before = simulation.observer.0.blocks().to_vec();
        for process in (0..killed)
            .flat_map(|validator| simulation.processes(validator))
            .collect::<Vec<_>>()
        {
            simulation.schedule(at_ms(3000), power_cut(process, 2000));
        }
        let outcome = plan.finish(&mut simulation).unwrap();
        assert!(!before.is_empty() && outcome.blocks > before.len() as u64);
        for block in before {
            assert_eq!(
                simulation.primary_storage(0).block(block.index).unwrap(),
                Some(block)
            );
        }
    }
}

#[test]
fn a_validator_away_for_thousands_of_rounds_catches_up_in_bounded_memory_without_slowing_the_rest()
{
    let plan = fast_rounds(20_000);
    let mut simulation = plan.start(());
    simulation
        .processes(3)
        .for_each(|process| simulation.schedule(at_ms(500), power_cut(process, 19_500)));
    simulation.run_until(at_ms(20_000)).unwrap();
    let missed = round_of(&simulation, 0);
    assert!(missed > 2000, "{missed}");
    while round_of(&simulation, 3) < missed {
        simulation.run_until(simulation.now() + ms(1)).unwrap();
        assert!(
            queue(&simulation, 3, "orphans") + queue(&simulation, 3, "dag")
                <= 4 * 3 * MAX_FETCH_ROUNDS
        );
        assert!(simulation.now() < at_ms(25_000));
    }
    let at_the_old_pace = missed * (simulation.now() - at_ms(20_000)).as_millis() as u64 / 20_000;
    assert!(round_of(&simulation, 0) - missed >= at_the_old_pace * 8 / 10);
    assert!(plan.finish(&mut simulation).unwrap().stranded.is_empty());
}

#[test]
fn without_checkpoints_a_validator_away_for_longer_than_its_peers_keep_rounds_says_so() {
    let mut plan = fast_rounds(2000);
    plan.scenario.settings.checkpoints = false;
    plan.scenario.settings.retain_rounds = 50;
    plan.faults
        .push((at_ms(100), power_cut(Process::primary(3), 1500)));
    let mut simulation = plan.start(Log::default());
    assert_eq!(
        plan.finish(&mut simulation).unwrap().stranded,
        ValidatorSet::only(3)
    );
    assert!(
        simulation
            .observer
            .1
            .events_of(3)
            .any(|event| matches!(event, Event::Stranded { .. }))
    );
}

/// Validator 2 stops as validator 3 returns, so the peers' horizon stays wherever it is then.
#[test]
fn a_validator_that_returns_at_its_peers_horizon_catches_up_or_says_that_it_cannot() {
    let mut stranded_with_part_of_the_round_below = 0;
    for (leaves_at, returns_at) in (1000..1400)
        .step_by(10)
        .flat_map(|at| [(at, 2300), (at, 2700)])
    {
        let mut plan = four_validators(0);
        plan.scenario.model.jitter = ms(40);
        plan.scenario.settings.checkpoints = false;
        (
            plan.scenario.settings.gc_depth,
            plan.scenario.settings.retain_rounds,
        ) = (4, 4);
        plan.faults = vec![
            (
                at_ms(leaves_at),
                power_cut(Process::primary(3), returns_at - leaves_at),
            ),
            (at_ms(returns_at), power_cut(Process::primary(2), 60_000)),
        ];
        let mut simulation = plan.start(());
        simulation.run_until(at_ms(returns_at)).unwrap();
        let halted_at = round_of(&simulation, 0) + 1;
        simulation.run_until(at_ms(returns_at + 6000)).unwrap();
        let [peer, returned] =
            [0, 3].map(|validator| simulation.primary(validator).unwrap().status());
        assert_eq!(
            returned.is_stranded,
            peer.round <= halted_at,
            "{leaves_at} {returns_at}: {returned:?}"
        );
        if returned.is_stranded && returned.round + 1 == peer.resume_point.horizon.round {
            stranded_with_part_of_the_round_below += 1;
        }
    }
    assert!(stranded_with_part_of_the_round_below > 0);
}

/// Answers each request for certificates as a peer that has pruned them.
struct KeepsNothing;

impl Behaviour for KeepsNothing {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let oldest_round = seat.dag.highest_round();
        match message {
            PrimaryMessage::Fetch(_) => seat.send(from, PrimaryMessage::FetchEnd { oldest_round }),
            _ => seat.deliver(from, message),
        }
    }
}

#[test]
fn a_validator_is_not_stranded_while_one_peer_keeps_the_rounds_that_it_needs() {
    let mut plan = fast_rounds(4000);
    plan.faults
        .push((at_ms(100), power_cut(Process::primary(3), 3000)));
    let mut simulation = plan.start(Log::default());
    for peer in [0, 1] {
        simulation.set_behaviour(peer, Box::new(KeepsNothing));
    }
    assert!(plan.finish(&mut simulation).unwrap().stranded.is_empty());
    let log = &simulation.observer.1;
    let is_refusal = |message: &Message| matches!(message, Message::Primary(PrimaryMessage::FetchEnd { oldest_round }) if *oldest_round > 100);
    for peer in [0, 1] {
        assert!(
            log.messages(Process::primary(peer), Process::primary(3))
                .any(is_refusal)
        );
    }
    assert!(
        !log.events_of(3)
            .any(|event| matches!(event, Event::Stranded { .. }))
    );
}

/// Hears nothing until round 2000 is certified, and then every certificate so far, newest first.
struct NewestFirst(Option<Vec<(ValidatorIndex, PrimaryMessage)>>);

impl Behaviour for NewestFirst {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        match (&mut self.0, &message) {
            (None, _) => seat.deliver(from, message),
            (Some(held), PrimaryMessage::Certificate(certificate))
                if certificate.round() < 2000 =>
            {
                held.push((from, message))
            }
            (_, PrimaryMessage::Certificate(_)) => {
                let held = self.0.take().into_iter().flatten();
                held.rev()
                    .for_each(|(from, message)| seat.deliver(from, message));
            }
            _ => {}
        }
    }
}

#[test]
fn certificates_that_come_newest_first_and_thousands_deep_cause_no_deadlock() {
    let plan = fast_rounds(1000);
    let mut simulation = plan.start(());
    simulation.set_behaviour(3, Box::new(NewestFirst(Some(Vec::new()))));
    assert!(
        simulation
            .run_until_or(at_ms(60_000), |run| round_of(run, 3) > 0)
            .unwrap()
    );
    assert!(round_of(&simulation, 0) >= 1999);
    assert!(queue(&simulation, 3, "orphans") <= 4 * MAX_FETCH_ROUNDS);
    assert!(plan.finish(&mut simulation).unwrap().blocks > 6000);
}

/// Every 10 ms, sends validator 0 far more than it may ask for.
#[derive(Default)]
struct Pest {
    batch: Option<BatchRef>,
    round: Round,
}

impl Behaviour for Pest {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if let (None, PrimaryMessage::Header(header)) = (self.batch, &message) {
            self.batch = header.own_batches().first().copied();
            self.batch.inspect(|_| seat.wake_after(ms(10)));
        }
        seat.deliver(from, message);
    }

    fn wake(&mut self, seat: &mut Seat<'_>) {
        let creators = seat.membership.everyone();
        for _ in 0..20 {
            self.round += 1;
            let slot = Slot {
                round: self.round * self.round,
                creator: seat.me,
            };
            seat.send(
                0,
                PrimaryMessage::Header(Header::new(
                    slot,
                    (creators, Default::default()),
                    Vec::new(),
                    Vec::new(),
                )),
            );
        }
        seat.send(
            0,
            PrimaryMessage::Fetch(vec![RoundSlots { round: 1, creators }; MAX_FETCH_ROUNDS]),
        );
        seat.send_as_worker(
            0,
            0,
            WorkerMessage::Fetch(self.batch.as_slice().repeat(1000)),
        );
        if seat.now < at_ms(3000) {
            seat.wake_after(ms(10));
        }
    }
}

#[test]
fn absurd_rounds_and_requests_in_a_loop_cost_bounded_memory_and_work() {
    let mut plan = Plan {
        byzantine: vec![(3, Misbehaviour::Flood)],
        ..four_validators(3000)
    };
    plan.scenario.load.rate = 8000;
    // Otherwise the connection's own bound would hide the worker's.
    plan.scenario.model.send_queue_bytes = u64::MAX / 2;
    plan.scenario.model.window_bytes = u64::MAX;
    let mut simulation = plan.start(Log::default());
    simulation.set_behaviour(3, Box::<Pest>::default());
    simulation.run_until(at_ms(3000)).unwrap();
    assert!(queue(&simulation, 0, "wanted_certificates") + queue(&simulation, 0, "orphans") <= 16);
    plan.finish(&mut simulation).unwrap();

    // The budgets are 16,384 certificates and 128 MiB a second, with one second's worth in hand.
    let log = &simulation.observer.1;
    let answers = log
        .messages(Process::primary(0), Process::primary(3))
        .count();
    assert!((16_384..4 * 16_384).contains(&answers), "{answers}");
    let served = log
        .messages(Process::worker(0, 0), Process::worker(3, 0))
        .map(|message| match message {
            Message::Worker(WorkerMessage::Batch(batch)) => batch.reference().frame_bytes(),
            _ => 0,
        });
    let served: u64 = served.sum();
    assert!((16 << 20..4 * (128 << 20)).contains(&served), "{served}");
}

#[test]
fn with_one_peer_frozen_the_rest_go_on_with_a_bounded_queue_toward_it() {
    let mut plan = four_validators(20_000);
    plan.scenario.load.rate = 40_000;
    let mut simulation = plan.start(());
    let freeze = |process| Fault::Freeze {
        process,
        lasts: ms(19_000),
    };
    simulation
        .processes(3)
        .for_each(|process| simulation.schedule(at_ms(1000), freeze(process)));
    simulation.run_until(at_ms(19_000)).unwrap();
    // It has been due 90 MB, and its connection is still open.
    assert!(simulation.worker(0, 0).unwrap().connected().contains(3));
    let queued = simulation.queued_bytes(Process::worker(0, 0), Process::worker(3, 0));
    assert!(
        (PEER_WINDOW_BYTES..PEER_WINDOW_BYTES + 600_000).contains(&queued),
        "{queued}"
    );
    assert!(
        simulation
            .primary(0)
            .unwrap()
            .status()
            .resume_point
            .transactions
            > 30_000 * 15
    );
    plan.finish(&mut simulation).unwrap();
}

/// Its worker's first copy of batch 2 never reaches validator 1.
struct LoseOneCopy(bool);

impl Behaviour for LoseOneCopy {
    fn worker_outgoing(
        &mut self,
        worker: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
        let is_the_batch =
            matches!(&message, WorkerMessage::Batch(batch) if batch.reference().id.sequence == 2);
        if !(to == 1 && is_the_batch && std::mem::take(&mut self.0)) {
            seat.send_as_worker(worker, to, message);
        }
    }
}

#[test]
fn a_primary_tells_its_worker_to_fetch_a_missed_batch_and_then_votes() {
    let mut plan = four_validators(4000);
    // The vote must be in time for the round.
    plan.scenario.settings.max_header_delay = 1000;
    let mut simulation = plan.start(Log::default());
    simulation.set_behaviour(0, Box::new(LoseOneCopy(true)));
    // Without validator 3's vote, the header needs validator 1's.
    simulation.set_behaviour(
        3,
        Box::new(Lose(|message| matches!(message, PrimaryMessage::Vote(_)))),
    );
    plan.finish(&mut simulation).unwrap();
    let (checker, log) = &simulation.observer;
    let is_missed = |batch: &BatchRef| (batch.id.author, batch.id.sequence) == (0, 2);
    let block = checker
        .blocks()
        .iter()
        .find(|block| block.batches.iter().any(is_missed))
        .unwrap();
    let steps = log
        .arrivals
        .iter()
        .filter_map(|(from, to, message)| match message {
            _ if from.validator != 1 && to.validator != 1 => None,
            Message::ToWorker(ToWorker::Keep { batches, .. }) if batches.iter().any(is_missed) => {
                Some("keep")
            }
            Message::Worker(WorkerMessage::Fetch(batches)) if batches.iter().any(is_missed) => {
                Some("fetch")
            }
            Message::Worker(WorkerMessage::Batch(batch)) if is_missed(batch.reference()) => {
                Some("batch")
            }
            Message::Primary(PrimaryMessage::Vote(vote)) if vote.header == block.digest => {
                (from.validator == 1).then_some("vote")
            }
            _ => None,
        });
    assert_eq!(
        steps.collect::<Vec<_>>(),
        ["keep", "fetch", "batch", "vote"]
    );
}

#[test]
fn a_bullshark_leader_that_wakes_late_still_proposes_in_its_round() {
    let mut plan = four_validators(2000);
    plan.scenario.settings.consensus = Consensus::Bullshark;
    // Validator 2 leads round 4, and wakes to a quorum of it.
    plan.faults.push((
        at_ms(700),
        Fault::Freeze {
            process: Process::primary(2),
            lasts: ms(300),
        },
    ));
    let mut simulation = plan.start(());
    plan.finish(&mut simulation).unwrap();
    assert_eq!(
        simulation.observer.0.commits()[1].leader,
        Slot {
            round: 4,
            creator: 2
        }
    );
}
