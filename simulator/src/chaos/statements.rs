//! Checkpoints under faults: which plans lose a store, and what must hold of the statements.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::ValidatorIndex;
use mrv_types::{Block, Instant, Statement, ValidatorSet};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Check, Plan, Violation};
use crate::Fault;

impl Plan {
    /// A validator that loses its store counts among the faults, so it may take a Byzantine one's place.
    pub(super) fn sometimes_losing_a_store(mut self) -> Self {
        // A stream of its own leaves the rest of the seed's plan as it is.
        let mut dice = ChaCha8Rng::seed_from_u64(self.scenario.seed);
        dice.set_stream(5);
        let (stakes, live) = (&self.scenario.stakes, self.scenario.live());
        let byzantine = live - self.honest();
        let fits = |&validator: &ValidatorIndex| {
            (live - byzantine - ValidatorSet::only(validator)).stake(stakes) >= stakes.quorum()
        };
        let validator = live.iter().filter(fits).choose(&mut dice);
        if let Some(validator) = validator.filter(|_| !self.is_dod() && dice.random_ratio(1, 6)) {
            self.byzantine.retain(|&(faulty, _)| faulty != validator);
            let at = Instant(dice.random_range(0..self.heals_at.0));
            let longest = (self.heals_at.0 - at.0) >> dice.random_range(0..8);
            let lasts = Duration::from_micros(dice.random_range(0..=longest));
            self.faults
                .push((at, Fault::LoseStore { validator, lasts }));
            self.faults.sort_by_key(|&(at, _)| at);
        }
        self
    }
}

/// What the honest validators have said of their output, by commit.
#[derive(Default)]
pub(super) struct Statements(BTreeMap<u64, Statement>);

impl Statements {
    /// `blocks` is the output so far.
    pub(super) fn on_stated(
        &mut self,
        stated: &Statement,
        blocks: &[Block],
    ) -> Result<(), Violation> {
        let first = self.0.entry(stated.commit).or_insert(*stated);
        let last = blocks.get(stated.blocks as usize - 1);
        let is_true = last.is_some_and(|last| {
            (last.slice, last.slot.round, last.chain) == (stated.commit, stated.round, stated.chain)
        });
        Check::Agreement.require(
            first == stated && is_true,
            format_args!("it states {stated:?}, beside {first:?} and {last:?}"),
        )
    }

    /// For one that is stored with a quorum's signatures.
    pub(super) fn on_signed(&self, signed: &Statement) -> Result<(), Violation> {
        // A turn that a crash ends has no reports.
        let stated = self.0.get(&signed.commit);
        Check::Agreement.require(
            stated.is_none_or(|stated| stated == signed),
            format_args!("it keeps a checkpoint of {signed:?}, beside {stated:?}"),
        )
    }
}
