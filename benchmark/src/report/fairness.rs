//! The section on fairness.

mod races;

use mrv_simulator::regions;

use super::axis::Axis;
use super::document::{Part, Section, Table};
use super::plot::{Figure, Panel, Series};
use crate::results::{Estimate, Metric, Scenario, Scores, Study};

/// The share of a category's width over which its points are spread.
const SPREAD: f64 = 0.7;
/// More key ranks than this get numbers at some ticks only.
const MOST_LABELS: usize = 12;

pub(crate) fn section(study: &Study) -> Section {
    let by_order = |title, note, metric| Part::Table(by_order(study, title, note, metric));
    let detail = |title, note, metric| {
        Part::Table(Table {
            is_detail: true,
            ..self::by_order(study, title, note, metric)
        })
    };
    let mut parts = vec![
        Part::Table(coverage(study)),
        Part::Figure(by_scenario(
            study,
            ("agreement", "Agreement with the order of receipt"),
            "Incomparable pairs in order (%)",
            Metric::Agreement,
        )),
        by_order(
            "Agreement (%)",
            "Incomparable pairs of one commit that are output in the order in which most honest validators received their headers.",
            Metric::Agreement,
        ),
        by_order(
            "Agreement within a round (%)",
            "The same for pairs of one round, where chance gives 50.",
            Metric::SameRoundAgreement,
        ),
        by_order(
            "Agreement within a round, less Tusk's (points)",
            "Compared DAG by DAG.",
            Metric::SameRoundAgreementOverTusk,
        ),
        detail(
            "Agreement by certificates (%)",
            "Same-round pairs, by the order in which their certificates were received.",
            Metric::CertificateAgreement,
        ),
        Part::Figure(bias_figure(study)),
        Part::Table(bias(study)),
    ];
    parts.extend(races::parts(study));
    parts.extend([
        Part::Figure(window_figure(study)),
        Part::Table(windows(study)),
    ]);
    let design = &study.design;
    Section {
        title: format!("Fairness ({})", study.mode),
        note: format!(
            "{} Runs last {} s, on {} consensus, from seed {}. Every order is scored on the same DAGs. \
             \"By digest\" sorts a round by header digest, and is there for comparison only.",
            method(study),
            design.duration_s,
            design.consensus,
            design.seed
        ),
        parts,
    }
}

fn method(Study { design, .. }: &Study) -> String {
    format!(
        "{} validators in five regions, of which {} attack. Means of {} runs, with 95% confidence intervals.",
        design.nodes,
        design.attackers(),
        design.runs
    )
}

fn control(study: &Study) -> &[Scores] {
    study
        .scenarios
        .first()
        .map_or(&[], |control| &control.orders)
}

/// The scores that a table or a figure of `metric` sets side by side.
fn compared(scenario: &Scenario, metric: Metric) -> Vec<&Scores> {
    match metric {
        Metric::FrontRun => scenario.orders_and_blind().collect(),
        Metric::SameRoundAgreementOverTusk | Metric::FrontRunOverTusk => {
            scenario.orders.iter().skip(1).collect()
        }
        _ => scenario.orders.iter().collect(),
    }
}

/// Those of the control, which name the columns.
fn columns(study: &Study, metric: Metric) -> Vec<&Scores> {
    let control = study.scenarios.first();
    control.map_or(Vec::new(), |control| compared(control, metric))
}

fn cell(scores: &Scores, metric: Metric) -> String {
    scores
        .get(metric)
        .map_or(String::new(), |estimate| match metric {
            Metric::WaitMs | Metric::ReadAfterMs => format!("{estimate:.0}"),
            Metric::SameRoundAgreementOverTusk
            | Metric::FrontRunOverTusk
            | Metric::FrontRunOverControl
            | Metric::PublicRaceOverPlain => format!("{estimate:+.1}"),
            _ => format!("{estimate:.1}"),
        })
}

fn by_order(study: &Study, title: &str, note: &str, metric: Metric) -> Table {
    let orders = columns(study, metric)
        .into_iter()
        .map(|scores| scores.order.as_str());
    let row = |scenario: &Scenario| {
        let cells = compared(scenario, metric)
            .into_iter()
            .map(|scores| cell(scores, metric));
        std::iter::once(scenario.name.clone())
            .chain(cells)
            .collect()
    };
    let scenarios = study
        .scenarios
        .iter()
        .skip(usize::from(metric == Metric::FrontRunOverControl));
    Table::new(
        title,
        note,
        &std::iter::once("strategy")
            .chain(orders)
            .collect::<Vec<_>>(),
        scenarios.map(row).collect(),
    )
}

fn coverage(study: &Study) -> Table {
    let metrics = [
        Metric::Enforced,
        Metric::LostToCycle,
        Metric::Truncated,
        Metric::Conflict,
        Metric::NoSignal,
        Metric::EnforcedAgreement,
        Metric::WaitMs,
    ];
    let mut rows = Vec::new();
    for scenario in &study.scenarios {
        // The tie-break changes no verdict, so one of them stands for both.
        for (rule, scores) in scenario
            .orders
            .iter()
            .filter_map(|scores| Some((scores.order.strip_suffix(", creator")?, scores)))
        {
            rows.push(
                [scenario.name.clone(), rule.into()]
                    .into_iter()
                    .chain(metrics.map(|metric| cell(scores, metric)))
                    .collect(),
            );
        }
    }
    let header = [
        "strategy",
        "rule",
        "enforced",
        "lost to a cycle",
        "truncated",
        "conflict",
        "no signal",
        "enforced as received",
        "wait (ms)",
    ];
    let note = "MRV's verdicts on the pairs of a commit that ancestry does not order, the share of the enforced ones that \
                match the order of receipt, and a block's mean wait from commit to output.";
    Table::new("Coverage (%)", note, &header, rows)
}

