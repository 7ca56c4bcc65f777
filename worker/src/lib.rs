//! The worker: makes batches, spreads them to a quorum, and fetches the ones that it lacks.
//!
//! A [`Worker`] does no I/O. Its driver works in turns:
//!
//! 1. Give it every input that is waiting. Fill a [`Batcher`], and while [`Worker::next_id`] has an
//!    id, seal due batches with it and [submit](Worker::submit) them. With no id, stop reading clients.
//! 2. Call [`Worker::end_turn`], also when only [`Worker::next_deadline`] has passed.
//! 3. Apply the [`Effects`]: the early sends, then the writes, flushed if asked, then the actions.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod batcher;
pub mod dod;
mod effects;
mod fetcher;
mod outbox;
mod shelf;
mod worker;

pub use batcher::{Batcher, SealRule};
pub use effects::{Action, Effects};
pub use outbox::PEER_WINDOW_BYTES;
pub use shelf::{MemoryShelf, Saved, Shelf, Write};
pub use worker::{MAX_SERVED_BYTES_PER_TURN, Setup, Worker};
