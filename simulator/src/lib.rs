//! The validator's own state machines in virtual time.
//!
//! A [`Simulation`] drives the same `Primary` and `Worker` as the node, over a [`Model`] of the
//! network, processors and disks. Signatures are toys and payloads are sizes, but both cost time. A
//! [`Scenario`] gives the same run every time. There are four ways in:
//!
//! - an [`Observer`] sees all that happens, as [`Meter`] and [`Recording`] do;
//! - a [`Behaviour`] stands between one validator and the network;
//! - a [`BatchSource`] makes one worker's batches;
//! - a [`Fault`] hits a process or a link.
//!
//! This crate serves `mrv-bench` and the tests. Its interface may change with any release.

mod agenda;
mod behaviour;
pub mod chaos;
mod disk;
mod dod;
pub mod fairness;
mod host;
mod meter;
mod model;
mod network;
mod observer;
mod recording;
pub mod regions;
mod scenario;
mod simulation;
mod source;
mod stand_in;

pub use behaviour::{Ballots, Behaviour, Seat};
pub use meter::{Meter, Stages};
pub use model::{Costs, Model};
pub use network::{Message, Process};
pub use observer::Observer;
pub use recording::Recording;
pub use scenario::{Load, OptOuts, Scenario};
pub use simulation::{Fault, Halt, Simulation};
pub use source::{BatchSource, Burst, Client, SourceEffects};
