//! A sweep file: a JSON object, or a list of them.
//!
//! Each name is a flag of the run, a validator setting, `preset` or `repeats`. A list as its value
//! is varied, and an object stands for every combination of its values.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use clap::ValueEnum;
use mrv_config::{Preset, Settings};
use mrv_json::{Field, Json, nearest_name};
use serde_json::{Map, Value, json};

use crate::results::{Payload, Run};
use crate::run::runner::Point;

const MAX_POINTS: usize = 100_000;
const OWN_NAMES: [&str; 11] = [
    "nodes",
    "workers",
    "rate",
    "tx_size",
    "duration",
    "crashed",
    "wan",
    "payload",
    "bursts_per_second",
    "preset",
    "repeats",
];

/// Gives the base run's settings over another preset. The run itself cannot, since it no longer
/// shows which values were written out, and those win.
pub(crate) type OverPreset<'a> = dyn Fn(Preset) -> Result<Settings> + 'a;

/// The points of a sweep file, with what it leaves out taken from `base`. Every combination
/// comes once before any comes again, so that a drifting machine affects all alike.
pub(crate) fn load_points(path: &Path, base: &Run, over: &OverPreset) -> Result<Vec<Point>> {
    crate::text::load(path, |text| points(text, base, over))
}

fn points(text: &str, base: &Run, over: &OverPreset) -> Result<Vec<Point>> {
    let json = Json::parse(text.as_bytes())?;
    let grids = json.root().one_or_many();
    ensure!(!grids.is_empty(), "the list is empty");
    let (mut points, mut seen) = (Vec::new(), HashSet::new());
    for grid in grids {
        points.extend(
            combinations(&grid, base, over)?
                .into_iter()
                .filter(|point| seen.insert(point.id(""))),
        );
        ensure!(
            points.len() <= MAX_POINTS,
            "a sweep has at most {MAX_POINTS} runs"
        );
    }
    points.sort_by_key(|point| point.repeat);
    Ok(points)
}

/// Every combination of one object's values, each as often as `repeats` says.
fn combinations(grid: &Field<'_>, base: &Run, over: &OverPreset) -> Result<Vec<Point>> {
    let (mut names, mut repeats) = (HashSet::new(), 1);
    // The validators' settings are applied together, since one's range may depend on another.
    let mut runs = vec![(base.clone(), Map::new())];
    for (name, value) in grid.entries()? {
        let name = name.to_lowercase().replace('-', "_");
        ensure!(names.insert(name.clone()), value.error("it is given twice"));
        if name == "repeats" {
            repeats = value.number::<u32>()?;
            ensure!(repeats > 0, value.error("must be at least 1"));
            continue;
        }
        let values = value.one_or_many();
        ensure!(!values.is_empty(), value.error("the list is empty"));
        ensure!(
            runs.len() * values.len() <= MAX_POINTS,
            "a sweep has at most {MAX_POINTS} runs"
        );
        let mut varied = Vec::new();
        for (earlier, value) in runs
            .iter()
            .flat_map(|run| values.iter().map(move |v| (run, v)))
        {
            let (mut run, mut settings) = earlier.clone();
            match name.as_str() {
                "preset" if value.is_null() => {}
                "preset" => run.settings = over(value.parsed()?)?,
                _ => set(&mut run, &mut settings, &name, value)?,
            }
            varied.push((run, settings));
        }
        runs = varied;
    }
    ensure!(
        runs.len() * repeats as usize <= MAX_POINTS,
        "a sweep has at most {MAX_POINTS} runs"
    );
    let mut points = Vec::new();
    for (mut run, changes) in runs {
        let mut settings = as_map(&run.settings);
        settings.extend(changes);
        run.settings = Settings::from_bytes(&serde_json::to_vec(&settings)?)?.0;
        points.extend((0..repeats).map(|repeat| Point::new(run.clone(), repeat)));
    }
    Ok(points)
}

fn set(
    run: &mut Run,
    settings: &mut Map<String, Value>,
    name: &str,
    value: &Field<'_>,
) -> Result<()> {
    match name {
        "nodes" => run.nodes = value.number()?,
        "workers" => run.workers = value.number()?,
        "rate" => run.rate = value.number()?,
        "tx_size" => run.tx_size = value.number()?,
        "duration" => run.duration_s = value.number()?,
        "crashed" => run.crashed = value.number()?,
        "bursts_per_second" => run.bursts_per_second = value.number()?,
        "wan" => run.wan = value.boolean()?,
        "payload" => {
            let payload = value
                .text()
                .ok()
                .and_then(|text| Payload::from_str(text, true).ok());
            run.payload = payload.ok_or_else(|| value.expected("zeros or random"))?;
        }
        _ => {
            // Some settings are not serialised while they have their default, so those get a value here.
            let every = Settings {
                mrv_f: Some(0),
                mrv_window: Some(1),
                push_budget: 0,
                min_free_bytes: Some(0),
                blind_batches: true,
                propose_early: Some(false),
                ..Settings::default()
            };
            let known = as_map(&every);
            // A misspelt name would silently measure the wrong thing, for hours.
            if !known.contains_key(name) {
                let all = known.keys().map(String::as_str).chain(OWN_NAMES);
                let nearest = nearest_name(name, all);
                bail!(value.error(format!(
                    "unknown setting; the nearest name is \"{nearest}\""
                )));
            }
            settings.insert(name.into(), serde_json::to_value(value)?);
        }
    }
    Ok(())
}

