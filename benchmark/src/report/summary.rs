//! Runs and records as text for people.

use std::fmt::{self, Display, Formatter};

use indicatif::HumanCount;
use mrv_config::Preset;
use mrv_executor::PairCounts;

use crate::results::{Record, Run};

impl Display for Run {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} validators", self.nodes)?;
        if self.crashed > 0 {
            write!(f, " ({} crashed)", self.crashed)?;
        }
        if self.workers > 1 {
            write!(f, " with {} workers each", self.workers)?;
        }
        if self.wan {
            f.write_str(" in five regions")?;
        }
        let settings = &self.settings;
        write!(
            f,
            ", {} ordering on {}",
            settings.ordering, settings.consensus
        )?;
        if let Some(preset) = Preset::of(settings) {
            write!(f, ", {preset} preset")?;
        }
        if settings.blind_batches {
            f.write_str(", blind batches")?;
        }
        if let Some(faulty) = settings.mrv_f {
            write!(f, ", f = {faulty}")?;
        }
        if settings.batch_size != Self::default().settings.batch_size {
            write!(
                f,
                ", batches of {} B",
                HumanCount(settings.batch_size as u64)
            )?;
        }
        write!(
            f,
            ", {} tx/s of {} B for {} s",
            HumanCount(self.rate),
            self.tx_size,
            self.duration_s
        )
    }
}

impl Display for Record {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (tps, rate) = (HumanCount(self.tps), HumanCount(self.rate));
        let blind = if self.blind_batches {
            ", with blind batches"
        } else {
            ""
        };
        writeln!(
            f,
            "Throughput    {tps} tx/s of {rate} offered ({}){blind}",
            self.mode
        )?;
        let latency = &self.latency_ms;
        let (mean, p50, p99) = (latency.mean, latency.p50, latency.p99);
        write!(
            f,
            "Latency       mean {mean:.0} ms, median {p50:.0} ms, p99 {p99:.0} ms"
        )?;
        if self.latency_climbs {
            write!(
                f,
                "; climbs from {:.0} to {:.0} ms",
                latency.first_third, latency.last_third
            )?;
        }
        let [sent, output, lost, duplicated] =
            [self.sent, self.output, self.lost, self.duplicated].map(HumanCount);
        writeln!(
            f,
            "\nTransactions  {sent} sent, {output} output, {lost} lost, {duplicated} duplicated"
        )?;
        if let Some(pairs) = self.pairs.filter(|pairs| pairs.incomparable() > 0) {
            write_coverage(f, &pairs)?;
        }
        if let (Some(cpu), Some(harness)) = (self.cpu_us_per_tx, self.harness_cpu_us_per_tx) {
            let peak = self
                .processes
                .iter()
                .map(|p| p.peak_memory_mb)
                .fold(0.0, f64::max);
            writeln!(
                f,
                "CPU           {cpu:.1} µs a transaction in the validators, {harness:.1} µs to send and measure"
            )?;
            writeln!(f, "Memory        {peak:.0} MB at most in one process")?;
        }
        if self.agreement {
            let (live, blocks) = (
                self.nodes.saturating_sub(self.crashed),
                HumanCount(self.blocks),
            );
            write!(
                f,
                "Agreement     yes: {live} validators have chain {:.16} after {blocks} blocks",
                self.chain
            )
        } else {
            f.write_str("Agreement     not confirmed")
        }
    }
}

fn write_coverage(f: &mut Formatter<'_>, pairs: &PairCounts) -> fmt::Result {
    let share = |count: u64| 100.0 * count as f64 / pairs.incomparable() as f64;
    writeln!(
        f,
        "MRV evidence  orders {:.1}% of {} incomparable pairs ({:.1}% lost to a cycle, {:.1}% truncated, {:.1}% conflict, {:.1}% no signal)",
        share(pairs.enforced),
        HumanCount(pairs.incomparable()),
        share(pairs.edge.saturating_sub(pairs.enforced)),
        share(pairs.truncated),
        share(pairs.conflict),
        share(pairs.no_signal)
    )
}
