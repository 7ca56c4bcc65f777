//! The validator.

use mrv_node::cli::{self, Flavour};

/// The system's allocator maps and unmaps every batch.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main(Flavour::Mrv)
}