fn bias(study: &Study) -> Table {
    let span = |shares: &[Option<Estimate>]| {
        let means = shares.iter().flatten().map(|share| share.mean);
        means
            .clone()
            .reduce(f64::min)
            .zip(means.reduce(f64::max))
            .map_or(String::new(), |(low, high)| {
                format!("{low:.0} to {high:.0}")
            })
    };
    let row = |scores: &Scores| {
        vec![
            scores.order.clone(),
            span(&scores.wins_by_key),
            span(&scores.wins_by_region),
            cell(scores, Metric::WaitMs),
        ]
    };
    let note = "The lowest and highest share of same-round pairs in which a validator goes first, in the control. No bias is 50.";
    Table::new(
        "Bias (%)",
        note,
        &["order", "by key", "by region", "wait (ms)"],
        control(study).iter().map(row).collect(),
    )
}

fn windows(study: &Study) -> Table {
    let mut rows = Vec::new();
    for scenario in &study.scenarios {
        for scores in &scenario.windows {
            let names = [
                scenario.name.clone(),
                scores.order.clone(),
                scores.window.unwrap_or_default().to_string(),
            ];
            rows.push(
                [
                    &names[..],
                    &[Metric::Enforced, Metric::Truncated, Metric::WaitMs]
                        .map(|metric| cell(scores, metric)),
                ]
                .concat(),
            );
        }
    }
    Table::new(
        "The window",
        "With the creator tie-break.",
        &[
            "strategy",
            "rule",
            "window (rounds)",
            "enforced (%)",
            "truncated (%)",
            "wait (ms)",
        ],
        rows,
    )
}

fn figure(
    study: &Study,
    (name, title): (&'static str, &'static str),
    panels: Vec<Panel>,
) -> Figure {
    Figure {
        name,
        title,
        mode: study.mode,
        note: method(study),
        panels,
    }
}

/// One series for each order, side by side within each category.
fn side_by_side<'a>(
    orders: impl IntoIterator<Item = &'a Scores, IntoIter: ExactSizeIterator>,
    values: impl Fn(usize, &Scores) -> Vec<Option<Estimate>>,
) -> Vec<Series> {
    let orders = orders.into_iter();
    let count = orders.len() as f64;
    let series = |(style, scores): (usize, &Scores)| {
        let offset = SPREAD * ((style as f64 + 0.5) / count - 0.5);
        let points = (0..)
            .zip(values(style, scores))
            .filter_map(|(place, value)| {
                Some([Estimate::exact(f64::from(place) + offset), value?])
            });
        Series {
            name: scores.order.clone(),
            style,
            is_dashed: false,
            points: points.collect(),
        }
    };
    orders.enumerate().map(series).collect()
}

fn by_scenario(
    study: &Study,
    names: (&'static str, &'static str),
    y: &'static str,
    metric: Metric,
) -> Figure {
    let values = |order: usize, _: &Scores| {
        study
            .scenarios
            .iter()
            .map(|scenario| compared(scenario, metric).get(order)?.get(metric))
            .collect()
    };
    let x = Axis::categories(
        "Strategy",
        study.scenarios.iter().map(|scenario| scenario.name.clone()),
    );
    figure(
        study,
        names,
        vec![Panel {
            title: String::new(),
            x,
            y: Axis::percent(y),
            series: side_by_side(columns(study, metric), values),
        }],
    )
}

fn bias_figure(study: &Study) -> Figure {
    let keys = control(study)
        .first()
        .map_or(0, |scores| scores.wins_by_key.len());
    let rank = |rank: usize| {
        if rank.is_multiple_of(keys.div_ceil(MOST_LABELS)) {
            rank.to_string()
        } else {
            String::new()
        }
    };
    let short = |name: &str| name.replace("southeast", "se").replace("northeast", "ne");
    let panel = |title: &str, x, shares: fn(&Scores) -> &[Option<Estimate>]| Panel {
        title: title.into(),
        x,
        y: Axis::percent("Same-round pairs won (%)"),
        series: side_by_side(control(study), |_, scores| shares(scores).to_vec()),
    };
    let panels = vec![
        panel(
            "By key",
            Axis::categories("Rank of the public key", (0..keys).map(rank)),
            |scores| &scores.wins_by_key,
        ),
        panel(
            "By region",
            Axis::categories("Region", regions::NAMES.map(short)),
            |scores| &scores.wins_by_region,
        ),
    ];
    figure(study, ("bias", "Who goes first, in the control"), panels)
}

fn window_figure(study: &Study) -> Figure {
    let panel = |title: &str, y, metric| {
        let mut series = Vec::new();
        for scenario in &study.scenarios {
            for rule in scenario.windows.chunk_by(|a, b| a.order == b.order) {
                let points = rule.iter().filter_map(|scores| {
                    Some([Estimate::exact(scores.window? as f64), scores.get(metric)?])
                });
                series.push(Series {
                    name: format!("{}, {}", rule[0].order, scenario.name),
                    style: series.len() + 1,
                    is_dashed: false,
                    points: points.collect(),
                });
            }
        }
        let values = |side: usize| {
            series
                .iter()
                .flat_map(|series| &series.points)
                .map(move |point| point[side])
        };
        Panel {
            title: title.into(),
            x: Axis::adaptive("Window (rounds)", values(0).collect()),
            y: Axis::linear(y, values(1)),
            series,
        }
    };
    let panels = vec![
        panel("Coverage", "Pairs enforced (%)", Metric::Enforced),
        panel("Delay", "From commit to output (ms)", Metric::WaitMs),
    ];
    figure(
        study,
        ("window", "The window against coverage and delay"),
        panels,
    )
}
