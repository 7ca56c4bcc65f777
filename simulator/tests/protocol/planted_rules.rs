//! Proof that the simulator's faults reach the cases in which a wrong commit rule forks.
//!
//! No mock can change a validator's rule. So beside each honest one runs a plain model of Shoal, on
//! the headers and certificates that it got, and the fault is planted in those.

use std::collections::BTreeMap;

use mrv_config::{Consensus, Round, ValidatorIndex};
use mrv_consensus::Committer;
use mrv_primary::{Effects, Primary, Write};
use mrv_simulator::chaos::{Misbehaviour, Plan};
use mrv_simulator::{Fault, Message, Observer, Process};
use mrv_types::{Instant, Membership, PrimaryMessage, Slot, ValidatorSet};

use crate::{at_ms, four_validators, ms};

/// The models keep every validator in the rotation, as the real rule does up to this round.
const FULL_ROTATION_ROUNDS: Round = 10;

#[derive(Clone, Copy, PartialEq)]
enum Planted {
    Nothing,
    WholeChain,
    /// Validity stake of headers commits, as it does of certificates.
    TooFewHeaders,
}

/// The parents in each slot.
type Vertices = BTreeMap<Slot, ValidatorSet>;

#[derive(Default)]
struct Model {
    certificates: Vertices,
    headers: Vertices,
    leaders: Vec<Slot>,
}

fn in_round(vertices: &Vertices, round: Round) -> impl Iterator<Item = (u32, ValidatorSet)> {
    let first = |round| Slot { round, creator: 0 };
    let found = vertices.range(first(round)..first(round + 1));
    found.map(|(slot, &parents)| (slot.creator, parents))
}

fn children(vertices: &Vertices, slot: Slot) -> ValidatorSet {
    let linking = in_round(vertices, slot.round + 1).filter(|next| next.1.contains(slot.creator));
    linking.map(|(creator, _)| creator).collect()
}

impl Model {
    /// The next commit's chain of candidates, newest first.
    fn chain(&self, rule: &Rule) -> Option<Vec<Slot>> {
        let first = self.leaders.last().map_or(1, |last| last.round + 1);
        let highest = self.certificates.last_key_value()?.0.round;
        let candidates = (first..=highest).step_by(2);
        let newest = (candidates.map(|round| rule.schedule.leader(round)))
            .find(|&leader| self.commits_directly(leader, rule))?;
        let (mut chain, mut reached) = (vec![newest], ValidatorSet::only(newest.creator));
        for round in (first..newest.round).rev() {
            reached = in_round(&self.certificates, round + 1)
                .filter(|&(creator, _)| reached.contains(creator))
                .fold(ValidatorSet::default(), |all, (_, parents)| all | parents);
            let leader = rule.schedule.leader(round);
            if (round - first).is_multiple_of(2) && reached.contains(leader.creator) {
                chain.push(leader);
                reached = ValidatorSet::only(leader.creator);
            }
        }
        Some(chain)
    }

    fn commits_directly(&self, leader: Slot, rule: &Rule) -> bool {
        let (membership, headers) = (&rule.membership, children(&self.headers, leader));
        self.certificates.contains_key(&leader)
            && (membership.is_validity(children(&self.certificates, leader))
                || membership.is_quorum(headers)
                || rule.planted == Planted::TooFewHeaders && membership.is_validity(headers))
    }
}

struct Rule {
    membership: Membership,
    /// It gets no certificate, and only names the leaders.
    schedule: Committer,
    planted: Planted,
}

struct Models {
    rule: Rule,
    by_validator: BTreeMap<ValidatorIndex, Model>,
}

impl Observer for Models {
    fn on_arrival(&mut self, from: Process, to: Process, message: &Message, _: Instant) {
        if let Message::Primary(PrimaryMessage::Header(header)) = message
            && header.author() == from.validator
            && let Some(model) = self.by_validator.get_mut(&to.validator)
        {
            (model.headers.entry(header.slot())).or_insert(header.parents());
        }
    }

