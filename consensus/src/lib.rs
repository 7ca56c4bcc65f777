//! The DAG of certificates, and the rules that commit its leaders.
//!
//! Every even round has a leader, and under Shoal every round. The candidates for the next commit
//! are the next leader and those of every second round after it. Once one of them commits directly,
//! the earliest that it leads back to is committed, with its uncommitted ancestors above the
//! garbage-collection round, and the search begins again. The commits depend on the DAG alone,
//! never on the order in which it arrived.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod committer;
mod dag;
mod leaders;
mod links;
mod rules;
mod slice;
mod unbacked;

pub use committer::Committer;
pub use dag::Dag;
pub use slice::tusk_order;
