//! One line for each run, for spreadsheets and other plotting tools.

use super::curves::Condition;
use crate::results::Record;

type Column = (&'static str, fn(&Record) -> String);

const COLUMNS: [Column; 29] = [
    ("mode", |run| run.mode.to_string()),
    ("ordering", |run| run.ordering.to_string()),
    ("consensus", |run| run.consensus.to_string()),
    ("nodes", |run| run.nodes.to_string()),
    ("workers", |run| run.workers.to_string()),
    ("crashed", |run| run.crashed.to_string()),
    ("mrv_f", |run| Condition::of(run).f.to_string()),
    ("batch_size", |run| {
        Condition::of(run).batch_size.to_string()
    }),
    ("tx_size", |run| run.tx_size.to_string()),
    ("wan", |run| run.wan.to_string()),
    ("duration_s", |run| run.duration_s.to_string()),
    ("rate", |run| run.rate.to_string()),
    ("repeat", |run| run.repeat.to_string()),
    ("tps", |run| run.tps.to_string()),
    ("latency_mean_ms", |run| run.latency_ms.mean.to_string()),
    ("latency_p50_ms", |run| run.latency_ms.p50.to_string()),
    ("latency_p99_ms", |run| run.latency_ms.p99.to_string()),
    ("latency_climbs", |run| run.latency_climbs.to_string()),
    ("sent", |run| run.sent.to_string()),
    ("output", |run| run.output.to_string()),
    ("lost", |run| run.lost.to_string()),
    ("duplicated", |run| run.duplicated.to_string()),
    ("agreement", |run| run.agreement.to_string()),
    ("cpu_us_per_tx", |run| {
        run.cpu_us_per_tx
            .map(|us| us.to_string())
            .unwrap_or_default()
    }),
    ("setup", |run| text(&run.setup)),
    ("id", |run| text(&run.id)),
    ("failures", |run| text(&run.failures.join("; "))),
    ("blind_batches", |run| run.blind_batches.to_string()),
    ("preset", |run| {
        run.preset()
            .map(|preset| preset.to_string())
            .unwrap_or_default()
    }),
];

pub(super) fn table(records: &[Record]) -> String {
    let lines = records
        .iter()
        .map(|record| COLUMNS.map(|(_, cell)| cell(record)).join(","));
    std::iter::once(COLUMNS.map(|(name, _)| name).join(","))
        .chain(lines)
        .map(|line| line + "\n")
        .collect()
}

/// A spreadsheet would run a cell that starts like a formula.
fn text(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) {
        "'"
    } else {
        ""
    };
    format!(
        "\"{guard}{}\"",
        text.replace('"', "\"\"").replace(char::is_control, " ")
    )
}
