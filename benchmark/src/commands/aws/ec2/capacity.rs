//! The load that an instance's disk and network can carry, from the figures that EC2 publishes.
//!
//! Every validator receives and stores every transaction, so a larger committee carries no more.
//! Only transactions are counted: bursts above a baseline absorb the framing and the votes.

use std::fmt;

use anyhow::{Result, ensure};
use aws_sdk_ec2::types::InstanceTypeInfo;
use mrv_config::Ordering;

use crate::results::Run;
use crate::run::runner::Limit;

const MIB: f64 = (1 << 20) as f64;
const GIB: f64 = (1 << 30) as f64;
const SYSTEM_GIB: f64 = 10.0;
const LARGEST_VOLUME_GIB: f64 = 16_384.0;
/// What a gp3 volume gives at no charge, and the most that its included operations allow.
const VOLUME_MIB_PER_S: (f64, f64) = (125.0, 750.0);
/// Room for what a store holds beside the transactions. A volume cannot burst.
const VOLUME_MARGIN: f64 = 1.25;
/// Validators use public addresses, so their traffic passes an internet gateway. That allows
/// this much, or half its bandwidth to an instance of `LARGE_VCPUS`, if that is more.
const GATEWAY_GBIT_PER_S: f64 = 5.0;
const LARGE_VCPUS: usize = 32;
/// What the DoD-style baseline sends each peer about each transaction (docs/dod.md).
const DOD_BYTES: f64 = 33.0;

/// An instance's gp3 disk.
#[derive(Clone, Copy)]
pub(super) struct Volume {
    pub gib: i32,
    pub mib_per_s: i32,
}

impl Volume {
    pub(super) fn for_run(run: &Run) -> Result<Self> {
        let bytes_per_s = run.rate as f64 * run.tx_size as f64 * VOLUME_MARGIN;
        let gib = (SYSTEM_GIB + bytes_per_s * run.duration_s as f64 / GIB).ceil();
        ensure!(
            gib <= LARGEST_VOLUME_GIB,
            "--rate, --tx-size and --duration need a disk of {gib} GiB, above the limit of {LARGEST_VOLUME_GIB}"
        );
        let (least, most) = VOLUME_MIB_PER_S;
        Ok(Self {
            gib: gib as i32,
            mib_per_s: (bytes_per_s / MIB).clamp(least, most).ceil() as i32,
        })
    }
}

/// An instance can keep up its baseline, and burst above it until its credits are spent.
#[derive(Clone, Copy)]
struct Bandwidth {
    baseline: f64,
    burst: f64,
}

impl Bandwidth {
    fn new(baseline: Option<f64>, burst: Option<f64>) -> Option<Self> {
        let baseline = baseline.filter(|&figure| figure > 0.0)?;
        let burst = burst.unwrap_or(baseline).max(baseline);
        Some(Self { baseline, burst })
    }
}

/// What EC2 says of an instance type. Some old types lack a figure.
pub(super) struct Hardware {
    pub vcpus: usize,
    disk_mb_per_s: Option<Bandwidth>,
    network_gbit_per_s: Option<Bandwidth>,
}

impl Hardware {
    pub(super) fn new(kind: &InstanceTypeInfo) -> Self {
        let vcpus = kind.v_cpu_info().and_then(|cpu| cpu.default_v_cpus());
        let vcpus = vcpus.unwrap_or(0) as usize;
        let disk = kind.ebs_info().and_then(|ebs| ebs.ebs_optimized_info());
        let card = kind
            .network_info()
            .and_then(|network| network.network_cards().first());
        let share = if vcpus >= LARGE_VCPUS { 0.5 } else { 0.0 };
        let past_gateway = |full: f64| full.min(GATEWAY_GBIT_PER_S.max(full * share));
        Self {
            vcpus,
            disk_mb_per_s: disk.and_then(|disk| {
                Bandwidth::new(
                    disk.baseline_throughput_in_m_bps(),
                    disk.maximum_throughput_in_m_bps(),
                )
            }),
            network_gbit_per_s: card.and_then(|card| {
                Bandwidth::new(
                    card.baseline_bandwidth_in_gbps().map(past_gateway),
                    card.peak_bandwidth_in_gbps().map(past_gateway),
                )
            }),
        }
    }
}

impl fmt::Display for Hardware {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |bandwidth, unit| match bandwidth {
            None => "not published".into(),
            Some(Bandwidth { baseline, burst }) if burst > baseline => {
                format!("{baseline} {unit} (bursts to {burst})")
            }
            Some(Bandwidth { baseline, .. }) => format!("{baseline} {unit}"),
        };
        write!(
            out,
            "disk {}, network {}",
            describe(self.disk_mb_per_s, "MB/s"),
            describe(self.network_gbit_per_s, "Gbit/s")
        )
    }
}

