//! Runs the fairness study's simulations: a control, and each attack strategy.

mod scoring;

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use indicatif::HumanDuration;
use mrv_config::{Preset, Settings, Stakes};
use mrv_simulator::fairness::{Strategy, Trial};

use self::scoring::Scored;
use crate::interrupt;
use crate::results::{Design, Study};

const PROGRESS_EVERY: Duration = Duration::from_secs(10);

/// Runs the trials on every core. The result does not depend on their number.
pub(crate) fn measure(design: &Design) -> Result<Study> {
    let strategies: Vec<_> = std::iter::once(None)
        .chain(Strategy::ALL.map(Some))
        .collect();
    let (next, total) = (AtomicUsize::new(0), strategies.len() * design.runs as usize);
    let (results, finished) = mpsc::channel();
    let mut scored: Vec<(usize, Scored)> = std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            let (results, next, strategies) = (results.clone(), &next, &strategies);
            let jobs = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            scope.spawn(move || {
                jobs.take_while(|&job| job < total).all(|job| {
                    let outcome = score(
                        design,
                        strategies[job % strategies.len()],
                        (job / strategies.len()) as u64,
                    );
                    results.send(outcome.map(|scored| (job, scored))).is_ok()
                })
            });
        }
        drop(results);
        gather(finished, total)
    })?;
    scored.sort_by_key(|&(job, _)| job);
    Ok(scoring::study(
        design.clone(),
        &scored
            .into_iter()
            .map(|(_, scored)| scored)
            .collect::<Vec<_>>(),
    ))
}

fn score(design: &Design, strategy: Option<Strategy>, run: u64) -> Result<Scored> {
    interrupt::check()?;
    let trial = Trial {
        stakes: Stakes::new(vec![1; design.nodes.into()])?,
        attackers: design.attackers().into(),
        strategy,
        seed: design.seed.wrapping_add(run),
        duration: Duration::from_secs(design.duration_s),
        // The order has no effect on the DAG, and Tusk's costs nothing. Nor does anyone ask for proofs.
        settings: Settings {
            ordering: mrv_config::Ordering::Tusk,
            consensus: design.consensus,
            checkpoints: false,
            ..Settings::default()
        },
    };
    // When a batch opens depends on the order, so blind batches cannot be scored by replay.
    let blind = Trial {
        settings: blind_settings(design),
        ..trial.clone()
    };
    let score = || {
        let blind = (run < design.blind_runs().into()).then(|| blind.run());
        Scored::new(strategy, &trial.run()?, blind.transpose()?.as_ref())
    };
    score().with_context(|| format!("{}, seed {}", scoring::name(strategy), trial.seed))
}

fn blind_settings(design: &Design) -> Settings {
    Settings {
        consensus: design.consensus,
        checkpoints: false,
        ..Preset::Recommended.settings()
    }
}

fn gather<T>(finished: mpsc::Receiver<Result<T>>, total: usize) -> Result<Vec<T>> {
    let (began, mut all) = (Instant::now(), Vec::new());
    let mut noted = began;
    note!("Fairness: {total} simulated runs");
    for outcome in finished {
        all.push(outcome?);
        if noted.elapsed() > PROGRESS_EVERY {
            let left = began
                .elapsed()
                .mul_f64((total - all.len()) as f64 / all.len() as f64);
            note!(
                "Fairness: {} of {total} runs done, {} left",
                all.len(),
                HumanDuration(left)
            );
            noted = Instant::now();
        }
    }
    Ok(all)
}