    fn on_primary_turn(&mut self, me: ValidatorIndex, _: &Primary, effects: &Effects, _: Instant) {
        let Some(model) = self.by_validator.get_mut(&me) else {
            return;
        };
        for write in &effects.writes {
            let (vertices, header) = match write {
                Write::Certificate(certificate) => (&mut model.certificates, &certificate.header),
                Write::Proposal(header) => (&mut model.headers, header),
                _ => continue,
            };
            vertices.insert(header.slot(), header.parents());
        }
        while let Some(chain) = model.chain(&self.rule) {
            let taken = match self.rule.planted {
                Planted::WholeChain => chain.len(),
                _ => 1,
            };
            model.leaders.extend(chain.iter().rev().take(taken));
        }
    }
}

fn agree(one: &[Slot], other: &[Slot]) -> bool {
    one.iter().zip(other).all(|(one, other)| one == other)
}

/// Whether two honest validators' models commit different leaders.
fn forks(plan: &Plan, planted: Planted) -> bool {
    let membership = mrv_toy::membership(plan.scenario.stakes.clone(), 1);
    let honest = plan.honest().iter();
    let mut simulation = plan.start(Models {
        rule: Rule {
            schedule: Committer::new(membership.clone(), &plan.scenario.settings),
            membership,
            planted,
        },
        by_validator: honest.map(|me| (me, Model::default())).collect(),
    });
    simulation.run_until(plan.heals_at).unwrap();
    let (checker, models) = &simulation.observer;
    let outputs = || models.by_validator.values().map(|model| &model.leaders);
    if planted == Planted::Nothing {
        assert_eq!(checker.verdict(), Ok(()));
        let real = checker.commits().iter().map(|commit| commit.leader);
        let early: Vec<_> = real
            .take_while(|leader| leader.round <= FULL_ROTATION_ROUNDS)
            .collect();
        assert!(outputs().all(|leaders| agree(leaders, &early)), "{plan}");
    }
    !outputs().all(|one| outputs().all(|other| agree(one, other)))
}

/// One of four validators equivocates, every message is up to 200 ms late, and nobody waits for a leader.
fn contested(seed: u64) -> Plan {
    let mut plan = four_validators(1000);
    (plan.scenario.seed, plan.heals_at) = (seed, at_ms(30_000));
    let settings = &mut plan.scenario.settings;
    (settings.consensus, settings.leader_timeout) = (Consensus::Shoal, 1);
    settings.max_header_delay = 1;
    plan.byzantine.push((3, Misbehaviour::Equivocate));
    for (from, to) in (0..16).map(|pair| (pair / 4, pair % 4)) {
        let (extra, spread) = (ms(0), ms(200));
        let delay = Fault::Delay {
            from,
            to,
            extra,
            spread,
        };
        plan.faults.push((at_ms(0), delay));
    }
    plan
}

/// Few runs fork, so each search starts at a seed that did. It goes on if the protocol has changed since.
fn is_caught(planted: Planted, plans: impl Iterator<Item = Plan>) {
    let found = plans.take(1000).find(|plan| forks(plan, planted));
    assert!(!forks(&found.expect("no run forked"), Planted::Nothing));
}

#[test]
fn committing_the_whole_chain_of_candidates_is_caught() {
    let plans = (377..).map(Plan::from_seed).filter(|plan| {
        !plan.is_dod() && plan.scenario.stakes.len() >= 4 && !plan.faults.is_empty()
    });
    let under_shoal = plans.map(|mut plan| {
        let settings = &mut plan.scenario.settings;
        // A model may lag its validator, and needs certificates that the validator would collect.
        (settings.consensus, settings.gc_depth) = (Consensus::Shoal, 1000);
        settings.retain_rounds = 1000;
        plan
    });
    is_caught(Planted::WholeChain, under_shoal);
}

#[test]
fn committing_on_too_few_headers_is_caught() {
    is_caught(Planted::TooFewHeaders, (92..).map(contested));
}
