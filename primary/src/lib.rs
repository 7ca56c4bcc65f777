//! The primary: proposing, voting, certifying, fetching, and turning commits into the output.
//!
//! [`Primary`] is the state machine, and says how to drive it.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod allowance;
mod checkpoint;
mod context;
mod effects;
mod output;
mod pace;
mod primary;
mod propose;
mod storage;
mod sync;
mod vote;

pub use checkpoint::{Divergence, Snapshot, State};
pub use context::Setup;
pub use effects::{Action, Effects, Event};
pub use output::{Dedup, engine_options, engine_vertex, engine_vertices, validator_engine};
pub use primary::{Primary, Status};
pub use storage::{
    Horizon, LastVote, MemoryStorage, OpenPoint, ResumePoint, Saved, Storage, Write,
};
pub use sync::Conflict;
