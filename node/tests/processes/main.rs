//! Tests of the `mrv-node` binary, as real processes on loopback.

mod adopting;
mod api;
mod blind;
mod clients;
mod cluster;
mod committee;
mod damage;
mod disks;
mod dod;
mod fill_disks;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod flushes;
mod http;
mod impostor;
#[cfg(feature = "benchmark")]
mod narwhal;
mod old_committees;
mod old_store;
#[cfg(target_os = "linux")]
mod operators;
mod proofs;
mod recorder;
mod recovery;
mod refusals;
mod rejoining;
mod relay;
mod two_histories;
