//! The DAG of certificates, and the rules that commit its leaders.
//!
//! Every even round has a leader. A [`CommitRule`] says when one commits directly. It then takes
//! with it the earlier leaders that it reaches, oldest first, and each commits its uncommitted
//! ancestors above the garbage-collection round. The commits depend on the DAG alone, never on the
//! order in which it arrived.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod committer;
mod dag;
mod leaders;
mod rules;

pub use committer::Committer;
pub use dag::Dag;
pub use leaders::Leaders;
pub use rules::CommitRule;
