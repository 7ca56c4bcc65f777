//! The DoD-style baseline: a batch source that orders transactions before consensus.
//!
//! Clients send each transaction to every validator. Workers tell each other the order in which
//! they received them, and each condenses those orders into a graph, which takes the place of a
//! batch. The committed graphs give the final order. `docs/dod.md` has the rule.
//!
//! A [`Pipeline`] does no I/O. It runs beside a [`Worker`](crate::Worker), in the same turns:
//!
//! 1. Give it clients' transactions while it [has room](Pipeline::has_room), every
//!    `WorkerMessage::Source`, and the blocks that it [wants](Pipeline::wanted_block).
//! 2. Call [`Pipeline::end_turn`], also when only [`Pipeline::next_deadline`] has passed.
//! 3. Apply the [`Effects`] in the order of their fields.

mod builder;
mod chunks;
mod finalizer;
mod graph;
mod id;
mod lane;
mod ledger;
mod orders;
mod pipeline;
mod step;
mod table;
mod waiting;
mod wire;

pub use finalizer::{MEMORY_COMMITS, WAIT_COMMITS};
pub use id::{TxId, conflict_key};
pub use ledger::{Effects, Ledger, MemoryLedger, Place, Record, Write, filling, gather};
pub use pipeline::{Counts, Limits, Pipeline, Position, Setup};
pub use wire::carries_transactions;

/// How many local orders each decision takes. Validators count equally, whatever their stake.
#[derive(Clone, Copy, Debug)]
struct Thresholds {
    validators: usize,
    /// `n - f`: this many complete a round.
    round: usize,
    /// `n - 2f`: a transaction in this many is fixed.
    fixed: u16,
    /// `T = f + 1`: this many make a transaction pending, or give an edge.
    support: u16,
}

impl Thresholds {
    fn new(validators: usize) -> Self {
        let f = validators.saturating_sub(1) / 4;
        Self {
            validators,
            round: validators - f,
            fixed: (validators - 2 * f) as u16,
            support: f as u16 + 1,
        }
    }
}
