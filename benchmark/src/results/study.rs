//! The fairness study as data: its design, and the scores that `fairness.json` holds.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::value_parser;
use mrv_config::Consensus;
use serde::{Deserialize, Serialize};

use super::{Estimate, Mode, replace_file};

pub(super) const FILE_NAME: &str = "fairness.json";

/// The choices that define a study. The same design gives the same results.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
pub(crate) struct Design {
    /// Validators in the committee
    #[arg(long, value_name = "N", default_value_t = Self::default().nodes, value_parser = value_parser!(u16).range(4..=100))]
    pub nodes: u16,
    /// How many of them attack [default: the most that the committee survives]
    #[arg(long, value_name = "K")]
    pub attackers: Option<u16>,
    /// Runs of each strategy, each with other places and keys
    #[arg(long, value_name = "N", default_value_t = Self::default().runs, value_parser = value_parser!(u32).range(2..=10_000))]
    pub runs: u32,
    /// The seed of the first run; each further run takes the next
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Simulated time of each run
    #[arg(long = "duration", value_name = "SECONDS", default_value_t = Self::default().duration_s, value_parser = value_parser!(u64).range(20..=3600))]
    pub duration_s: u64,
    /// The commit rule
    #[arg(long, value_name = "tusk|bullshark|shoal", default_value_t)]
    pub consensus: Consensus,
    #[arg(skip = Self::default().counts)]
    #[serde(default = "Unit::of_older_files")]
    pub counts: Unit,
}

/// What the front-running metrics count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Unit {
    /// The victim's blocks, against those that attackers sent after its header. Only saved files have this.
    Blocks,
    Transactions,
}

impl Unit {
    fn of_older_files() -> Self {
        Self::Blocks
    }
}

impl Default for Design {
    fn default() -> Self {
        Self {
            nodes: 10,
            attackers: None,
            runs: 40,
            seed: 0,
            duration_s: 30,
            consensus: Consensus::default(),
            counts: Unit::Transactions,
        }
    }
}

impl Design {
    pub(crate) fn attackers(&self) -> u16 {
        self.attackers.unwrap_or(self.tolerated())
    }

    /// The first seeds are run again with blind batches, whose real cryptography is slow.
    pub(crate) fn blind_runs(&self) -> u32 {
        self.runs.div_ceil(4).max(2)
    }

    fn tolerated(&self) -> u16 {
        self.nodes.saturating_sub(1) / 3
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (nodes, most, found) = (self.nodes, self.tolerated(), self.attackers());
        ensure!(
            (1..=most).contains(&found),
            "attackers: must be from 1 to {most} among {nodes} validators, found {found}"
        );
        Ok(())
    }
}

/// What is scored. Times are in milliseconds, and the others but `Replies` are percentages or their
/// differences.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Metric {
    Enforced,
    LostToCycle,
    Truncated,
    Conflict,
    NoSignal,
    Agreement,
    SameRoundAgreement,
    CertificateAgreement,
    EnforcedAgreement,
    FrontRun,
    Undecided,
    Answered,
    /// The transactions that the attackers sent as replies in a run.
    Replies,
    ReadAfterMs,
    PublicRace,
    NeverCommitted,
    WaitMs,
    /// The order's score minus that of Tusk's order on the same DAG, as is the next.
    SameRoundAgreementOverTusk,
    FrontRunOverTusk,
    /// The strategy's score minus the control's, whose attackers are in the same places.
    FrontRunOverControl,
    /// Blind batches' score minus that of the same order without them, on the same seeds.
    PublicRaceOverPlain,
}

/// One order's scores. A metric is absent if no run had a case of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scores {
    pub order: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub window: Option<u64>,
    pub metrics: BTreeMap<Metric, Estimate>,
    pub wins_by_key: Vec<Option<Estimate>>,
    pub wins_by_region: Vec<Option<Estimate>>,
    /// By the region of the victim.
    pub front_run_by_region: Vec<Option<Estimate>>,
}

/// The control, or one strategy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scenario {
    pub name: String,
    /// Tusk's comes first.
    pub orders: Vec<Scores>,
    /// Each rule under each window, for the scenarios in which it is swept.
    pub windows: Vec<Scores>,
    /// Of runs of their own, under the `recommended` preset. Older files have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blind: Option<Scores>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Study {
    pub mode: Mode,
    #[serde(rename = "settings")]
    pub design: Design,
    /// The control comes first.
    pub scenarios: Vec<Scenario>,
}

impl Scores {
    pub(crate) fn get(&self, metric: Metric) -> Option<Estimate> {
        self.metrics.get(&metric).copied()
    }
}

impl Scenario {
    /// Each order, and then blind batches.
    pub(crate) fn orders_and_blind(&self) -> impl Iterator<Item = &Scores> {
        self.orders.iter().chain(&self.blind)
    }
}

impl Study {
    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        replace_file(
            &folder.join(FILE_NAME),
            &(serde_json::to_string(self)? + "\n"),
        )
    }
}
