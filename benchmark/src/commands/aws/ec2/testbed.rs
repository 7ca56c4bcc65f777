//! Runs on a testbed: remote runs that know what the instances carry and what a sweep will cost.

use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::HumanCount;

use super::capacity::{Capacity, Hardware, Volume, bytes_per_link};
use super::operator;
use crate::commands::aws::Sweeps;
use crate::results::{Record, Run};
use crate::run::coordinator::layout::Seat;
use crate::run::remote::Remote;
use crate::run::runner::{Limit, Point, Runner};

/// An allowance for a run's logins, start, drain and logs.
const BETWEEN_RUNS: Duration = Duration::from_secs(20);

pub(super) struct Testbed {
    pub remote: Remote,
    pub flags: Sweeps,
    pub hardware: Hardware,
    /// Unknown, like `stops_at`, if the instances lack its tags.
    pub volume: Option<Volume>,
    /// When the first instance's timer stops it.
    pub stops_at: Option<Instant>,
    /// Each validator's region.
    pub regions: Vec<String>,
}

impl Testbed {
    fn bytes_between_regions(&self, run: &Run) -> f64 {
        let live = || self.regions.iter().take(run.live());
        let links = live().flat_map(|from| live().filter(move |&to| to != from));
        links.count() as f64 * bytes_per_link(run) * run.rate as f64 * run.duration_s as f64
    }

    fn exceeded_limit(&self, run: &Run) -> Option<Limit> {
        self.limit(run).filter(|limit| run.rate > limit.rate)
    }
}

impl Runner for Testbed {
    fn setup(&self) -> String {
        self.remote.setup()
    }

    fn check(&self, run: &Run) -> Result<()> {
        self.remote.check(run)
    }

    fn limit(&self, run: &Run) -> Option<Limit> {
        let capacity = Capacity {
            hardware: &self.hardware,
            volume: self.volume,
            bursts: self.flags.burst,
        };
        let most_on_one_host = |seat: &Seat| {
            let on = |host| seat.workers.iter().filter(|&other| other == host).count();
            seat.workers.iter().map(on).max()
        };
        let seats = self.remote.seats(run).ok()?;
        let most = seats.iter().filter_map(most_on_one_host).max()?;
        capacity.limit(run, most as f64 / run.workers as f64)
    }

    fn forecast(&self, points: &[Point]) -> Option<String> {
        let runs = || points.iter().map(|point| &point.run);
        let time: Duration = runs().map(|run| run.duration() + BETWEEN_RUNS).sum();
        let bytes: f64 = runs().map(|run| self.bytes_between_regions(run)).sum();
        let mut lines = vec![format!(
            "Up to {} runs on AWS: about {} hours, and {} GB between regions. AWS bills both.",
            points.len(),
            hours(time),
            HumanCount((bytes / 1e9).ceil() as u64)
        )];
        let exceeded = || runs().filter_map(|run| self.exceeded_limit(run));
        if let Some(lowest) = exceeded().min() {
            lines.push(format!(
                "warning: {} of them offer more than the testbed carries: {lowest}",
                exceeded().count()
            ));
        }
        let left = self
            .stops_at
            .map(|end| end.saturating_duration_since(Instant::now()));
        if let Some(left) = left.filter(|&left| left < time) {
            lines.push(format!(
                "warning: the instances stop themselves in {} hours; then `mrv-bench aws start` and the same command resume",
                hours(left)
            ));
        }
        Some(lines.join("\n"))
    }

    fn approve(&self) -> Result<()> {
        let is_unattended = self.flags.yes || !std::io::stdin().is_terminal();
        ensure!(
            is_unattended || operator::agrees("Start?")?,
            "no run was started; --yes skips the question"
        );
        Ok(())
    }

    fn measure(&mut self, point: &Point, logs: Option<&Path>) -> Result<Record> {
        if let Some(limit) = self.exceeded_limit(&point.run) {
            note!("warning: this run offers more than the testbed carries: {limit}");
        }
        self.remote.measure(point, logs)
    }
}

/// Rounded up to a tenth.
fn hours(time: Duration) -> String {
    format!("{:.1}", (time.as_secs_f64() / 360.0).ceil() / 10.0)
}