fn as_map(settings: &Settings) -> Map<String, Value> {
    json!(settings).as_object().cloned().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use mrv_config::MrvTieBreak::{Creator, Shuffled};
    use mrv_config::Ordering::{Mrv, Tusk};

    use super::*;

    fn read(text: &str) -> Result<Vec<Point>> {
        points(
            text,
            &Run {
                tx_size: 100,
                ..Run::default()
            },
            &|preset| Ok(Settings::load_over(None, Some(preset))?.0),
        )
    }

    #[test]
    fn a_written_value_wins_over_a_preset_wherever_it_stands() {
        let brief = |text: &str| -> Vec<_> {
            let settings = read(text).unwrap().into_iter().map(|p| p.run.settings);
            settings
                .map(|s| (s.blind_batches, s.mrv_tie_break))
                .collect()
        };
        assert_eq!(
            brief(r#"{"preset":[null,"recommended"]}"#),
            [(false, Creator), (true, Shuffled)]
        );
        for text in [
            r#"{"blind_batches":[false,true],"preset":"recommended"}"#,
            r#"{"preset":"recommended","blind_batches":[false,true]}"#,
        ] {
            assert_eq!(brief(text), [(false, Shuffled), (true, Shuffled)]);
        }
    }

    #[test]
    fn every_combination_comes_before_any_repeat() {
        let points = read(r#"{"rate":[10," 20"],"repeats":2,"ordering":["mrv","Tusk"],"mrv-f":0}"#);
        let points = points.unwrap();
        let brief = |point: &Point| (point.repeat, point.run.rate, point.run.settings.ordering);
        let expected = [0, 1].map(|n| [(n, 10, Mrv), (n, 10, Tusk), (n, 20, Mrv), (n, 20, Tusk)]);
        assert_eq!(
            points.iter().map(brief).collect::<Vec<_>>(),
            expected.concat()
        );
        assert!(
            points
                .iter()
                .all(|p| p.run.tx_size == 100 && p.run.settings.mrv_f == Some(0))
        );
    }

    #[test]
    fn objects_that_overlap_share_their_runs() {
        let points = read(r#"[{"crashed":[0,1]},{"batch_size":[500000,1000]}]"#).unwrap();
        let brief = |point: &Point| (point.run.crashed, point.run.settings.batch_size);
        assert_eq!(
            points.iter().map(brief).collect::<Vec<_>>(),
            [(0, 500_000), (1, 500_000), (0, 1000)]
        );
    }

    #[test]
    fn a_whole_number_may_have_a_point_or_quotes() {
        let spelt = |four: &str| {
            let names =
                "nodes workers rate tx_size duration crashed bursts_per_second repeats mrv_f";
            let entries = names.split(' ').map(|name| format!(r#""{name}":{four}"#));
            let entries = entries.collect::<Vec<_>>().join(",");
            read(&format!(r#"{{{entries},"batch_size":[{four},5]}}"#)).unwrap()
        };
        let plain = spelt("4");
        assert_eq!((plain.len(), plain[0].run.rate), (8, 4));
        for four in ["4.0", "4e0", r#""4""#, r#"" 4.0 ""#] {
            assert_eq!(spelt(four), plain, "{four}");
        }
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, expected) in [
            (
                r#"{"rates":1}"#,
                "rates: unknown setting; the nearest name is \"rate\"",
            ),
            (r#"{"rate":1,"rate":2}"#, "rate: duplicate key"),
            (r#"{"tx_size":9,"tx-size":9}"#, "tx-size: it is given twice"),
            (
                r#"[{},{"rate":[1,1.5]}]"#,
                "[1].rate[1]: expected a whole number",
            ),
            (
                r#"{"payload":1}"#,
                "payload: expected zeros or random, found 1",
            ),
            (r#"{"rate":"1,000"}"#, "rate: expected a whole number"),
            (r#"{"nodes":[]}"#, "nodes: the list is empty"),
            (r#"{"ordering":"fifo"}"#, "expected one of mrv, tusk, dod"),
            (r#"{"preset":"best"}"#, "preset: expected one of "),
            (r#"{"repeats":4000000000}"#, "at most 100000 runs"),
            ("{\n\"rate\":1,}", "line 2"),
        ] {
            let message = format!("{:#}", read(text).unwrap_err());
            assert!(message.contains(expected), "{message}");
        }
    }
}
