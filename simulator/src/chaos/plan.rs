//! What a seed picks: the committee, its limits, the network and the faults, and their rates too.

use std::fmt;
use std::time::Duration;

use mrv_config::{Consensus, MrvRule, MrvTieBreak, Ordering, Settings, Stakes, ValidatorIndex};
use mrv_types::{Instant, ValidatorSet};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Misbehaviour;
use super::byzantine::Combined;
use crate::{Behaviour, Fault, Load, Model, OptOuts, Process, Scenario};

const COMMITTEE_SIZES: [usize; 20] = [1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 5, 6, 7, 7, 7, 10];

#[derive(Clone, Debug)]
pub struct Plan {
    pub scenario: Scenario,
    /// A validator that is named twice misbehaves in both ways.
    pub byzantine: Vec<(ValidatorIndex, Misbehaviour)>,
    pub faults: Vec<(Instant, Fault)>,
    /// No fault lasts beyond this. Byzantine validators never heal.
    pub heals_at: Instant,
}

impl Plan {
    /// The scenario without faults.
    pub fn new(scenario: Scenario) -> Self {
        let scenario = Scenario {
            tracks_flushes: true,
            ..scenario
        };
        Self {
            scenario,
            byzantine: Vec::new(),
            faults: Vec::new(),
            heals_at: Instant::default(),
        }
    }

    pub fn from_seed(seed: u64) -> Self {
        let mut dice = Dice(ChaCha8Rng::seed_from_u64(seed));
        // The simulation draws from the same seed.
        dice.0.set_stream(1);
        let (stakes, model) = (dice.stakes(), dice.model());
        let settings = dice.settings(&stakes);
        let round = round_time(&model, &settings);
        // A few runs are long enough for a validator to fall behind by more than one request.
        let is_long = stakes.len() <= 5 && dice.one_in(16);
        let stormy = round
            * if is_long {
                400
            } else {
                dice.0.random_range(20..70)
            };

        // And a few have enough batches to fill headers, requests and the sequence window.
        let is_heavy = stakes.len() <= 4 && !is_long && dice.one_in(50);
        let per_round = if is_heavy { 400 } else { dice.pick(&[1, 2, 8]) };

        let workers = dice.pick(&[1, 1, 1, 2]);
        let clients = stakes.len() as u64 * u64::from(workers);
        let bursts_per_second = (1000 / round.as_millis() as u64).max(1);
        let load = Load {
            rate: clients * bursts_per_second * per_round / 2 + 1,
            transaction_bytes: 100,
            bursts_per_second,
            start: Instant::default(),
            duration: stormy + 4 * round,
        };
        let mut plan = Self::new(Scenario {
            workers,
            settings,
            model,
            ..Scenario::new(stakes, load, seed)
        });
        plan.heals_at = Instant::default() + stormy;
        plan.byzantine = dice.byzantine(&plan.scenario.stakes);
        // Without a genesis, an earlier run's certificates are as good as this one's.
        let replays = |&(_, misbehaviour): &_| misbehaviour == Misbehaviour::ReplayOldRun;
        plan.scenario.has_genesis = dice.one_in(2) || plan.byzantine.iter().any(replays);
        let kinds: Vec<u32> = (0..dice.0.random_range(1..=6))
            .map(|_| dice.0.random_range(0..FAULT_KINDS))
            .collect();
        for _ in 0..dice.pick(&[0, 2, 4, 8, 8, 16, 32]) {
            let kind = dice.pick(&kinds);
            plan.add_fault(kind, round, &mut dice);
        }
        plan.faults.sort_by_key(|&(at, _)| at);
        // Drawn last, so that all else in a seed's plan is as it would be without.
        if dice.one_in(4) {
            plan.scenario.opt_outs = dice.opt_outs(plan.scenario.live());
            plan.scenario.settings.commit_early = dice.one_in(2);
        }
        plan.sometimes_dod()
            .sometimes_blind()
            .sometimes_losing_a_store()
    }

    /// The same plan with a leader in every round, and early proposals unless it is the baseline's.
    #[must_use]
    pub fn under_shoal(mut self) -> Self {
        let settings = &mut self.scenario.settings;
        (settings.consensus, settings.propose_early) = (Consensus::Shoal, None);
        self
    }

    pub fn honest(&self) -> ValidatorSet {
        self.scenario.live()
            - self
                .byzantine
                .iter()
                .map(|&(validator, _)| validator)
                .collect()
    }

    /// A new mock for a Byzantine validator.
    pub fn behaviour(&self, validator: ValidatorIndex) -> Option<Box<dyn Behaviour>> {
        let its = self
            .byzantine
            .iter()
            .filter(|&&(faulty, _)| faulty == validator);
        its.map(|(_, misbehaviour)| misbehaviour.behaviour())
            .reduce(|inner, outer| Box::new(Combined { inner, outer }))
    }

    pub(super) fn round(&self) -> Duration {
        round_time(&self.scenario.model, &self.scenario.settings)
    }

