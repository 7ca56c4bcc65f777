//! After the faults, the committee must be fast and not merely alive.
//!
//! Once a run has settled, its honest validators get a second load, with the Byzantine ones still at
//! work. The same load on a new committee in which those are merely down gives the yardstick.

use std::time::Duration;

use mrv_config::{Consensus, MrvRule, Ordering};
use mrv_primary::Primary;
use mrv_types::{Instant, ValidatorSet};

use super::{Check, Checker, PATIENCE, Plan, STEP, Violation, advance};
use crate::{Client, Load, Observer, Process, Scenario, Simulation};

/// How many times the yardstick the mean latency may be.
pub const MAX_SLOWDOWN: u32 = 3;
/// Every validator of ten leads once.
const MEASURED_ROUNDS: u32 = 20;

impl Plan {
    /// Returns the mean latency over the yardstick, in hundredths.
    pub(super) fn check_speed<O: Observer>(
        &self,
        simulation: &mut Simulation<(Checker, O)>,
        stranded: ValidatorSet,
    ) -> Result<u64, Violation> {
        let measured = self.honest() - stranded;
        let settings = &self.scenario.settings;
        let mut latency = self.measure(simulation, measured)?;
        // A fixed window is waited out in full once a faulty validator leaves a slot in doubt, and
        // not while it is plainly absent.
        if (settings.ordering, settings.mrv_rule) == (Ordering::Mrv, MrvRule::FixedWindow) {
            latency = latency.saturating_sub(self.round() * settings.window() as u32);
        }

        let calm = Self::new(Scenario {
            absent: ValidatorSet::all(self.scenario.stakes.len()) - measured,
            load: Load {
                rate: 0,
                ..self.scenario.load
            },
            ..self.scenario.clone()
        });
        let mut simulation = calm.start(());
        advance(&mut simulation, Instant(1_000_000))?;
        let mut yardstick = calm.measure(&mut simulation, measured)?;
        // A leader that is connected and silent is waited for, and one that is down is not.
        if settings.consensus != Consensus::Tusk && measured != self.scenario.live() {
            yardstick += Duration::from_millis(settings.leader_timeout);
        }
        Check::Speed.require(
            latency <= MAX_SLOWDOWN * yardstick,
            format_args!(
                "the mean latency is {latency:?}, over {MAX_SLOWDOWN} times {yardstick:?}"
            ),
        )?;
        Ok((100 * latency.as_micros() / yardstick.as_micros().max(1)) as u64)
    }

    fn measure<O: Observer>(
        &self,
        simulation: &mut Simulation<(Checker, O)>,
        measured: ValidatorSet,
    ) -> Result<Duration, Violation> {
        let (scenario, round, start) = (&self.scenario, self.round(), simulation.now());
        let per_second = (1000 / round.as_millis() as u64).max(1);
        let load = Load {
            rate: per_second,
            bursts_per_second: per_second,
            start,
            duration: Duration::from_secs(u64::from(MEASURED_ROUNDS).div_ceil(per_second)),
            ..scenario.load
        };
        for validator in scenario.live().iter() {
            if measured.contains(validator) || !self.honest().contains(validator) {
                let (process, costs) = (Process::worker(validator, 0), scenario.model.costs);
                let client = Client::new(process, load, &scenario.settings, costs);
                simulation.set_source(validator, 0, Box::new(client));
            }
        }
        simulation.observer.0.readers.start(start);
        for (me, id) in measured
            .iter()
            .flat_map(|me| (0..scenario.workers).map(move |id| (me, id)))
        {
            let stored: Vec<_> = simulation
                .worker_storage(me, id)
                .batches()
                .copied()
                .collect();
            stored
                .into_iter()
                .for_each(|batch| simulation.observer.0.readers.on_stored(me, batch, start));
        }
        let sent = measured.len() as u64 * load.rate * load.duration.as_secs();
        loop {
            advance(simulation, simulation.now() + STEP)?;
            let (read, latency) = simulation.observer.0.readers.result();
            if read >= sent {
                return Ok(latency);
            }
            if simulation.now() > start + PATIENCE {
                let statuses = measured
                    .iter()
                    .filter_map(|validator| simulation.primary(validator));
                let statuses: Vec<_> = statuses.map(Primary::status).collect();
                let detail =
                    format!("{read} of {sent} later transactions were output: {statuses:?}");
                return Err(Violation {
                    check: Check::Speed,
                    detail,
                });
            }
        }
    }
}
