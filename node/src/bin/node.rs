//! The validator under the name that Narwhal's scripts run, with the log lines that they parse.

use mrv_node::cli::{self, Flavour};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main(Flavour::Narwhal)
}