    fn add_fault(&mut self, kind: u32, round: Duration, dice: &mut Dice) {
        let at = Instant(dice.0.random_range(0..self.heals_at.0));
        let longest = dice.pick(&[round / 4, 2 * round, 10 * round, self.heals_at - at]);
        let lasts = dice.up_to(longest).min(self.heals_at - at);
        let (everyone, workers) = (self.scenario.live(), self.scenario.workers);
        let [one, other] =
            [(); 2].map(|()| dice.0.random_range(0..everyone.len() as ValidatorIndex));
        let lanes: Vec<_> = std::iter::once(None)
            .chain((0..workers).map(Some))
            .collect();
        let process = Process {
            validator: one,
            worker: dice.pick(&lanes),
        };
        let some: ValidatorSet = everyone.iter().filter(|_| dice.one_in(2)).collect();
        let processes = |validators: ValidatorSet| {
            let of = |validator| {
                lanes
                    .iter()
                    .map(move |&worker| Process { validator, worker })
            };
            validators.iter().flat_map(of).collect::<Vec<_>>()
        };
        let pairs = |from: ValidatorSet, to: ValidatorSet| {
            from.iter().flat_map(move |from| {
                (to - ValidatorSet::only(from))
                    .iter()
                    .map(move |to| (from, to))
            })
        };
        let (alone, is_power_cut) = (ValidatorSet::only(one), !dice.one_in(3));
        let sides = [
            (alone, ValidatorSet::only(other)),
            (alone, everyone),
            (everyone, alone),
            (some, everyone - some),
        ];
        let (senders, receivers) = dice.pick(&sides);
        // Without `sync_batches`, nothing is promised about batches after a power cut.
        let keeps_batches = self.scenario.settings.sync_batches;
        let crash = |process: Process| Fault::Crash {
            process,
            is_power_cut: is_power_cut && (keeps_batches || process.worker.is_none()),
            lasts,
        };
        let cut = |(from, to), lasts| {
            lanes.iter().map(move |&worker| Fault::Disconnect {
                between: [from, to].map(|validator| Process { validator, worker }),
                lasts,
            })
        };
        let mut add = |at, faults: &mut dyn Iterator<Item = Fault>| {
            self.faults.extend(faults.map(|fault| (at, fault)))
        };
        match kind {
            0 => add(at, &mut [crash(process)].into_iter()),
            1 => add(at, &mut processes(alone).into_iter().map(crash)),
            2 => add(
                at,
                &mut processes(dice.pick(&[some, everyone]))
                    .into_iter()
                    .map(crash),
            ),
            3 => add(at, &mut [Fault::Freeze { process, lasts }].into_iter()),
            4 => {
                let neighbour = if one == other {
                    Process {
                        worker: process.worker.xor(Some(0)),
                        ..process
                    }
                } else {
                    process.at(other)
                };
                add(
                    at,
                    &mut [Fault::Disconnect {
                        between: [process, neighbour],
                        lasts,
                    }]
                    .into_iter(),
                );
            }
            5 => add(
                at,
                &mut pairs(senders, receivers).flat_map(|pair| cut(pair, lasts)),
            ),
            6 | 7 => {
                add(
                    at,
                    &mut pairs(senders, receivers).map(|(from, to)| Fault::Stall {
                        from,
                        to,
                        lasts,
                    }),
                );
                // Either what was held back arrives late, or the sessions time out and lose it.
                if kind == 7 {
                    add(
                        at + lasts.mul_f32(0.9),
                        &mut pairs(senders, receivers).flat_map(|pair| cut(pair, Duration::ZERO)),
                    );
                }
            }
            _ => {
                let (extra, spread) = (dice.up_to(2 * round), dice.up_to(3 * round));
                let delay = |extra, spread| {
                    pairs(senders, receivers).map(move |(from, to)| Fault::Delay {
                        from,
                        to,
                        extra,
                        spread,
                    })
                };
                add(at, &mut delay(extra, spread));
                add(
                    dice.pick(&[at + lasts, self.heals_at]),
                    &mut delay(Duration::ZERO, Duration::ZERO),
                );
            }
        }
    }
}

const FAULT_KINDS: u32 = 9;

/// Roughly how long a round takes without faults.
fn round_time(model: &Model, settings: &Settings) -> Duration {
    let longest_delay = model.delays.iter().flatten().copied().max();
    Duration::from_millis(settings.max_header_delay).max(3 * longest_delay.unwrap_or_default())
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Scenario {
            stakes,
            workers,
            settings,
            opt_outs,
            model,
            load,
            has_genesis,
            ..
        } = &self.scenario;
        writeln!(
            formatter,
            "stakes {:?}, {workers} workers each, genesis {has_genesis}, Byzantine {:?}",
            stakes.as_slice(),
            self.byzantine
        )?;
        writeln!(
            formatter,
            "{settings:?}\n{opt_outs:?}\n{load:?}\ndelays between sites {:?}",
            model.delays
        )?;
        for (at, fault) in &self.faults {
            writeln!(formatter, "{:8.3} s  {fault:?}", at.0 as f64 / 1e6)?;
        }
        write!(
            formatter,
            "{:8.3} s  the faults heal",
            self.heals_at.0 as f64 / 1e6
        )
    }
}

