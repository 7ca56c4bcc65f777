//! The flags of `mrv-bench aws`, and those that go with `--aws`.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Start a testbed, after showing what it is and asking
    Create(Create),
    /// List the testbed's instances
    Info {
        #[command(flatten)]
        testbed: Selection,
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Stop the instances; their disks stay, and are still billed
    Stop(Selection),
    /// Start them again, and open the firewall to their new addresses
    Start {
        #[command(flatten)]
        testbed: Selection,
        #[command(flatten)]
        operator: Operator,
    },
    /// Remove the instances, their disks, the security groups and the key pairs
    Destroy(Selection),
}

#[derive(clap::Args)]
pub(crate) struct Selection {
    /// The testbed's name: lower-case letters, digits and dashes
    #[arg(long, default_value = "default")]
    pub name: String,
    /// Its regions [default: those it was created in, or else the paper's five]
    #[arg(long, value_name = "A,B,…", value_delimiter = ',')]
    pub regions: Vec<String>,
}

#[derive(clap::Args)]
pub(crate) struct Operator {
    /// The IPv4 address or range that may use SSH [default: this machine's public address]
    #[arg(long, value_name = "CIDR")]
    pub ssh_from: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Create {
    #[command(flatten)]
    pub testbed: Selection,
    /// Validators; number i goes to region i modulo the number of regions
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u16).range(1..))]
    pub nodes: u16,
    /// Further instances for each validator, to run its workers
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub worker_hosts: u8,
    /// The kind of instance
    #[arg(long, value_name = "TYPE", default_value = "m5.xlarge")]
    pub instance_type: String,
    /// An Ed25519 or RSA public key [default: ~/.ssh/id_ed25519.pub, or else id_rsa.pub]
    #[arg(long, value_name = "FILE")]
    pub public_key: Option<PathBuf>,
    #[command(flatten)]
    pub operator: Operator,
    /// Each instance stops itself this long after it boots
    #[arg(long, value_name = "TIME", default_value = "4h", value_parser = humantime::parse_duration)]
    pub shutdown_after: Duration,
    /// Size the disks for this many transactions a second
    #[arg(long, value_name = "TX_PER_S", default_value_t = 300_000)]
    pub rate: u32,
    /// Size the disks for transactions of this size
    #[arg(long, value_name = "BYTES", default_value_t = 512)]
    pub tx_size: u32,
    /// Size the disks for runs of this length
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    pub duration: u32,
    /// Do not ask
    #[arg(long, short)]
    pub yes: bool,
}

/// The flags of `remote` and `reproduce` that concern a testbed.
#[derive(clap::Args)]
#[command(next_help_heading = "Hosts")]
pub(crate) struct Sweeps {
    /// Take the instances' burst bandwidths as their limits, in place of their baselines
    #[arg(long, requires = "aws", conflicts_with = "hosts")]
    pub burst: bool,
    /// Do not ask before a sweep on AWS
    #[arg(long, short)]
    pub yes: bool,
}
