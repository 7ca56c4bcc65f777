//! One testbed's section: the paper's three figures, MRV's added latency, and their tables.

use super::axis::Axis;
use super::claims::{self, peak_text};
use super::curves::{Condition, Curve, Step, is_good, thousands};
use super::document::{Part, Section, Table};
use super::plot::{Figure, Panel, Series};
use super::testbed::{System, Testbed};
use crate::results::{Estimate, Mode, Record};

/// The most panels or lines in one figure. The tables have every condition.
const MOST_SETTINGS: usize = 12;

pub(super) fn section(testbed: &Testbed<'_>) -> Section {
    let conditions = testbed.conditions();
    let where_varied = |is_varied: fn(Condition, Condition) -> bool| -> Vec<Condition> {
        let varied: Vec<_> = conditions
            .iter()
            .filter(|&&condition| is_varied(condition, Condition::plain(condition.nodes)))
            .collect();
        let is_shown = |condition: &Condition| {
            varied.contains(&condition)
                || condition.is_plain() && varied.iter().any(|other| other.nodes == condition.nodes)
        };
        conditions.iter().copied().filter(is_shown).collect()
    };
    let sizes: Vec<_> = conditions
        .iter()
        .copied()
        .filter(|condition| condition.is_plain())
        .collect();
    let faults = where_varied(|condition, plain| (condition.f, condition.crashed) != (plain.f, 0));
    let batches = where_varied(|condition, plain| condition.batch_size != plain.batch_size);
    let figures = [
        latency_figure(
            testbed,
            ("load", "Latency against throughput, by committee size"),
            &sizes,
            &System::ALL,
            (false, false),
        ),
        latency_figure(
            testbed,
            ("faults", "Latency against throughput, by fault setting"),
            &faults,
            &[System::Tusk, System::Mrv, System::Recommended],
            (true, false),
        ),
        latency_figure(
            testbed,
            ("batches", "Latency against throughput, by batch size"),
            &batches,
            &System::ALL,
            (false, true),
        ),
        added_latency(testbed, &sizes, &faults),
    ];
    let tables = |tables: Vec<Table>| {
        tables
            .into_iter()
            .filter(|table| !table.rows.is_empty())
            .map(Part::Table)
    };
    let mut parts: Vec<_> = tables(vec![failures(testbed), claims::table(testbed)]).collect();
    parts.extend(figures.into_iter().flatten().map(Part::Figure));
    parts.extend(tables(vec![peaks(testbed), points(testbed)]));
    let (runs, failed) = (
        testbed.records.len(),
        testbed
            .records
            .iter()
            .filter(|record| !is_good(record))
            .count(),
    );
    Section {
        title: format!("Throughput and latency ({})", testbed.mode),
        note: format!(
            "Runs: {runs}, of which {failed} failed. Setup: {}.",
            testbed.description
        ),
        parts,
    }
}

fn figure(
    testbed: &Testbed<'_>,
    (name, title): (&'static str, &'static str),
    panels: Vec<Panel>,
) -> Option<Figure> {
    let points = panels
        .iter()
        .flat_map(|panel| &panel.series)
        .flat_map(|series| &series.points);
    let runs = points.map(|[_, y]| y.samples);
    let bars = match (runs.clone().min()?, runs.max()?) {
        (_, 1) => "One run a point.".into(),
        (fewest, most) if fewest == most => {
            format!("Means of {most} runs, with bars of one standard deviation.")
        }
        (fewest, most) => {
            format!("Means of {fewest} to {most} runs, with bars of one standard deviation.")
        }
    };
    let place = match testbed.records.first()? {
        record if record.wan => "Five regions.",
        record if record.setup.starts_with("local") => "All validators and clients on one machine.",
        record if record.mode == Mode::Simulated => "One site.",
        record if record.setup.starts_with("remote") => "Remote hosts.",
        _ => "",
    };
    let mut series = panels.iter().flat_map(|panel| &panel.series);
    let whose = match testbed.is_papers {
        true if series.any(|series| series.is_dashed) => "Solid: the paper's system. Dashed: ours.",
        true => "All are the paper's system.",
        false => "",
    };
    Some(Figure {
        name,
        title,
        mode: testbed.mode,
        note: format!("{whose} {place} {bars}").trim().into(),
        panels,
    })
}

/// Panels on the same axes, so that they can be compared.
fn panels(
    contents: Vec<(String, Vec<Series>)>,
    x: &'static str,
    y: impl Fn(Vec<Estimate>) -> Axis,
) -> Vec<Panel> {
    let points = contents
        .iter()
        .flat_map(|(_, series)| series)
        .flat_map(|series| &series.points);
    let (x, y) = (
        Axis::linear(x, points.clone().map(|[x, _]| *x)),
        y(points.map(|[_, y]| *y).collect()),
    );
    let filled = contents
        .into_iter()
        .filter(|(_, series)| !series.is_empty());
    filled
        .map(|(title, series)| Panel {
            title,
            x: x.clone(),
            y: y.clone(),
            series,
        })
        .collect()
}

fn latency_figure(
    testbed: &Testbed<'_>,
    names: (&'static str, &'static str),
    conditions: &[Condition],
    systems: &[System],
    (with_f, with_batch): (bool, bool),
) -> Option<Figure> {
    let content = |&condition: &Condition| {
        let series = systems.iter().filter_map(|&system| {
            let steps = testbed.curve(condition, system)?.steps.iter();
            let points = steps
                .map(|step| [step.tps.divided_by(1e3), step.latency_ms.divided_by(1e3)])
                .collect();
            Some(Series {
                name: testbed.label(system),
                style: system as usize,
                is_dashed: system == System::Recommended,
                points,
            })
        });
        (condition.describe(with_f, with_batch), series.collect())
    };
    let contents = conditions.iter().take(MOST_SETTINGS).map(content).collect();
    figure(
        testbed,
        names,
        panels(contents, "Throughput (thousand tx/s)", |values| {
            Axis::adaptive("Mean latency (s)", values)
        }),
    )
}

