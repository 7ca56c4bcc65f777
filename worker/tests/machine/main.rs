//! The worker's state machine, one rule at a time.

mod blind;
mod early_batches;
mod harness;
mod older_stores;
mod pushes;