struct Dice(ChaCha8Rng);

impl Dice {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.0.random_ratio(1, times)
    }

    fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_micros(self.0.random_range(0..=longest.as_micros() as u64))
    }

    fn stakes(&mut self) -> Stakes {
        let (size, largest) = (
            self.pick(&COMMITTEE_SIZES),
            self.pick(&[1, 1, 1, 3, 10, 1000]),
        );
        let stakes = (0..size)
            .map(|_| self.0.random_range(1..=largest))
            .collect();
        Stakes::new(stakes).expect("the stakes are small and positive")
    }

    fn model(&mut self) -> Model {
        let (sites, longest) = (
            self.pick(&[1, 2, 3, 5]),
            Duration::from_millis(self.pick(&[10, 40, 100])),
        );
        let mut row = |_| {
            (0..sites)
                .map(|_| self.up_to(longest) + Duration::from_millis(1))
                .collect()
        };
        Model {
            delays: (0..sites).map(&mut row).collect(),
            jitter: Duration::from_millis(self.pick(&[1, 5, 50])),
            // A slow flush widens the window in which a crash hits a turn.
            flush: Duration::from_millis(self.pick(&[1, 3, 15])),
            ..Model::five_regions()
        }
    }

    fn settings(&mut self, stakes: &Stakes) -> Settings {
        let gc_depth = self.pick(&[2, 3, 4, 4, 4, 6, 10, 50]);
        let settings = Settings {
            header_size: self.pick(&[32, 64, 1000]),
            max_header_delay: self.pick(&[50, 100, 200]),
            gc_depth,
            sync_retry_delay: self.pick(&[200, 1000, 10_000]),
            sync_retry_nodes: self.pick(&[1, 2, 3]),
            batch_size: self.pick(&[200, 500_000]),
            max_batch_delay: self.pick(&[50, 200, 500]),
            ordering: self.pick(&[
                Ordering::Mrv,
                Ordering::Mrv,
                Ordering::Mrv,
                Ordering::Mrv,
                Ordering::Tusk,
            ]),
            consensus: self.pick(&[Consensus::Tusk, Consensus::Bullshark, Consensus::Shoal]),
            mrv_rule: self.pick(&[MrvRule::StoppingTime, MrvRule::FixedWindow]),
            mrv_window: self.pick(&[None, None, Some(1), Some(2), Some(3), Some(5), Some(12)]),
            mrv_f: self.pick(&[None, None, None, Some(0), Some(1)]),
            mrv_tie_break: self.pick(&[MrvTieBreak::Creator, MrvTieBreak::Shuffled]),
            sync_batches: !self.one_in(4),
            retain_rounds: gc_depth + self.pick(&[0, 20, 40, 80, 10_000, 10_000, 10_000, 10_000]),
            leader_timeout: self.pick(&[100, 400, 1000]),
            push_budget: self.pick(&[1 << 20, 64 << 20, 512 << 20]),
            propose_early: self.pick(&[None, None, Some(true), Some(false)]),
            ..Settings::default()
        };
        let is_allowed = settings.check(stakes).is_ok();
        Settings {
            mrv_f: settings.mrv_f.filter(|_| is_allowed),
            ..settings
        }
    }

    /// Each setting is off nowhere, everywhere or at some validators.
    fn opt_outs(&mut self, everyone: ValidatorSet) -> OptOuts {
        let mut choose = || {
            let some = everyone.iter().filter(|_| self.one_in(2)).collect();
            self.pick(&[ValidatorSet::default(), everyone, some, some])
        };
        OptOuts {
            share_votes: choose(),
            follow_peers: choose(),
            early_release: choose(),
            extra_parents: choose(),
        }
    }

    /// Mostly as many as the committee tolerates.
    fn byzantine(&mut self, stakes: &Stakes) -> Vec<(ValidatorIndex, Misbehaviour)> {
        let mut candidates: Vec<_> = ValidatorSet::all(stakes.len()).iter().collect();
        candidates.shuffle(&mut self.0);
        let (mut spare, mut chosen) = (stakes.total() - stakes.quorum(), Vec::new());
        let all = Misbehaviour::ALL.iter().copied();
        let plain: Vec<_> = all.filter(|one| !one.needs_blind_batches()).collect();
        let shared = self.pick(&plain);
        for validator in candidates {
            if stakes.of(validator) > spare {
                continue;
            }
            spare -= stakes.of(validator);
            if !self.one_in(5) {
                let own = self.pick(&plain);
                chosen.push((validator, self.pick(&[shared, own])));
                if self.one_in(3) {
                    chosen.push((validator, self.pick(&plain)));
                }
            }
        }
        chosen
    }
}
