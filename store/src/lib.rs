//! The stores of a primary and of a worker: RocksDB for records, and plain files for batches.
//!
//! A validator's store folder holds `primary/` and one `worker-N/` for each worker, so it opens the
//! same whether they run in one process or in several. Each of those has a `FORMAT` file, and
//! remembers the key, committee and ordering for which it was made. Under the DoD-style baseline, a
//! worker's folder also holds a [`DodLog`].
//!
//! Nothing that is read back is used unchecked. `docs/store.md` says how, and what follows damage.
//!
//! This crate is a part of the validator. Programs that embed one use `mrv-node`.

mod adopt;
mod batch_reader;
mod check;
mod damage;
mod database;
mod dod;
mod files;
mod format;
mod identity;
mod mark;
mod primary_store;
mod segments;
mod sound_copies;
mod tables;
mod unopened;
mod worker_store;

pub use adopt::{Adopted, Adopter, adopt};
pub use batch_reader::BatchReader;
pub use check::{Finding, PartReport, Progress, Severity, check};
pub use dod::{DodLog, DodReader};
pub use files::Space;
pub use format::FORMAT_VERSION;
pub use identity::Owner;
pub use primary_store::PrimaryStore;
pub use worker_store::WorkerStore;
