//! All that decides a run.

use std::time::Duration;

use mrv_blind::Scheme;
use mrv_config::{Allotment, Settings, Stakes, ValidatorIndex, WorkerId};
use mrv_crypto::Digest;
use mrv_types::{Instant, Membership, ValidatorSet};

use crate::Model;

/// Transactions a second.
const TRICKLE: u64 = 20;

/// An open load, shared equally between the workers that are started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Load {
    /// Transactions a second.
    pub rate: u64,
    pub transaction_bytes: u64,
    pub bursts_per_second: u64,
    pub start: Instant,
    pub duration: Duration,
}

impl Load {
    /// The paper's clients, which start once the committee is up.
    pub fn new(rate: u64, duration: Duration) -> Self {
        Self {
            rate,
            transaction_bytes: 512,
            bursts_per_second: 20,
            start: Instant(2_000_000),
            duration,
        }
    }

    pub fn end(&self) -> Instant {
        self.start + self.duration
    }
}

/// For each of these settings, the validators that turn it off. A committee need not agree on them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OptOuts {
    pub share_votes: ValidatorSet,
    pub follow_peers: ValidatorSet,
    pub extra_parents: ValidatorSet,
    pub early_release: ValidatorSet,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub stakes: Stakes,
    /// Workers per validator.
    pub workers: WorkerId,
    /// The validators that are never started.
    pub absent: ValidatorSet,
    /// These get no part of the load. They make a trickle of batches, to have some to misuse.
    pub unloaded: ValidatorSet,
    /// Whether the committee has a `genesis`.
    pub has_genesis: bool,
    pub settings: Settings,
    pub opt_outs: OptOuts,
    pub model: Model,
    pub load: Load,
    /// Whether stores keep a second copy of what is flushed. Without it a crash loses no write.
    pub tracks_flushes: bool,
}

impl Scenario {
    /// The default parameters and one worker each, in the five regions.
    pub fn new(stakes: Stakes, load: Load, seed: u64) -> Self {
        Self {
            seed,
            stakes,
            workers: 1,
            absent: ValidatorSet::default(),
            unloaded: ValidatorSet::default(),
            has_genesis: true,
            settings: Settings::default(),
            opt_outs: OptOuts::default(),
            model: Model::five_regions(),
            load,
            tracks_flushes: false,
        }
    }

    /// The validators that are started.
    pub fn live(&self) -> ValidatorSet {
        ValidatorSet::all(self.stakes.len()) - self.absent
    }

    /// The validators whose workers share the load.
    pub fn loaded(&self) -> ValidatorSet {
        self.live() - self.unloaded
    }

    /// The settings of one validator's primary.
    pub fn settings_of(&self, validator: ValidatorIndex) -> Settings {
        let mut settings = self.settings.clone();
        settings.share_votes &= !self.opt_outs.share_votes.contains(validator);
        settings.follow_peers &= !self.opt_outs.follow_peers.contains(validator);
        settings.extra_parents &= !self.opt_outs.extra_parents.contains(validator);
        settings.early_release &= !self.opt_outs.early_release.contains(validator);
        settings
    }

    pub fn membership(&self) -> Membership {
        Membership {
            identity: Digest([self.has_genesis.into(); 32]),
            has_genesis: self.has_genesis,
            blind_batches: self.settings.blind_batches,
            ..mrv_toy::membership(self.stakes.clone(), self.workers)
        }
    }

    /// `None` unless batches are blind. The settings must suit the stakes.
    pub fn scheme(&self) -> Option<Scheme> {
        self.settings.blind_batches.then(|| {
            let allotment = Allotment::new(&self.stakes).expect("the settings were checked");
            Scheme::new(allotment, self.membership().identity)
        })
    }

    /// One worker's part of the load.
    pub fn share(&self, validator: ValidatorIndex, worker: WorkerId) -> Load {
        let workers = u64::from(self.workers);
        let clients = self.loaded().len() as u64 * workers;
        let rate = self
            .loaded()
            .iter()
            .position(|loaded| loaded == validator)
            .map_or(
                TRICKLE * u64::from(self.unloaded.contains(validator)),
                |place| {
                    let client = place as u64 * workers + u64::from(worker);
                    (self.load.rate + clients - 1 - client) / clients
                },
            );
        Load { rate, ..self.load }
    }
}
