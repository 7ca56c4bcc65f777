//! Ends each curve at the load that the runner's hosts can carry.

use std::collections::BTreeMap;

use super::plan::Climb;
use crate::report::Curve;
use crate::run::runner::{Limit, Point, Runner};

/// The runs that `climb` still has if no load saturates the system. The limit itself takes the
/// place of all the loads above it.
pub(super) fn runs_left(climb: &Climb, runner: &dyn Runner) -> Vec<Point> {
    let mut points: Vec<Point> = Vec::new();
    let most = limit(climb, runner).map_or(u64::MAX, |limit| limit.rate);
    for mut point in climb.points() {
        point.run.rate = point.run.rate.min(most);
        if !points.contains(&point) {
            points.push(point);
        }
    }
    let left = points.into_iter().skip(climb.records.len());
    left.take(climb.most_runs_left()).collect()
}

/// Each limit that holds back a curve which has not saturated, with the number of such curves.
pub(super) fn holding_back(climbs: &[Climb], runner: &dyn Runner) -> BTreeMap<Limit, usize> {
    let mut counts = BTreeMap::new();
    for climb in climbs {
        let is_open = climb.records.is_empty()
            || Curve::new(&climb.records).is_some_and(|curve| !curve.reaches_limit);
        if let Some(limit) = limit(climb, runner).filter(|_| is_open) {
            *counts.entry(limit).or_default() += 1;
        }
    }
    counts
}

/// The runner's limit, if the curve has a load above it.
fn limit(climb: &Climb, runner: &dyn Runner) -> Option<Limit> {
    let heaviest = climb.points().last()?.run;
    runner
        .limit(&heaviest)
        .filter(|limit| limit.rate < heaviest.rate)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use anyhow::Result;
    use mrv_config::Ordering;

    use super::super::climb_all;
    use super::super::plan::Experiments;
    use super::*;
    use crate::results::{Record, Run};

    /// Hosts with a limit, on which only the DoD-style baseline saturates first.
    struct Limited(u64);

    impl Runner for Limited {
        fn setup(&self) -> String {
            "limited".into()
        }

        fn limit(&self, _: &Run) -> Option<Limit> {
            let (rate, cause) = (self.0, "the disk".into());
            Some(Limit { rate, cause })
        }

        fn measure(&mut self, Point { run, .. }: &Point, _: Option<&Path>) -> Result<Record> {
            let is_dod = run.settings.ordering == Ordering::Dod;
            Ok(Record {
                rate: run.rate,
                tps: run.rate.min(if is_dod { 20_000 } else { u64::MAX }),
                agreement: true,
                ..Record::default()
            })
        }
    }

    #[test]
    fn the_last_load_is_the_limit_and_only_unsaturated_curves_name_it() {
        let out = tempfile::tempdir().unwrap();
        for (limit, expected) in [
            (100_000, &[10, 50, 100][..]),
            (170_000, &[10, 50, 100, 170]),
        ] {
            let plan = Experiments {
                sizes: vec![5],
                is_quick: false,
                is_simulated: false,
                duration_s: None,
                repeats: Some(2),
            };
            let (mut climbs, mut runner) = (plan.climbs(), Limited(limit));
            climb_all(&mut climbs, out.path(), &mut runner).unwrap();
            let loads = climbs[0].records.iter().map(|record| record.rate / 1000);
            let twice = expected.iter().flat_map(|&load| [load; 2]);
            assert_eq!(loads.collect::<Vec<_>>(), twice.collect::<Vec<_>>());
            let named: Vec<_> = holding_back(&climbs, &runner).into_values().collect();
            assert_eq!(named, [climbs.len() - 1]);
        }
    }
}
