//! Presets: named sets of defaults. A value that is written out wins over its preset's.

use crate::choices::choice;
use crate::{Consensus, MrvTieBreak, Settings};

choice! {
    /// Changes the defaults of other parameters.
    Preset {
        /// For anything with value at stake.
        #[default]
        Recommended = "recommended",
        /// The system that the MRV paper measured.
        Paper = "paper",
    }
}

impl Preset {
    /// The preset all of whose values these settings have.
    pub fn of(settings: &Settings) -> Option<Self> {
        [Self::Recommended, Self::Paper].into_iter().find(|preset| {
            let mut applied = settings.clone();
            preset.apply(&mut applied);
            applied == *settings
        })
    }

    /// The defaults under this preset.
    pub fn settings(self) -> Settings {
        let mut settings = Settings::default();
        self.apply(&mut settings);
        settings
    }

    pub fn apply(self, settings: &mut Settings) {
        match self {
            Self::Recommended => {
                settings.blind_batches = true;
                settings.consensus = Consensus::Shoal;
                settings.mrv_tie_break = MrvTieBreak::Shuffled;
            }
            Self::Paper => {
                settings.consensus = Consensus::Tusk;
                settings.commit_early = false;
                settings.share_votes = false;
                settings.follow_peers = false;
                settings.extra_parents = false;
                settings.early_release = false;
                settings.checkpoints = false;
                settings.sync_batches = false;
            }
        }
    }
}
