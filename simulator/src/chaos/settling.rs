//! The checks that must come to hold once the faults have healed and the load has ended.

use mrv_config::{Round, ValidatorIndex};
use mrv_primary::Status;
use mrv_types::ValidatorSet;
use mrv_worker::Storage;

use super::{Check, Checker, Violation};
use crate::{Observer, Simulation};

/// How far the DAG may be above the last commit, and the store below what it must keep.
const SPARE_ROUNDS: u64 = 16;

/// Returns the stranded validators if all others have settled.
pub(super) fn check<O: Observer>(
    simulation: &Simulation<O>,
    checker: &Checker,
    healed_round: Round,
) -> Result<ValidatorSet, Violation> {
    let mut statuses = Vec::new();
    for validator in checker.honest().iter() {
        let status = simulation
            .primary(validator)
            .map(|primary| primary.status());
        Check::Progress.require(
            status.is_some(),
            format_args!("validator {validator} is down"),
        )?;
        statuses.extend(status.map(|status| (validator, status)));
    }
    let oldest_kept = statuses
        .iter()
        .map(|(_, status)| status.resume_point.horizon.round)
        .max()
        .unwrap_or(0);
    let mut stranded = ValidatorSet::default();
    let has_checkpoints = simulation.scenario().settings.makes_checkpoints();
    for (validator, status) in statuses.iter().filter(|(_, status)| status.is_stranded) {
        Check::Progress.require(
            !has_checkpoints,
            format_args!("validator {validator} has not rejoined: {status:?}"),
        )?;
        let is_true = oldest_kept
            > status
                .round
                .saturating_sub(simulation.scenario().settings.gc_depth + SPARE_ROUNDS);
        Check::Progress.require(
            is_true,
            format_args!("validator {validator} takes itself for stranded, and is not"),
        )?;
        stranded.insert(*validator);
    }
    let stakes = &simulation.scenario().stakes;
    if (checker.honest() - stranded).stake(stakes) < stakes.quorum() {
        return Ok(stranded);
    }
    statuses.retain(|(validator, _)| !stranded.contains(*validator));
    for (validator, status) in &statuses {
        let mut output = checker
            .blocks()
            .iter()
            .take(status.resume_point.blocks as usize);
        let last_round = output.next_back().map_or(0, |block| block.slot.round);
        Check::Progress.require(
            last_round > healed_round,
            format_args!(
                "validator {validator} has output nothing above round {healed_round}: {status:?}"
            ),
        )?;
    }
    for (validator, status) in statuses.iter().filter(|_| has_checkpoints) {
        let newest = status.checkpoint.as_ref();
        Check::Progress.require(
            newest.is_some_and(|newest| newest.statement.round > healed_round),
            format_args!(
                "validator {validator} has no checkpoint above round {healed_round}: {status:?}"
            ),
        )?;
    }
    let mut blocks = 0;
    for (id, block) in checker
        .fates()
        .filter(|(id, _)| !stranded.contains(id.author))
    {
        Check::ExactlyOnce.require(
            block.is_some(),
            format_args!("{id:?} was accepted and never output"),
        )?;
        blocks = blocks.max(block.map_or(0, |index| index + 1));
    }
    for (validator, status) in &statuses {
        Check::Progress.require(
            status.readable.blocks >= blocks,
            format_args!("validator {validator} lacks block {blocks}: {status:?}"),
        )?;
        check_sizes(simulation, *validator, status)?;
    }
    for (validator, status) in &statuses {
        let kept = checker
            .blocks()
            .iter()
            .take(blocks as usize)
            .skip(status.resume_point.horizon.block as usize);
        for batch in kept.flat_map(|block| &block.batches) {
            let storage = simulation.worker_storage(*validator, batch.id.worker);
            let is_readable = !simulation.scenario().settings.blind_batches
                || matches!(storage.outcome(&batch.digest), Ok(Some(_)));
            let is_held = is_readable && storage.holds(batch).unwrap_or(false);
            Check::Availability.require(
                is_held,
                format_args!("validator {validator} lacks {:?}", batch.id),
            )?;
        }
    }
    Ok(stranded)
}

/// Nothing may be left that grows with history, or with what the faults did.
fn check_sizes<O: Observer>(
    simulation: &Simulation<O>,
    validator: ValidatorIndex,
    status: &Status,
) -> Result<(), Violation> {
    let scenario = simulation.scenario();
    let (settings, validators) = (&scenario.settings, scenario.stakes.len() as u64);
    let slots = |rounds: u64| (rounds + SPARE_ROUNDS) * validators;
    let mut sizes = status.queues.clone();
    for id in 0..scenario.workers {
        let worker = simulation.worker(validator, id);
        Check::Progress.require(
            worker.is_some(),
            format_args!("a worker of validator {validator} is down"),
        )?;
        sizes.extend(worker.iter().flat_map(|worker| worker.queues()));
    }
    sizes.push(("the store", simulation.primary_storage(validator).records()));
    let stored_rounds = settings.retain_rounds * 9 / 8 + settings.gc_depth + settings.window();
    for (name, size) in sizes {
        let most = match name {
            "own_batches" | "pending_batches" | "unconfirmed_bytes" => 0,
            "dag" | "orphans" | "wanted_certificates" => slots(settings.gc_depth),
            "unordered_blocks" => slots(settings.window() + settings.gc_depth),
            // A certificate and a block for each slot, and fewer commits than either.
            "the store" => 3 * slots(stored_rounds),
            _ => continue,
        };
        Check::Bounded.require(
            size as u64 <= most,
            format_args!("{name} of validator {validator} holds {size} entries, over {most}"),
        )?;
    }
    Ok(())
}
