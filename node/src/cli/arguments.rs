//! The flags of `mrv-node`.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::{ArgAction, Args, Parser, Subcommand};
use mrv_config::{Address, Round, WorkerId};

const CHECK_EXIT_CODES: &str = "Exit codes: 0 sound; 1 not checked; \
    3 damaged batches, which peers repair; 4 damage that stops the node";

/// A Narwhal and Tusk validator that orders blocks by Multi-Round Visibility.
#[derive(Parser)]
#[command(name = "mrv-node", version)]
pub(super) struct Arguments {
    /// Log more; repeat for more still
    #[arg(short = 'v', action = ArgAction::Count, global = true)]
    pub verbosity: u8,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write a new key pair to a file
    #[command(name = "generate_keys")]
    GenerateKeys {
        /// The file to make; an existing one is never overwritten
        #[arg(long, value_name = "FILE")]
        filename: PathBuf,
    },
    /// Write the keys and the committee file for a list of hosts
    #[command(name = "generate_committee")]
    GenerateCommittee(CommitteeOptions),
    /// Run a primary, a worker, or a whole validator
    Run {
        #[command(flatten)]
        files: Files,
        /// Serve the HTTP API here (a worker serves /metrics only). It has no authentication
        #[arg(long, value_name = "ADDR", global = true)]
        api: Option<Address>,
        /// Listen on this interface, whatever hosts the committee file gives
        #[arg(long, value_name = "IP", global = true)]
        bind: Option<IpAddr>,
        /// The primary's store was lost or is an old copy, and the old process is gone for good:
        /// ask the peers how long to stay silent. Give it for one start only
        #[arg(long, global = true)]
        lost_store: bool,
        #[command(subcommand)]
        role: Role,
    },
    /// Run a new committee on this machine until Ctrl-C
    Testnet(TestnetOptions),
    /// Check a proof from /v1/proof, with no network and no store
    Verify(VerifyOptions),
    /// Copy a peer's history into a stopped validator's store
    Adopt {
        #[command(flatten)]
        files: Files,
        /// A copy of the peer's store folder, taken while the peer was stopped
        #[arg(long, value_name = "DIR")]
        from: PathBuf,
        /// After a lost disk: sign nothing in this round or below
        #[arg(long, value_name = "ROUND", value_parser = clap::value_parser!(u64).range(1..1 << 62))]
        silent_through: Option<Round>,
    },
    /// Read a stopped store whole, and say what is damaged; it changes no file
    #[command(after_help = CHECK_EXIT_CODES)]
    Check {
        /// The store folder
        #[arg(long, value_name = "DIR")]
        store: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct Files {
    /// This validator's key file
    #[arg(long, value_name = "FILE")]
    pub keys: PathBuf,
    /// The committee file
    #[arg(long, value_name = "FILE")]
    pub committee: PathBuf,
    /// The store folder; it is made if it is not there
    #[arg(long, value_name = "DIR")]
    pub store: PathBuf,
    /// The parameter file [default: every parameter's default]
    #[arg(long, value_name = "FILE")]
    pub parameters: Option<PathBuf>,
}

#[derive(Args)]
pub(super) struct VerifyOptions {
    /// The committee file
    #[arg(long, value_name = "FILE")]
    pub committee: PathBuf,
    /// The validators' parameter file [default: every parameter's default]
    #[arg(long, value_name = "FILE")]
    pub parameters: Option<PathBuf>,
    /// Refuse a proof whose first block is not this one
    #[arg(long, value_name = "BLOCK")]
    pub from: Option<u64>,
    /// Refuse a proof whose last block is not this one
    #[arg(long, value_name = "BLOCK")]
    pub to: Option<u64>,
    /// Write the proved commits here, for `mrv explain` and `mrv view`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,
    /// Print the proved transactions as JSON Lines, and the rest on standard error
    #[arg(long)]
    pub transactions: bool,
    /// The proof, or - for standard input
    #[arg(value_name = "PROOF")]
    pub proof: PathBuf,
}

#[derive(Subcommand)]
pub(super) enum Role {
    /// The primary alone
    Primary,
    /// One worker
    Worker {
        /// The worker's id in the committee file
        #[arg(long, value_name = "N")]
        id: WorkerId,
    },
    /// The primary and all its workers in one process
    Validator,
}

#[derive(Args)]
pub(super) struct CommitteeOptions {
    /// One host name or IP address for each validator; a host may repeat
    #[arg(required = true, value_name = "HOST", value_delimiter = ',')]
    pub hosts: Vec<String>,
    /// The folder for committee.json and keys-N.json
    #[arg(long, value_name = "DIR")]
    pub out: PathBuf,
    /// Workers for each validator
    #[arg(long, default_value_t = 1)]
    pub workers: u32,
    /// The first port on each host; a validator takes 2, and 3 for each worker
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u16).range(1..))]
    pub base_port: u16,
}

#[derive(Args)]
pub(super) struct TestnetOptions {
    /// The number of validators
    #[arg(long, default_value_t = 4)]
    pub nodes: usize,
    /// Workers for each validator
    #[arg(long, default_value_t = 1)]
    pub workers: u32,
    /// The parameter file [default: every parameter's default]
    #[arg(long, value_name = "FILE")]
    pub parameters: Option<PathBuf>,
    /// Other defaults for the parameters; the file's values win
    #[arg(long, value_name = "recommended|paper")]
    pub preset: Option<mrv_config::Preset>,
    /// Write committee.json and parameters.json to this folder, for `verify`
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// The first validator's API port; the others follow. A port in use, or 0, gives a free one
    #[arg(long, default_value_t = 8000)]
    pub api_port: u16,
}
