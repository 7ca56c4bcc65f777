//! The paper's three experiments, as curves whose load rises until the system saturates.
//!
//! They run under the `paper` preset. `recommended` is a further curve by committee size and crashes.

use mrv_config::{Ordering, Preset, Settings};

use crate::report::{BATCH_SIZES, COMMITTEE, Curve};
use crate::results::{Record, Run};
use crate::run::runner::Point;

const ORDERINGS: [Ordering; 3] = [Ordering::Tusk, Ordering::Mrv, Ordering::Dod];
/// Offered loads in thousands a second.
const LOADS: &[u64] = &[10, 50, 100, 200, 300, 400, 600, 800, 1200];
const FEWER_LOADS: &[u64] = &[10, 100, 200, 300, 400, 800, 1200];
const FEWEST_LOADS: &[u64] = &[10, 200, 400, 800, 1200];
/// From this size on, a simulation is so slow that it gets fewer loads, and one run at each.
const LARGE_COMMITTEE: usize = 30;

pub(super) struct Experiments {
    pub sizes: Vec<usize>,
    pub is_quick: bool,
    pub is_simulated: bool,
    pub duration_s: Option<u64>,
    pub repeats: Option<u32>,
}

/// One curve being measured: the same run at rising loads, until the system saturates.
pub(super) struct Climb {
    run: Run,
    loads: &'static [u64],
    repeats: u32,
    /// How long one of its runs takes relative to other curves', for estimating the time left.
    cost: f64,
    pub records: Vec<Record>,
}

impl Experiments {
    pub(super) fn climbs(&self) -> Vec<Climb> {
        let climb = |nodes, ordering, crashed, settings: Settings| {
            let is_rationed = self.is_simulated && nodes >= LARGE_COMMITTEE;
            let (loads, repeats, duration_s) = match (self.is_quick, is_rationed) {
                (false, _) if !self.is_simulated => (LOADS, 3, 60),
                (false, false) => (LOADS, 2, 20),
                (false, true) => (FEWER_LOADS, 1, 20),
                (true, false) => (FEWER_LOADS, 2, 15),
                (true, true) => (FEWEST_LOADS, 1, 15),
            };
            let duration_s = self.duration_s.unwrap_or(duration_s);
            let run = Run {
                nodes,
                crashed,
                duration_s,
                wan: self.is_simulated,
                settings: Settings {
                    ordering,
                    ..settings
                },
                ..Run::default()
            };
            let cost = if self.is_simulated {
                (nodes * nodes + 100) as f64
            } else {
                1.0
            };
            Climb {
                run,
                loads,
                repeats: self.repeats.unwrap_or(repeats),
                cost,
                records: Vec::new(),
            }
        };
        let paper = || Preset::Paper.settings();
        let ours = |nodes, crashed| {
            climb(
                nodes,
                Ordering::Mrv,
                crashed,
                Preset::Recommended.settings(),
            )
        };
        let mut climbs = Vec::new();
        for &nodes in &self.sizes {
            climbs.extend(ORDERINGS.map(|system| climb(nodes, system, 0, paper())));
            climbs.push(ours(nodes, 0));
        }
        if self.sizes.contains(&COMMITTEE) {
            // The first experiment has f = 3 and the largest batches, which are the defaults.
            climbs.push(climb(
                COMMITTEE,
                Ordering::Mrv,
                0,
                Settings {
                    mrv_f: Some(1),
                    ..paper()
                },
            ));
            for crashed in [1, 3] {
                climbs.extend(
                    [Ordering::Tusk, Ordering::Mrv]
                        .map(|system| climb(COMMITTEE, system, crashed, paper())),
                );
                climbs.push(ours(COMMITTEE, crashed));
            }
            for batch_size in BATCH_SIZES
                .map(|size| size as usize)
                .into_iter()
                .filter(|&size| size != paper().batch_size)
            {
                climbs.extend(ORDERINGS.map(|system| {
                    climb(
                        COMMITTEE,
                        system,
                        0,
                        Settings {
                            batch_size,
                            ..paper()
                        },
                    )
                }));
            }
        }
        climbs
    }
}

impl Climb {
    /// All the runs that it has if no load saturates the system.
    pub(super) fn points(&self) -> impl Iterator<Item = Point> {
        let repeats = |&load: &u64| (0..self.repeats).map(move |repeat| (load * 1000, repeat));
        self.loads.iter().flat_map(repeats).map(|(rate, repeat)| {
            Point::new(
                Run {
                    rate,
                    ..self.run.clone()
                },
                repeat,
            )
        })
    }

    /// `None` once a load has saturated the system, or has failed in every run.
    pub(super) fn next(&self) -> Option<Point> {
        let done = self.records.len();
        let is_between_loads = done > 0 && done.is_multiple_of(self.repeats as usize);
        let has_ended =
            is_between_loads && Curve::new(&self.records).is_none_or(|curve| curve.reaches_limit);
        self.points().nth(done).filter(|_| !has_ended)
    }

    pub(super) fn cost(&self) -> f64 {
        self.cost
    }

    pub(super) fn most_runs_left(&self) -> usize {
        self.next().map_or(0, |_| {
            self.loads.len() * self.repeats as usize - self.records.len()
        })
    }
}
