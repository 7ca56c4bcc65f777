//! `mrv-bench chaos`: many seeded simulations under faults.

use std::num::NonZero;
use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::{Mutex, PoisonError, mpsc};

use anyhow::{Context, Result, ensure};
use indicatif::{HumanCount, ProgressBar};
use mrv_simulator::chaos::{Check, MAX_SLOWDOWN, Outcome, Plan, Violation};

use crate::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The seeds from A up to but not including B, or a single one, whose plan is then shown
    #[arg(long, value_name = "A..B", default_value = "0..100", value_parser = seeds)]
    seeds: Range<u64>,
    /// Give every seed blind batches, and not only half of them; the dod ordering has none
    #[arg(long)]
    blind_batches: bool,
    /// Give every seed the shoal rule, and not only a third of them, with early proposals
    #[arg(long)]
    shoal: bool,
    /// How many seeds run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<u8>>,
}

fn seeds(text: &str) -> Result<Range<u64>> {
    let number = |text: &str| {
        text.trim()
            .parse::<u64>()
            .ok()
            .context("expected a seed such as 7, or a range such as 0..100")
    };
    let after = |seed: u64| seed.checked_add(1).context("the seed is too large");
    let seeds = match text.split_once("..") {
        None => number(text)?..after(number(text)?)?,
        Some((first, end)) => match end.strip_prefix('=') {
            Some(last) => number(first)?..after(number(last)?)?,
            None => number(first)?..number(end)?,
        },
    };
    ensure!(
        !seeds.is_empty(),
        "the range holds no seed, since it excludes its end"
    );
    Ok(seeds)
}

#[derive(Default)]
struct Totals {
    failed: u64,
    blocks: u64,
    batches: u64,
    void_batches: u64,
    rejoined: u64,
    stranded: u64,
    /// In hundredths, with its seed.
    slowest: (u64, u64),
}

impl Args {
    pub(crate) fn execute(self) -> Result<()> {
        let count = self.seeds.end - self.seeds.start;
        let plan = &|seed| {
            let plan = Plan::from_seed(seed);
            let plan = if self.shoal { plan.under_shoal() } else { plan };
            if self.blind_batches {
                plan.blinded()
            } else {
                plan
            }
        };
        let flags = [
            (self.shoal, " --shoal"),
            (self.blind_batches, " --blind-batches"),
        ];
        let flags = &flags
            .map(|(is_given, flag)| if is_given { flag } else { "" })
            .concat();
        if count == 1 {
            terminal::print(plan(self.seeds.start))?;
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (remaining, (results, finished)) = (Mutex::new(self.seeds), mpsc::channel());
        let next = || {
            remaining
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .next()
        };
        let Totals {
            failed,
            blocks,
            batches,
            void_batches,
            rejoined,
            stranded,
            slowest: (slowdown, slowest_seed),
        } = std::thread::scope(|scope| {
            for _ in 0..self.jobs.map_or(cores, |jobs| jobs.get().into()) {
                let results = results.clone();
                scope.spawn(move || {
                    std::iter::from_fn(next)
                        .all(|seed| results.send((seed, run(plan(seed)))).is_ok())
                });
            }
            drop(results);
            gather(finished, count, flags)
        })?;
        ensure!(failed == 0, "{failed} of {count} seeds failed");
        let [count, blocks, batches, void_batches] =
            [count, blocks, batches, void_batches].map(HumanCount);
        terminal::print(format_args!(
            "Seeds     {count} passed (simulated)\n\
             Checked   {blocks} blocks, {batches} accepted batches, {void_batches} void ones\n\
             Speed     after the faults, latency was at most {:.2} times the yardstick (seed {slowest_seed}), and the limit is {MAX_SLOWDOWN}\n\
             Rejoined  in {rejoined} seeds a validator went on from a checkpoint\n\
             Stranded  in {stranded} seeds of the baseline, which has no checkpoints",
            slowdown as f64 / 100.0
        ))
    }
}

/// A panic is a finding too, and must not hide its seed.
fn run(plan: Plan) -> Result<Outcome, Violation> {
    let panicked = |_| {
        Err(Violation {
            check: Check::Health,
            detail: "the run panicked".into(),
        })
    };
    catch_unwind(|| plan.run()).unwrap_or_else(panicked)
}

fn gather(
    finished: mpsc::Receiver<(u64, Result<Outcome, Violation>)>,
    count: u64,
    flags: &str,
) -> Result<Totals> {
    let (mut totals, progress) = (Totals::default(), ProgressBar::new(count));
    for (seed, result) in finished {
        progress.inc(1);
        match result {
            Ok(outcome) => {
                totals.blocks += outcome.blocks;
                totals.batches += outcome.batches;
                totals.void_batches += outcome.void_batches;
                totals.slowest = totals.slowest.max((outcome.slowdown.unwrap_or(0), seed));
                totals.rejoined += u64::from(!outcome.rejoined.is_empty());
                totals.stranded += u64::from(!outcome.stranded.is_empty());
            }
            Err(violation) => {
                totals.failed += 1;
                progress.suspend(|| {
                    terminal::print(format_args!(
                        "Seed {seed} failed. {violation}\n  replay: mrv-bench chaos --seeds {seed}{flags}"
                    ))
                })?;
            }
        }
    }
    progress.finish_and_clear();
    Ok(totals)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_one_number_or_a_range_that_is_not_empty() {
        let read = ["7", "0..100", " 3 .. 5 ", "3..=5"].map(|text| seeds(text).unwrap());
        assert_eq!(read, [7..8, 0..100, 3..5, 3..6]);
        for text in [
            "",
            "5..5",
            "9..2",
            "a..b",
            "-1",
            "1..",
            "18446744073709551615",
        ] {
            assert!(seeds(text).is_err(), "{text}");
        }
    }
}
