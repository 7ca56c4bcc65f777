//! The result of one run: what `--json` prints and `results.json` lists.
//!
//! Every field may be absent from a file, and fields of other versions are kept in `extra`.

use mrv_config::{Consensus, Ordering, Preset, Settings};
use mrv_executor::PairCounts;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Latency, Measurements, Payload, Run};

/// How a figure was got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// Real processes on a real network.
    #[default]
    Measured,
    /// Real processes on one machine, with injected delay.
    Emulated,
    /// Virtual time.
    Simulated,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Measured => "measured",
            Self::Emulated => "emulated",
            Self::Simulated => "simulated",
        })
    }
}

/// What one validator process cost.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProcessUsage {
    pub name: String,
    /// User and system time. In a record, from the start of the load to the last output.
    pub cpu_s: f64,
    /// Resident memory at the end, and at its highest, in millions of bytes.
    pub memory_mb: f64,
    pub peak_memory_mb: f64,
}

/// One second of a run, counted from the start of the load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Second {
    /// Transactions that came out in it.
    pub output: u64,
    /// The mean latency of the transactions that were due in it.
    pub latency_ms: Option<f64>,
    /// The resident memory of the largest process.
    pub memory_mb: Option<f64>,
}

/// One run's description and figures.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Record {
    pub mode: Mode,
    pub ordering: Ordering,
    pub consensus: Consensus,
    pub blind_batches: bool,
    pub nodes: usize,
    pub workers: usize,
    pub crashed: usize,
    pub rate: u64,
    pub tx_size: usize,
    pub duration_s: u64,
    pub wan: bool,
    pub payload: Payload,
    pub bursts_per_second: u32,
    /// The validators' parameter file, in full.
    pub parameters: Value,

    /// The steady rate of output while the load ran.
    pub tps: u64,
    /// All output over the time from the first send to the last output.
    pub overall_tps: u64,
    pub latency_ms: Latency,
    pub latency_climbs: bool,
    pub sent: u64,
    /// Distinct transactions at the final output.
    pub output: u64,
    pub lost: u64,
    pub duplicated: u64,
    /// Whether all live validators had the same `chain` after the same `blocks`.
    pub agreement: bool,
    pub chain: String,
    pub blocks: u64,
    /// Why the run failed. A good run has none.
    pub failures: Vec<String>,

    /// The pairs of blocks within MRV's slices, by what ordered them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairs: Option<PairCounts>,
    /// Microseconds of CPU, over all validator processes, per transaction output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu_us_per_tx: Option<f64>,
    /// The same for sending the load and measuring it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub harness_cpu_us_per_tx: Option<f64>,
    pub processes: Vec<ProcessUsage>,
    /// The kinds of hardware that ran it.
    pub machines: Vec<String>,
    pub series: Vec<Second>,

    /// What ran it: the kind of runner, and its binaries, hosts or model.
    pub setup: String,
    /// Which repetition of this run it is, from 0.
    pub repeat: u32,
    /// Tells a sweep that this run is done, and names the folder of its logs.
    pub id: String,
    #[serde(flatten)]
    pub extra: Map<String, Value>,
}

impl Record {
    /// The description of `run` and the figures of `measurements`, with loss, repeats and an empty output
    /// entered as failures. Agreement is for the caller to enter.
    pub(crate) fn new(mode: Mode, run: &Run, measurements: &Measurements) -> Self {
        let (latency_ms, output) = (measurements.latency(), measurements.output());
        let second = |(output, latency_ms)| Second {
            output,
            latency_ms,
            memory_mb: None,
        };
        let mut record = Self {
            mode,
            ordering: run.settings.ordering,
            consensus: run.settings.consensus,
            blind_batches: run.settings.blind_batches,
            nodes: run.nodes,
            workers: run.workers,
            crashed: run.crashed,
            rate: run.rate,
            tx_size: run.tx_size,
            duration_s: run.duration_s,
            wan: run.wan,
            payload: run.payload,
            bursts_per_second: run.bursts_per_second,
            parameters: serde_json::to_value(&run.settings).unwrap_or_default(),
            tps: measurements.steady_tps(run.duration()).round() as u64,
            overall_tps: measurements.overall_tps(run.duration()).round() as u64,
            latency_ms,
            latency_climbs: latency_ms.climbs(),
            sent: measurements.sent,
            output,
            lost: measurements.sent.saturating_sub(output),
            duplicated: measurements.duplicated,
            series: measurements.seconds().map(second).collect(),
            ..Self::default()
        };
        let Self {
            sent,
            lost,
            duplicated,
            ..
        } = record;
        if output == 0 {
            record.failures.push(format!(
                "no commits: none of {sent} transactions was output"
            ));
        } else if lost > 0 {
            record
                .failures
                .push(format!("{lost} of {sent} transactions were never output"));
        }
        if duplicated > 0 {
            record
                .failures
                .push(format!("{duplicated} transactions were output again"));
        }
        record
    }

    /// The preset all of whose values the validators had.
    pub(crate) fn preset(&self) -> Option<Preset> {
        let (settings, _) = Settings::from_bytes(self.parameters.to_string().as_bytes()).ok()?;
        Preset::of(&settings)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn failures(sent: u64, output: u64, duplicated: u64) -> Vec<String> {
        let mut measurements = Measurements::default();
        (measurements.sent, measurements.duplicated) = (sent, duplicated);
        measurements.record(Duration::ZERO, Duration::from_secs(1), output);
        Record::new(Mode::Measured, &Run::default(), &measurements).failures
    }

    #[test]
    fn loss_repeats_and_silence_are_failures() {
        assert!(failures(10, 10, 0).is_empty());
        assert_eq!(
            failures(10, 9, 0),
            ["1 of 10 transactions were never output"]
        );
        assert_eq!(failures(10, 10, 2), ["2 transactions were output again"]);
        assert_eq!(
            failures(10, 0, 0),
            ["no commits: none of 10 transactions was output"]
        );
    }

    #[test]
    fn pair_counts_keep_their_names_and_may_be_absent() {
        let record: Record = serde_json::from_str(r#"{"pairs":{"edge":2}}"#).unwrap();
        assert_eq!(
            serde_json::to_string(&record.pairs).unwrap(),
            r#"{"causal":0,"edge":2,"enforced":0,"truncated":0,"conflict":0,"no_signal":0}"#
        );
    }

    #[test]
    fn a_record_of_another_version_keeps_its_fields() {
        let text = r#"{"mode":"emulated","nodes":4,"latency_ms":{"mean":900},"novelty":[1]}"#;
        let record: Record = serde_json::from_str(text).unwrap();
        assert_eq!(
            (record.mode, record.latency_ms.mean),
            (Mode::Emulated, 900.0)
        );
        assert_eq!(
            serde_json::to_value(&record).unwrap()["novelty"],
            serde_json::json!([1])
        );
    }
}
