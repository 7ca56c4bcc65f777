//! Presets: named sets of defaults. A value that is written out wins over its preset's.

use crate::choices::choice;
use crate::{Consensus, MrvTieBreak, Settings};

choice! {
    /// Changes the defaults of other parameters.
    Preset {
        /// For anything with value at stake.
        #[default]
        Recommended = "recommended",
    }
}

impl Preset {
    pub fn apply(self, settings: &mut Settings) {
        match self {
            Self::Recommended => {
                settings.blind_batches = true;
                settings.consensus = Consensus::Shoal;
                settings.mrv_tie_break = MrvTieBreak::Shuffled;
            }
        }
    }
}
