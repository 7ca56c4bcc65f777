//! Decides what the store may forget.

use std::ops::RangeInclusive;
use std::time::Duration;

use mrv_config::{Round, Settings};
use mrv_types::{Instant, StorageError};

use crate::storage::required;
use crate::{Horizon, ResumePoint, Storage};

/// While a disk is nearly full, the oldest eighth of the history goes this often. That leaves time
/// to see whether it was enough.
const EARLY_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Retention {
    retain_rounds: Round,
    /// Even a full disk keeps as many rounds as the lowest `retain_rounds` would.
    least_rounds: Round,
    is_disk_low: bool,
    next_early_at: Instant,
}

impl Retention {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            retain_rounds: settings.retain_rounds,
            least_rounds: settings.gc_depth,
            is_disk_low: false,
            next_early_at: Instant::default(),
        }
    }

    pub(crate) fn on_disk_low(&mut self) {
        self.is_disk_low = true;
    }

    /// The next horizon, if it is time to prune. `stored` is the resume point of an earlier turn.
    ///
    /// Its round is within `rounds`. Those end at or below the garbage-collection round of the oldest
    /// unfinished slice, since a restart replays that slice from its certificates. A peer that rejoins
    /// needs the rounds above the last of `rejoined_above`, or above the first if it is slow about it.
    pub(crate) fn next_horizon(
        &mut self,
        storage: &dyn Storage,
        stored: &ResumePoint,
        frontier: Round,
        rounds: RangeInclusive<Round>,
        rejoined_above: RangeInclusive<Round>,
        now: Instant,
    ) -> Result<Option<Horizon>, StorageError> {
        // Pruning in steps keeps range deletions few.
        let (mut kept, mut step) = (self.retain_rounds, (self.retain_rounds / 8).clamp(1, 256));
        let mut highest = *rejoined_above.start();
        if std::mem::take(&mut self.is_disk_low) && now >= self.next_early_at {
            self.next_early_at = now + EARLY_INTERVAL;
            let history = frontier.saturating_sub(stored.horizon.round);
            kept = kept.min(history * 7 / 8).max(self.least_rounds);
            (step, highest) = (1, *rejoined_above.end());
        }
        let (least, most) = rounds.into_inner();
        let round = frontier
            .saturating_sub(kept)
            .min(highest)
            .clamp(least, most);
        if round < stored.horizon.round + step && least <= stored.horizon.round {
            return Ok(None);
        }
        let mut horizon = Horizon {
            round,
            ..stored.horizon
        };
        while horizon.commit < stored.open_slice {
            let commit = required(
                storage.commit(horizon.commit)?,
                format_args!("commit {}", horizon.commit),
            )?;
            if commit.leader.round >= round {
                break;
            }
            (horizon.commit, horizon.block) = (commit.index + 1, commit.end_block());
        }
        Ok(Some(horizon))
    }
}
