//! Seeded runs under faults, with every promise of the protocol checked.
//!
//! A seed picks a [`Plan`]. While its faults last, the [`Checker`] watches safety. Then the faults
//! heal, the Byzantine validators carry on, and the honest ones must settle: output all that they
//! accepted, hold every batch, and shrink back to their bounds. Last, they must be fast again.

mod blindness;
mod byzantine;
mod checker;
mod costs;
mod dod;
mod overtaking;
mod plan;
mod readers;
mod settling;
mod speed;
mod statements;

use std::fmt;
use std::time::Duration;

use mrv_crypto::Digest;
use mrv_types::{Instant, ValidatorSet};

pub use self::byzantine::Misbehaviour;
pub use self::checker::Checker;
pub use self::dod::TransactionChecker;
pub use self::plan::Plan;
pub use self::speed::MAX_SLOWDOWN;
use crate::{Fault, Halt, Simulation};

/// How long the honest validators have to settle.
const PATIENCE: Duration = Duration::from_secs(300);
const STEP: Duration = Duration::from_millis(200);

/// What a run checks, of honest validators only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// Certificates, commits, blocks and statements are the same everywhere. Blocks have no gaps, except
    /// up to a checkpoint.
    Agreement,
    /// A block comes once, and after its parents.
    Ancestry,
    /// The order is what a fresh engine makes of the commits alone, and no grant jumps a queue.
    Order,
    /// One header a round, and one vote per author and round.
    SignsOnce,
    /// Every accepted batch is output, and none twice.
    ExactlyOnce,
    /// Every worker holds the batches of the output.
    Availability,
    /// No share or opening of a blind batch leaves a validator before its place is final there.
    Secrecy,
    /// Queues, stores and signature work stay within their bounds.
    Bounded,
    Progress,
    /// Afterwards, latency is within [`MAX_SLOWDOWN`] times that with the Byzantine validators down.
    Speed,
    /// No process stops, spins or sends what a peer must refuse.
    Health,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{check:?}: {detail}")]
pub struct Violation {
    pub check: Check,
    pub detail: String,
}

impl Check {
    fn require(self, holds: bool, detail: fmt::Arguments<'_>) -> Result<(), Violation> {
        if holds {
            Ok(())
        } else {
            Err(Violation {
                check: self,
                detail: detail.to_string(),
            })
        }
    }
}

impl From<Halt> for Violation {
    fn from(halt: Halt) -> Self {
        Self {
            check: Check::Health,
            detail: halt.to_string(),
        }
    }
}

/// A run that passed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub blocks: u64,
    /// The batches that honest workers accepted.
    pub batches: u64,
    /// The blind batches in the output that were void.
    pub void_batches: u64,
    pub chain: Digest,
    pub settled_at: Instant,
    /// The validators that have gone on from a checkpoint.
    pub rejoined: ValidatorSet,
    /// Without checkpoints, those that were away for longer than their peers keep rounds. They need not
    /// settle, and nor need the rest if that leaves them without a quorum.
    pub stranded: ValidatorSet,
    /// The latency afterwards over its yardstick, in hundredths, if there was a quorum to measure.
    pub slowdown: Option<u64>,
}

impl Plan {
    /// Makes every check: those of [`Self::finish`], and then that of speed.
    pub fn run(&self) -> Result<Outcome, Violation> {
        if self.is_dod() {
            return self.finish_dod(&mut self.start(TransactionChecker::default()));
        }
        let mut simulation = self.start(());
        let mut outcome = self.finish(&mut simulation)?;
        let stakes = &self.scenario.stakes;
        if (self.honest() - outcome.stranded).stake(stakes) >= stakes.quorum() {
            outcome.slowdown = Some(self.check_speed(&mut simulation, outcome.stranded)?);
            simulation.observer.0.check_order(&self.scenario)?;
            costs::check_stores(&simulation, &simulation.observer.0)?;
        }
        Ok(outcome)
    }

    /// The run at time zero, for a caller that adds to it or watches it.
    pub fn start<O: crate::Observer>(&self, observer: O) -> Simulation<(Checker, O)> {
        let checker = Checker::new(&self.scenario, self.honest());
        let mut simulation = Simulation::new(self.scenario.clone(), (checker, observer));
        for validator in self.scenario.live().iter() {
            if let Some(behaviour) = self.behaviour(validator) {
                simulation.set_behaviour(validator, behaviour);
            }
        }
        for (_, fault) in &self.faults {
            if let Fault::Disconnect {
                between: [one, other],
                ..
            } = fault
                && one.validator == other.validator
            {
                simulation.observer.0.costs.on_restart(one.validator);
            }
        }
        self.faults
            .iter()
            .for_each(|&(at, fault)| simulation.schedule(at, fault));
        simulation
    }

    /// Runs through the faults and the load, and then until all has settled.
    pub fn finish<O: crate::Observer>(
        &self,
        simulation: &mut Simulation<(Checker, O)>,
    ) -> Result<Outcome, Violation> {
        advance(simulation, self.heals_at.max(self.scenario.load.end()))?;
        let (healed_round, limit) = (
            simulation.observer.0.highest_round(),
            simulation.now() + PATIENCE,
        );
        let stranded = loop {
            advance(simulation, simulation.now() + STEP)?;
            match settling::check(simulation, &simulation.observer.0, healed_round) {
                Ok(stranded) => break stranded,
                Err(violation) if simulation.now() > limit => return Err(violation),
                Err(_) => {}
            }
        };
        let checker = &simulation.observer.0;
        checker.check_order(&self.scenario)?;
        costs::check_stores(simulation, checker)?;
        Ok(Outcome {
            blocks: checker.blocks().len() as u64,
            batches: checker.accepted_batches(),
            void_batches: checker.blindness.void_batches(),
            chain: checker
                .blocks()
                .last()
                .map(|block| block.chain)
                .unwrap_or_default(),
            settled_at: simulation.now(),
            rejoined: checker.rejoined,
            stranded,
            slowdown: None,
        })
    }
}

fn advance<O: crate::Observer>(
    simulation: &mut Simulation<(Checker, O)>,
    until: Instant,
) -> Result<(), Violation> {
    let outcome =
        simulation.run_until_or(until, |simulation| simulation.observer.0.verdict().is_err());
    simulation.observer.0.verdict()?;
    Ok(outcome.map(drop)?)
}
