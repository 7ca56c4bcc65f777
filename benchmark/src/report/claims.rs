//! The paper's claims, each with a verdict that is computed from the runs.
//!
//! The paper says "comparable" and "moderate" without numbers. The limits below are ours.

use super::curves::{Condition, Curve, thousands};
use super::document::Table;
use super::testbed::System::{self, Dod, Mrv, Tusk};
use super::testbed::Testbed;

/// Figures within this share of one another count as the same.
const ALIKE: f64 = 0.1;
/// The least difference in latency that counts as higher.
const HIGHER: f64 = 0.02;
/// The most added latency that counts as moderate, as a share of Tusk's.
const MODERATE: f64 = 0.5;
/// Validators, and MRV's peak as published.
const PEAKS: [(usize, &str, f64); 4] = [
    (5, "144K", 144e3),
    (10, "210K", 210e3),
    (20, "about 200K", 200e3),
    (50, "over 140K", 140e3),
];
/// The committee of the second and third experiment.
pub(crate) const COMMITTEE: usize = 10;
pub(crate) const BATCH_SIZES: [u64; 3] = [100_000, 300_000, 500_000];

/// One comparison in words, and whether it supports the claim. `None` if the runs cannot tell.
type Finding = (String, Option<bool>);

pub(super) fn table(testbed: &Testbed<'_>) -> Table {
    let mut rows: Vec<_> = PEAKS
        .iter()
        .map(|&claim| peak_row(testbed, claim))
        .collect();
    rows.extend(load_claims(testbed));
    rows.extend(fault_claims(testbed));
    rows.extend(batch_claims(testbed));
    // A verdict on another protocol would say nothing about the paper.
    if !testbed.is_papers {
        let measured = rows.iter_mut().filter(|row| !row[1].is_empty());
        measured.for_each(|row| row[2] = "needs the paper preset".into());
    }
    let note = format!(
        "The claims are published in \"Multi-Round Visibility: A Post-Consensus Ordering Layer for DAG-Based BFT\", for m5.xlarge \
         hosts in five AWS regions, and are judged on runs of the paper preset only. A claim of no change allows {:.0}%. Higher latency means at least {:.0}% more, and moderate at most {:.0}%. Latencies are \
         compared at the loads that both sides sustain. A peak marked ≥ was not pushed to saturation.",
        ALIKE * 100.0,
        HIGHER * 100.0,
        MODERATE * 100.0
    );
    Table::new(
        "The paper's claims",
        &note,
        &[
            "claim (published)",
            &format!("our result ({})", testbed.mode),
            "verdict",
        ],
        rows,
    )
}

fn row(claim: &str, findings: impl IntoIterator<Item = Option<Finding>>) -> Vec<String> {
    let (texts, outcomes): (Vec<_>, Vec<_>) = findings.into_iter().flatten().unzip();
    let verdict = match outcomes {
        none if none.is_empty() => "not run",
        some if some.contains(&Some(false)) => "fails",
        some if some.contains(&None) => "needs more load",
        _ => "holds",
    };
    vec![claim.into(), texts.join("; "), verdict.into()]
}

fn peak_row(testbed: &Testbed<'_>, (nodes, published, tps): (usize, &str, f64)) -> Vec<String> {
    let finding = testbed.curve(Condition::plain(nodes), Mrv).map(|curve| {
        let is_reached = curve.peak() >= (1.0 - ALIKE) * tps;
        (
            format!("{} tx/s", peak_text(curve)),
            (is_reached || curve.reaches_limit).then_some(is_reached),
        )
    });
    let mut row = row(
        &format!("MRV peaks at {published} tx/s with {nodes} validators"),
        [finding],
    );
    if !testbed.is_on_aws() {
        row[2] = "cannot be tested without AWS".into();
    }
    row
}

fn load_claims(testbed: &Testbed<'_>) -> [Vec<String>; 5] {
    let sizes: Vec<Condition> = testbed
        .conditions()
        .into_iter()
        .filter(|condition| condition.is_plain())
        .collect();
    let each =
        |ours: System, theirs: System, compare: &dyn Fn(&Curve, &Curve) -> Option<Finding>| {
            let finding = |&condition: &Condition| {
                labelled(
                    &format!("n = {}", condition.nodes),
                    compare(
                        testbed.curve(condition, ours)?,
                        testbed.curve(condition, theirs)?,
                    ),
                )
            };
            sizes.iter().map(finding).collect::<Vec<_>>()
        };
    [
        row(
            "MRV's latency is level up to a knee, and rises past it",
            each(Mrv, Mrv, &|curve, _| knee(curve)),
        ),
        row(
            "MRV's peak is the same as Tusk's",
            each(Mrv, Tusk, &same_peak),
        ),
        row(
            "MRV adds moderate latency to Tusk",
            each(Mrv, Tusk, &|mrv, tusk| {
                latency(mrv, tusk, |change| change <= MODERATE)
            }),
        ),
        row(
            "DoD-style peaks lower than MRV",
            each(Dod, Mrv, &lower_peak),
        ),
        row(
            "DoD-style has higher latency than MRV",
            each(Dod, Mrv, &|dod, mrv| {
                latency(dod, mrv, |change| change > HIGHER)
            }),
        ),
    ]
}

