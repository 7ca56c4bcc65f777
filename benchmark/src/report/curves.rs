//! A curve of latency against throughput, and the condition under which it was measured.

use std::collections::BTreeMap;

use mrv_config::{Ordering, Settings};

use crate::results::{Estimate, Record};

/// A load saturates the system if the throughput is below this share of it, or the latency is
/// above this multiple of that at the lightest load.
const SATURATED: (f64, f64) = (0.85, 2.0);
/// A load is sustained if it stays within these two limits, which are of the same kind.
const SUSTAINED: (f64, f64) = (0.9, 1.25);

pub(super) fn thousands(tps: f64) -> String {
    let decimals = usize::from(tps < 9950.0 && tps % 1000.0 != 0.0);
    format!("{:.decimals$}K", tps / 1e3)
}

/// What the experiments vary, beside the system and the load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Condition {
    pub nodes: usize,
    pub crashed: usize,
    pub f: u64,
    pub batch_size: u64,
}

impl Condition {
    /// The defaults for this many validators.
    pub(super) fn plain(nodes: usize) -> Self {
        Self {
            nodes,
            crashed: 0,
            f: nodes.saturating_sub(1) as u64 / 3,
            batch_size: Settings::default().batch_size as u64,
        }
    }

    pub(super) fn of(record: &Record) -> Self {
        let plain = Self::plain(record.nodes);
        let f = record.parameters["mrv_f"]
            .as_u64()
            .filter(|_| record.ordering == Ordering::Mrv);
        Self {
            crashed: record.crashed,
            f: f.unwrap_or(plain.f),
            batch_size: record.parameters["batch_size"]
                .as_u64()
                .unwrap_or(plain.batch_size),
            ..plain
        }
    }

    pub(super) fn is_plain(self) -> bool {
        self == Self::plain(self.nodes)
    }

    /// Names the defaults too, where asked.
    pub(super) fn describe(self, with_f: bool, with_batch: bool) -> String {
        let plain = Self::plain(self.nodes);
        let parts = [
            (true, format!("{} validators", self.nodes)),
            (self.crashed > 0, format!("{} crashed", self.crashed)),
            (
                self.f != plain.f || with_f && self.crashed == 0,
                format!("f = {}", self.f),
            ),
            (
                self.batch_size != plain.batch_size || with_batch,
                format!("{} KB batches", self.batch_size as f64 / 1e3),
            ),
        ];
        parts
            .into_iter()
            .filter_map(|(is_shown, text)| is_shown.then_some(text))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// The good runs of one curve at one offered load.
pub(crate) struct Step<'a> {
    pub rate: u64,
    pub runs: Vec<&'a Record>,
    pub tps: Estimate,
    pub latency_ms: Estimate,
    pub is_sustained: bool,
    is_saturated: bool,
}

pub(crate) struct Curve<'a> {
    /// By rising load.
    pub steps: Vec<Step<'a>>,
    /// Whether the load rose until it saturated the system, or made a run fail.
    pub reaches_limit: bool,
}

impl<'a> Curve<'a> {
    /// `None` without a good run.
    pub(crate) fn new(records: impl IntoIterator<Item = &'a Record>) -> Option<Self> {
        let (good, failed): (Vec<_>, Vec<_>) =
            records.into_iter().partition(|record| is_good(record));
        let mut by_rate = BTreeMap::<u64, Vec<&Record>>::new();
        for record in good {
            by_rate.entry(record.rate).or_default().push(record);
        }
        let mut steps = Vec::<Step>::new();
        for (rate, runs) in by_rate {
            let tps = Estimate::with_deviation(runs.iter().map(|run| run.tps as f64))?;
            let latency_ms = Estimate::with_deviation(runs.iter().map(|run| run.latency_ms.mean))?;
            let first_ms = steps
                .first()
                .map_or(latency_ms, |first| first.latency_ms)
                .mean;
            let is_within = |(share, multiple): (f64, f64)| {
                tps.mean >= share * rate as f64 && latency_ms.mean <= multiple * first_ms
            };
            let is_sustained = is_within(SUSTAINED) && !runs.iter().all(|run| run.latency_climbs);
            steps.push(Step {
                rate,
                tps,
                latency_ms,
                is_sustained,
                is_saturated: !is_within(SATURATED),
                runs,
            });
        }
        let last = steps.last()?;
        let reaches_limit = last.is_saturated || failed.iter().any(|run| run.rate > last.rate);
        Some(Self {
            steps,
            reaches_limit,
        })
    }

    pub(crate) fn lightest(&self) -> &Step<'a> {
        &self.steps[0]
    }

    /// The highest throughput at any load.
    pub(crate) fn peak(&self) -> f64 {
        self.steps
            .iter()
            .map(|step| step.tps.mean)
            .fold(0.0, f64::max)
    }

    /// The loads that both sustain.
    pub(crate) fn beside<'b>(
        &'b self,
        other: &'b Self,
    ) -> impl Iterator<Item = (&'b Step<'a>, &'b Step<'a>)> {
        let partner = |step: &Step| {
            other
                .steps
                .iter()
                .find(|theirs| theirs.rate == step.rate && theirs.is_sustained)
        };
        self.steps
            .iter()
            .filter(|step| step.is_sustained)
            .filter_map(move |step| Some((step, partner(step)?)))
    }
}

pub(crate) fn is_good(record: &Record) -> bool {
    record.failures.is_empty() && record.lost == 0 && record.duplicated == 0 && record.agreement
}
