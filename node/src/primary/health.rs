//! Whether blocks come out, and if not, why.

use std::time::{Duration, Instant};

use mrv_config::Consensus;
use mrv_types::ValidatorSet;

use super::PrimaryHandle;
use crate::Config;

const LEAST_PATIENCE: Duration = Duration::from_secs(5);
/// A disk that stays low is reported several times within this.
const DISK_LOW_FOR: Duration = Duration::from_secs(1);

/// Far more than a checkpoint takes, also where a slice waits out a default window.
const UNSIGNED_ROUNDS: u64 = 500;

/// When things last happened, in this run.
#[derive(Clone, Copy, Default)]
pub(crate) struct Vitals {
    output_at: Option<Instant>,
    disk_low_at: Option<Instant>,
}

impl Vitals {
    pub(super) fn on_output(&mut self) {
        self.output_at = Some(Instant::now());
    }

    pub(super) fn on_disk_low(&mut self) {
        self.disk_low_at = Some(Instant::now());
    }
}

/// The longest gap between blocks in a sound committee, where a third of the leaders in a row may be
/// down.
fn patience(config: &Config) -> Duration {
    let settings = &config.settings;
    let leader_ms = match settings.consensus {
        Consensus::Bullshark | Consensus::Shoal => {
            2 * settings.max_header_delay + settings.leader_timeout
        }
        Consensus::Tusk => 2 * settings.max_header_delay,
    };
    LEAST_PATIENCE + Duration::from_millis(leader_ms * config.committee.stakes().len() as u64)
}

impl PrimaryHandle {
    /// Why it is not healthy, if it is not.
    pub(crate) fn ailment(&self) -> Option<String> {
        if let Err(cause) = self.check_running().and(self.check_signing()) {
            return Some(cause.to_string());
        }
        let silence = self.vitals.borrow().output_at.map(|at| at.elapsed());
        let gap = match silence {
            Some(silence) if silence <= patience(&self.config) => return None,
            Some(silence) => format!("for {} s", silence.as_secs()),
            None => "since the start".into(),
        };
        let status = self.status.borrow().clone();
        let reached = status.connected | ValidatorSet::only(self.config.me);
        let cause = if status.is_stranded {
            "its peers have pruned the rounds that it needs"
        } else if !self.config.membership().is_quorum(reached) {
            "it is not connected to a quorum"
        } else if status.is_store_lost {
            "its store was lost, and a quorum of its peers has not answered yet"
        } else if status.is_behind {
            "it is catching up"
        } else if status.readable.blocks < status.resume_point.blocks {
            "blocks are ordered, but the oldest has a blind batch that is not opened"
        } else {
            "a quorum is connected, but no leader commits"
        };
        Some(format!("no block has come out {gap}: {cause}"))
    }

    /// What is amiss, though blocks may still come out.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let (status, vitals) = (self.status.borrow().clone(), *self.vitals.borrow());
        let is_disk_low = vitals
            .disk_low_at
            .is_some_and(|at| at.elapsed() < DISK_LOW_FOR);
        let signed_round = (status.checkpoint.as_ref()).map_or(0, |newest| newest.statement.round);
        let is_unsigned = self.config.settings.makes_checkpoints()
            && status.frontier > signed_round + UNSIGNED_ROUNDS;
        let flags = [
            (is_unsigned, "no quorum signs the output, so pruning waits"),
            (is_disk_low, "a disk has less than min_free_bytes free"),
            (status.is_behind, "it is catching up"),
            (
                status.is_store_lost,
                "its store was lost, so it signs nothing yet",
            ),
            (!status.dissenters.is_empty(), "peers hold another history"),
        ];
        let flagged = flags.into_iter().filter(|&(is_so, _)| is_so);
        let absent = self.workers.states().into_iter().filter(|&(_, is)| !is);
        flagged
            .map(|(_, text)| text.to_owned())
            .chain(absent.map(|(id, _)| format!("worker {id} is not connected")))
            .collect()
    }
}