fn fault_claims(testbed: &Testbed<'_>) -> [Vec<String>; 4] {
    let plain = Condition::plain(COMMITTEE);
    let (configured, crashed) = (
        [3, 1].map(|f| Condition { f, ..plain }),
        [3, 1].map(|crashed| Condition { crashed, ..plain }),
    );
    let both = |[three, one]: [Condition; 2], system| {
        Some((testbed.curve(three, system)?, testbed.curve(one, system)?))
    };
    let peaks = |conditions, system: System| {
        both(conditions, system)
            .and_then(|(three, one)| labelled(system.name(), same_peak(three, one)))
    };
    let slower = |conditions| {
        both(conditions, Mrv).and_then(|(three, one)| latency(three, one, |change| change > HIGHER))
    };
    [
        row(
            "The peak at f = 3 is the same as at f = 1 (f configured)",
            [peaks(configured, Mrv)],
        ),
        row(
            "MRV's latency is higher at f = 3 than at f = 1 (f configured)",
            [slower(configured)],
        ),
        row(
            "The peak at f = 3 is the same as at f = 1 (f crashed)",
            [peaks(crashed, Tusk), peaks(crashed, Mrv)],
        ),
        row(
            "MRV's latency is higher at f = 3 than at f = 1 (f crashed)",
            [slower(crashed)],
        ),
    ]
}

fn batch_claims(testbed: &Testbed<'_>) -> [Vec<String>; 3] {
    let plain = Condition::plain(COMMITTEE);
    let curve = |batch_size, system| {
        testbed.curve(
            Condition {
                batch_size,
                ..plain
            },
            system,
        )
    };
    let smaller = [Tusk, Mrv]
        .into_iter()
        .flat_map(|system| BATCH_SIZES.map(|size| (system, size)))
        .filter(|&(_, size)| size != plain.batch_size);
    let against_default = |compare: &dyn Fn(&Curve, &Curve) -> Option<Finding>| {
        let finding = |(system, size): (System, u64)| {
            let label = format!("{} at {} KB", system.name(), size / 1000);
            labelled(
                &label,
                compare(curve(size, system)?, curve(plain.batch_size, system)?),
            )
        };
        smaller.clone().map(finding).collect::<Vec<_>>()
    };
    let dod = |size| {
        labelled(
            &format!("{} KB", size / 1000),
            lower_peak(curve(size, Dod)?, curve(size, Mrv)?),
        )
    };
    let dod = BATCH_SIZES.map(dod);
    let is_varied = dod.iter().flatten().count() > 1;
    [
        row(
            "Batches below 500 KB leave the peak of Tusk and MRV the same",
            against_default(&same_peak),
        ),
        row(
            "They leave their latency the same",
            against_default(&|small, large| latency(small, large, |change| change.abs() <= ALIKE)),
        ),
        row(
            "DoD-style peaks lower than MRV at every batch size",
            dod.into_iter().filter(|_| is_varied),
        ),
    ]
}

fn labelled(label: &str, finding: Option<Finding>) -> Option<Finding> {
    finding.map(|(text, supports)| (format!("{label}: {text}"), supports))
}

pub(super) fn peak_text(curve: &Curve<'_>) -> String {
    format!(
        "{}{}",
        if curve.reaches_limit { "" } else { "≥ " },
        thousands(curve.peak())
    )
}

fn peaks_text(ours: &Curve<'_>, theirs: &Curve<'_>) -> String {
    format!("{} against {}", peak_text(ours), peak_text(theirs))
}

fn same_peak(ours: &Curve<'_>, theirs: &Curve<'_>) -> Option<Finding> {
    let is_same = (ours.peak() / theirs.peak() - 1.0).abs() <= ALIKE;
    let lower = if ours.peak() < theirs.peak() {
        ours
    } else {
        theirs
    };
    let is_known = ours.reaches_limit && theirs.reaches_limit || !is_same && lower.reaches_limit;
    Some((peaks_text(ours, theirs), is_known.then_some(is_same)))
}

fn lower_peak(ours: &Curve<'_>, theirs: &Curve<'_>) -> Option<Finding> {
    let is_lower = ours.peak() < (1.0 - ALIKE) * theirs.peak();
    let is_known = if is_lower {
        ours.reaches_limit
    } else {
        theirs.reaches_limit
    };
    Some((peaks_text(ours, theirs), is_known.then_some(is_lower)))
}

/// Where one side sustains none of the other's loads, the lightest load that both ran stands in.
fn latency(ours: &Curve<'_>, theirs: &Curve<'_>, supports: fn(f64) -> bool) -> Option<Finding> {
    let mut steps: Vec<_> = ours.beside(theirs).collect();
    if steps.is_empty() && ours.lightest().rate == theirs.lightest().rate {
        steps.push((ours.lightest(), theirs.lightest()));
    }
    let (our_ms, their_ms) = steps.iter().fold((0.0, 0.0), |(a, b), (ours, theirs)| {
        (a + ours.latency_ms.mean, b + theirs.latency_ms.mean)
    });
    let (change, added_ms) = (
        our_ms / their_ms - 1.0,
        (our_ms - their_ms) / steps.len() as f64,
    );
    (their_ms > 0.0).then(|| {
        (
            format!("{added_ms:+.0} ms ({:+.0}%)", 100.0 * change),
            Some(supports(change)),
        )
    })
}

fn knee(curve: &Curve<'_>) -> Option<Finding> {
    let level = curve.steps.iter().take_while(|step| step.is_sustained);
    let (knee, last) = (level.clone().last()?, curve.steps.last()?);
    let rise = last.latency_ms.mean / curve.lightest().latency_ms.mean;
    let text = format!(
        "level to {}, {rise:.1} times at {}",
        thousands(knee.rate as f64),
        thousands(last.rate as f64)
    );
    Some((
        text,
        (curve.reaches_limit && level.count() > 1).then_some(rise > 1.0 + ALIKE),
    ))
}