fn added_latency(
    testbed: &Testbed<'_>,
    sizes: &[Condition],
    faults: &[Condition],
) -> Option<Figure> {
    let mut shown = Vec::<Condition>::new();
    let mut series = |&condition: &Condition| {
        let steps = testbed
            .curve(condition, System::Mrv)?
            .beside(testbed.curve(condition, System::Tusk)?);
        let point = |(mrv, tusk): (&Step, &Step)| {
            // Runs are paired in their order, which in a simulation is by seed.
            let differences = mrv
                .runs
                .iter()
                .zip(&tusk.runs)
                .map(|(mrv, tusk)| mrv.latency_ms.mean - tusk.latency_ms.mean);
            Some([
                Estimate::exact(mrv.rate as f64 / 1e3),
                Estimate::with_deviation(differences)?,
            ])
        };
        let points: Vec<_> = steps.filter_map(point).collect();
        if !shown.contains(&condition) {
            shown.push(condition);
        }
        let style = shown
            .iter()
            .position(|&other| other == condition)
            .filter(|_| !points.is_empty())?;
        Some(Series {
            name: condition.describe(false, false),
            style,
            is_dashed: false,
            points,
        })
    };
    let contents =
        [("By committee size", sizes), ("By fault setting", faults)].map(|(title, conditions)| {
            (
                title.into(),
                conditions
                    .iter()
                    .take(MOST_SETTINGS)
                    .filter_map(&mut series)
                    .collect(),
            )
        });
    let panels = panels(contents.into(), "Offered load (thousand tx/s)", |values| {
        Axis::linear("Added mean latency (ms)", values)
    });
    figure(
        testbed,
        (
            "added-latency",
            "The latency that MRV adds to Tusk, at loads that both sustain",
        ),
        panels,
    )
}

fn curves<'a>(testbed: &'a Testbed<'a>) -> impl Iterator<Item = ([String; 2], &'a Curve<'a>)> {
    let keys = testbed
        .conditions()
        .into_iter()
        .flat_map(|condition| System::ALL.map(|system| (condition, system)));
    keys.filter_map(|key| {
        Some((
            [key.0.describe(false, false), testbed.label(key.1)],
            testbed.curves.get(&key)?,
        ))
    })
}

fn peaks(testbed: &Testbed<'_>) -> Table {
    let row = |(names, curve): ([String; 2], &Curve)| {
        let (lightest, sustained) = (
            curve.lightest(),
            curve.steps.iter().rfind(|step| step.is_sustained),
        );
        let figures = [
            format!(
                "{:.0} at {}",
                lightest.latency_ms,
                thousands(lightest.rate as f64)
            ),
            sustained.map_or("none".into(), |step| thousands(step.rate as f64)),
            peak_text(curve),
        ];
        [&names[..], &figures].concat()
    };
    let note = "A load is sustained if 90% of it comes out and latency is steady, within a quarter of the lightest load's. \
                The peak is the highest throughput at any load.";
    let header = [
        "setting",
        "system",
        "latency (ms) at the lightest load",
        "highest load sustained",
        "peak (tx/s)",
    ];
    Table::new("Peaks", note, &header, curves(testbed).map(row).collect())
}

fn points(testbed: &Testbed<'_>) -> Table {
    let mut rows = Vec::new();
    for (names, curve) in curves(testbed) {
        for step in &curve.steps {
            let mean_of = |value: fn(&Record) -> Option<f64>, decimals: usize| {
                let estimate =
                    Estimate::with_deviation(step.runs.iter().filter_map(|run| value(run)));
                estimate.map_or(String::new(), |estimate| {
                    format!("{:.decimals$}", estimate.mean)
                })
            };
            let figures = [
                step.rate.to_string(),
                format!("{:.0}", step.tps),
                format!("{:.0}", step.latency_ms),
                mean_of(|run| Some(run.latency_ms.p99), 0),
                mean_of(|run| run.cpu_us_per_tx, 1),
                step.runs.len().to_string(),
            ];
            rows.push([&names[..], &figures].concat());
        }
    }
    let header = [
        "setting",
        "system",
        "offered (tx/s)",
        "output (tx/s)",
        "mean (ms)",
        "p99 (ms)",
        "CPU (µs/tx)",
        "runs",
    ];
    let note =
        "Means over the runs, ± one standard deviation. Only real processes have a CPU time.";
    Table {
        is_detail: true,
        ..Table::new("Every point", note, &header, rows)
    }
}

fn failures(testbed: &Testbed<'_>) -> Table {
    let row = |record: &&Record| {
        let reason = match &record.failures[..] {
            [] => format!(
                "{} lost, {} duplicated, agreement {}",
                record.lost, record.duplicated, record.agreement
            ),
            failures => failures.join("; "),
        };
        vec![
            Condition::of(record).describe(false, false),
            testbed.label(testbed.system_of(record)),
            record.rate.to_string(),
            reason,
        ]
    };
    let rows = testbed
        .records
        .iter()
        .filter(|record| !is_good(record))
        .map(row)
        .collect();
    Table::new(
        "Failed runs",
        "These are left out of the plots and of the other tables.",
        &["setting", "system", "offered (tx/s)", "reason"],
        rows,
    )
}
