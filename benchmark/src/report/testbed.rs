//! Sorts records into testbeds and their curves. Only like is compared with like.

use std::collections::BTreeMap;

use mrv_config::{Ordering, Preset};
use serde_json::Value;

use super::curves::{Condition, Curve};
use crate::results::{Mode, Record, Run};

/// The parameters that the experiments vary. Any other one makes another testbed.
const VARIED: [&str; 3] = ["ordering", "batch_size", "mrv_f"];

/// What one curve of a plot stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum System {
    Tusk,
    Mrv,
    Dod,
    /// MRV under the `recommended` preset, where it is drawn beside the paper's three.
    Recommended,
}

impl System {
    pub(super) const ALL: [Self; 4] = [Self::Tusk, Self::Mrv, Self::Dod, Self::Recommended];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Tusk => "Tusk",
            Self::Mrv | Self::Recommended => "MRV",
            Self::Dod => "DoD-style",
        }
    }
}

/// The runs that differ only in their condition, system and load.
pub(super) struct Testbed<'a> {
    pub mode: Mode,
    pub description: String,
    /// Whether its systems, but for [`System::Recommended`], ran under the `paper` preset.
    pub is_papers: bool,
    pub records: Vec<&'a Record>,
    pub curves: BTreeMap<(Condition, System), Curve<'a>>,
}

impl<'a> Testbed<'a> {
    pub(super) fn all(records: &'a [Record]) -> Vec<Self> {
        let mut groups = BTreeMap::<_, Vec<&Record>>::new();
        for record in records {
            let preset = record.preset();
            let key = (record.mode, describe(record, preset), preset);
            groups.entry(key).or_default().push(record);
        }
        let mut testbeds = Vec::new();
        // `paper` sorts last, so it takes its `recommended` runs before those get a testbed.
        while let Some(((mode, mut description, preset), mut records)) = groups.pop_last() {
            let is_papers = preset == Some(Preset::Paper);
            let beside = groups.get_mut(&(mode, description.clone(), Some(Preset::Recommended)));
            if let Some(beside) = beside.filter(|_| is_papers) {
                records.extend(beside.extract_if(.., |run| run.ordering == Ordering::Mrv));
            }
            description.extend(preset.map(|preset| format!(", {preset} preset")));
            if !records.is_empty() {
                testbeds.push(Self::new(mode, description, is_papers, records));
            }
        }
        testbeds.reverse();
        testbeds
    }

    fn new(mode: Mode, description: String, is_papers: bool, records: Vec<&'a Record>) -> Self {
        let mut testbed = Self {
            mode,
            description,
            is_papers,
            records,
            curves: BTreeMap::new(),
        };
        let mut by_curve = BTreeMap::<_, Vec<&Record>>::new();
        for record in &testbed.records {
            let key = (Condition::of(record), testbed.system_of(record));
            by_curve.entry(key).or_default().push(record);
        }
        testbed.curves = by_curve
            .into_iter()
            .filter_map(|(key, runs)| Some((key, Curve::new(runs)?)))
            .collect();
        testbed
    }

    pub(super) fn system_of(&self, record: &Record) -> System {
        match record.ordering {
            _ if self.is_papers && record.preset() != Some(Preset::Paper) => System::Recommended,
            Ordering::Tusk => System::Tusk,
            Ordering::Mrv => System::Mrv,
            Ordering::Dod => System::Dod,
        }
    }

    /// A system's name in legends and tables, which says whose it is.
    pub(super) fn label(&self, system: System) -> String {
        let whose = match system {
            System::Recommended => " (ours: recommended preset)",
            _ if self.is_papers => " (paper preset)",
            _ => "",
        };
        format!("{}{whose}", system.name())
    }

    /// Only MRV reads `f`, so Tusk's curve serves for every value of it.
    pub(super) fn curve(&self, condition: Condition, system: System) -> Option<&Curve<'a>> {
        let f = if system == System::Tusk {
            Condition::plain(condition.nodes).f
        } else {
            condition.f
        };
        self.curves.get(&(Condition { f, ..condition }, system))
    }

    pub(super) fn conditions(&self) -> Vec<Condition> {
        let mut conditions: Vec<_> = self
            .curves
            .keys()
            .map(|&(condition, _)| condition)
            .collect();
        conditions.dedup();
        conditions
    }

    pub(super) fn is_on_aws(&self) -> bool {
        self.mode == Mode::Measured && self.description.starts_with("remote, AWS testbed")
    }
}

/// All that the experiments do not vary, and that the preset does not set.
fn describe(record: &Record, preset: Option<Preset>) -> String {
    let setup = record
        .setup
        .split(", ")
        .filter(|part| !part.is_empty() && !part.starts_with("seed "));
    let mut parts: Vec<String> = setup
        .map(String::from)
        .chain(record.machines.iter().cloned())
        .collect();
    parts.extend(record.wan.then(|| "five regions".into()));
    parts.extend(
        preset
            .is_none()
            .then(|| format!("{} consensus", record.consensus)),
    );
    parts.extend((record.workers > 1).then(|| format!("{} workers each", record.workers)));
    parts.extend((record.tx_size > 0).then(|| format!("transactions of {} B", record.tx_size)));
    parts.extend((record.duration_s > 0).then(|| format!("{} s of load", record.duration_s)));
    let usual = Run::default();
    parts.extend((record.payload != usual.payload).then(|| "random payloads".into()));
    let bursts = record.bursts_per_second;
    parts.extend(
        (bursts > 0 && bursts != usual.bursts_per_second)
            .then(|| format!("{bursts} bursts a second")),
    );
    let defaults =
        serde_json::to_value(preset.map_or(usual.settings, Preset::settings)).unwrap_or_default();
    let is_notable = |(name, value): &(&String, &Value)| {
        *name != "consensus" && !VARIED.contains(&name.as_str()) && defaults[name] != **value
    };
    let parameters = record
        .parameters
        .as_object()
        .into_iter()
        .flatten()
        .filter(is_notable);
    parts.extend(parameters.map(|(name, value)| format!("{name} {value}")));
    parts.join(", ")
}
