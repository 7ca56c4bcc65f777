//! Does nothing but make Cargo honour this crate's build dependencies.
//!
//! Cargo rebuilds RocksDB whenever a feature changes in any crate that its build script uses, and
//! those features depend on which packages are selected. Asking for all of them here gives every
//! selection (`make`, `cargo test -p …`, a build in `node/`) the same single RocksDB build.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
}