pub(super) struct Capacity<'a> {
    pub hardware: &'a Hardware,
    pub volume: Option<Volume>,
    /// Whether to count on bursts, and not on the baselines.
    pub bursts: bool,
}

impl Capacity<'_> {
    /// The tightest limit on `run`, whose busiest instance has this `share` of a validator's workers.
    pub(super) fn limit(&self, run: &Run, share: f64) -> Option<Limit> {
        let stored = run.tx_size as f64 * share;
        let sent = bytes_per_link(run) * run.live().saturating_sub(1) as f64 * share;
        let mut limits = Vec::new();
        for (part, bandwidth, unit, rate_per_unit) in [
            ("disk", self.hardware.disk_mb_per_s, "MB/s", 1e6 / stored),
            (
                "network",
                self.hardware.network_gbit_per_s,
                "Gbit/s",
                1e9 / 8.0 / sent,
            ),
        ] {
            let Some(Bandwidth { baseline, burst }) = bandwidth else {
                continue;
            };
            let (kind, figure) = if self.bursts {
                ("burst", burst)
            } else {
                ("baseline", baseline)
            };
            let cause = format!("the instance type's {part} {kind} of {figure} {unit}");
            limits.push((figure * rate_per_unit, cause));
        }
        if let Some(Volume { gib, mib_per_s }) = self.volume {
            let written = stored * VOLUME_MARGIN;
            limits.push((
                f64::from(mib_per_s) * MIB / written,
                format!("the disk's {mib_per_s} MiB/s, set by `aws create --rate`"),
            ));
            limits.push((
                (f64::from(gib) - SYSTEM_GIB) * GIB / written / run.duration_s as f64,
                format!("the disk's {gib} GiB, set by `aws create --rate` and `--duration`"),
            ));
        }
        let finite = limits.into_iter().filter(|(rate, _)| rate.is_finite());
        let (rate, cause) = finite.min_by(|one, other| one.0.total_cmp(&other.0))?;
        Some(Limit {
            rate: two_digits(rate as u64),
            cause,
        })
    }
}

/// What one running validator sends another, on average, for each transaction of the whole load.
pub(super) fn bytes_per_link(run: &Run) -> f64 {
    let is_dod = run.settings.ordering == Ordering::Dod;
    run.tx_size as f64 / run.live() as f64 + if is_dod { DOD_BYTES } else { 0.0 }
}

/// Rounds down to two significant digits.
fn two_digits(number: u64) -> u64 {
    number - number % 10_u64.pow(number.max(10).ilog10() - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    const M5_XLARGE: Hardware = Hardware {
        vcpus: 4,
        disk_mb_per_s: Some(Bandwidth {
            baseline: 143.75,
            burst: 593.75,
        }),
        network_gbit_per_s: Some(Bandwidth {
            baseline: 1.25,
            burst: 5.0,
        }),
    };

    fn limit(bursts: bool, share: f64, change: impl FnOnce(&mut Run)) -> String {
        let mut run = Run {
            nodes: 10,
            rate: 300_000,
            duration_s: 120,
            ..Run::default()
        };
        let capacity = Capacity {
            hardware: &M5_XLARGE,
            volume: Volume::for_run(&run).ok(),
            bursts,
        };
        change(&mut run);
        capacity.limit(&run, share).unwrap().to_string()
    }

    #[test]
    fn the_tightest_limit_is_named() {
        let dod = |run: &mut Run| run.settings.ordering = Ordering::Dod;
        for (found, rate, cause) in [
            // 143.75 MB/s over 512 B.
            (
                limit(false, 1.0, |_| ()),
                "280,000",
                "disk baseline of 143.75 MB/s",
            ),
            (limit(false, 0.5, |_| ()), "560,000", "disk baseline"),
            // 156.25 MB/s over 9 x (51.2 + 33) B.
            (
                limit(false, 1.0, dod),
                "200,000",
                "network baseline of 1.25 Gbit/s",
            ),
            (limit(true, 1.0, |_| ()), "300,000", "184 MiB/s"),
            // 22 GiB over 640 B and 600 s.
            (
                limit(false, 1.0, |run| run.duration_s = 600),
                "61,000",
                "32 GiB",
            ),
            (
                limit(false, 1.0, |run| run.nodes = 1),
                "280,000",
                "disk baseline",
            ),
        ] {
            assert!(found.starts_with(rate) && found.contains(cause), "{found}");
        }
    }
}
