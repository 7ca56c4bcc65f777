//! The parameters that choose among named alternatives. Names are read in any case, and `_` as `-`.

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)+
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $text,)+
                })
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::ConfigError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text.trim().to_ascii_lowercase().replace('_', "-").as_str() {
                    $($text => Ok(Self::$variant),)+
                    _ => Err($crate::ConfigError::new(format!(
                        "expected one of {}, found \"{}\"",
                        [$($text),+].join(", "),
                        mrv_json::printable(text)
                    ))),
                }
            }
        }
    };
}

pub(crate) use choice;

choice! {
    /// How the blocks of a commit are ordered.
    Ordering {
        /// Multi-Round Visibility.
        #[default]
        Mrv = "mrv",
        /// Depth first from the leader, stably sorted by round.
        Tusk = "tusk",
        /// The DoD-style baseline.
        Dod = "dod",
    }
}

choice! {
    /// The rule that commits leaders.
    Consensus {
        #[default]
        Tusk = "tusk",
        /// Partially synchronous Bullshark.
        Bullshark = "bullshark",
        /// Bullshark with a leader in every round, after Shoal and Shoal++.
        Shoal = "shoal",
    }
}

choice! {
    /// When MRV compares two blocks.
    MrvRule {
        /// The paper's: as soon as both are widely seen.
        #[default]
        StoppingTime = "stopping-time",
        /// After a fixed number of rounds.
        FixedWindow = "fixed-window",
    }
}

choice! {
    /// How MRV orders blocks of one round between which it has no evidence.
    MrvTieBreak {
        /// The paper's: the lowest public key first.
        #[default]
        Creator = "creator",
        /// By a hash of round and creator.
        Shuffled = "shuffled",
    }
}
