//! From commits to the output: their order, dropping repeated batches, fetching missing ones, and
//! having blind ones opened.

mod batch_sync;
mod closed_history;
mod dedup;
mod mrv;
mod openings;
mod sequencer;

pub(crate) use batch_sync::BatchSync;
pub use dedup::Dedup;
pub use mrv::{engine_options, engine_vertex, engine_vertices, validator_engine};
pub(crate) use openings::Openings;
pub(crate) use sequencer::Sequencer;
