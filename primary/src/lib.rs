//! The primary: proposing, voting, certifying, fetching, and turning commits into the output.
//!
//! A [`Primary`] does no I/O. Its driver works in turns:
//!
//! 1. Give it every input that is waiting. Skip the messages that it does not [need](Primary::needs),
//!    and pass the rest through a `Verifier`.
//! 2. Call [`Primary::end_turn`], also when only [`Primary::next_deadline`] has passed.
//! 3. Apply the [`Effects`]: all writes as one atomic write, flushed if asked, and then the actions.
//!
//! A message may be lost with its connection, so whatever still matters is sent again on the next.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod allowance;
mod archive;
mod backlog;
mod catch_up;
mod context;
mod custody;
mod delegate;
mod effects;
mod holdings;
mod orphans;
mod primary;
mod proposer;
mod recovery;
mod retention;
mod sequencer;
mod server;
mod tally;
mod voter;
mod wants;
mod window;

pub use archive::{Archive, Checkpoint, Horizon, LastVote, MemoryArchive, Saved, Write};
pub use context::Setup;
pub use effects::{Action, Effects, Event};
pub use primary::{Primary, Status};
pub use sequencer::{engine_options, engine_vertices};
pub use window::Window;
