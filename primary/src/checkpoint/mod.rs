//! Signed checkpoints, and coming back with their help.
//!
//! ```text
//! commit ─▶ its slice wholly output ─▶ State ─▶ our Statement ─▶ a quorum's Attestations ─▶ Checkpoint
//!                                        └───────────────────────▶ Snapshot ◀───────────────────┘
//!                                                                     └─▶ a peer that must rejoin
//! ```

mod attester;
mod keeper;
mod lost_store;
mod rejoin;
mod snapshot;

pub use attester::Divergence;
pub(crate) use attester::{Attester, Verdict};
pub(crate) use keeper::Keeper;
pub(crate) use lost_store::LostStore;
pub(crate) use rejoin::Rejoin;
pub use snapshot::{Snapshot, State};
