//! `mrv-bench remote`: a committee on other Linux hosts, from a hosts file or an AWS testbed.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::aws;
use super::sweep::SweepArgs;
use crate::run::remote::{Inventory, Remote, RemoteOptions};
use crate::run::runner::Runner;

#[derive(clap::Args)]
#[command(mut_group("target", |group| group.required(true)))]
pub(crate) struct Args {
    #[command(flatten)]
    sweep: SweepArgs,
    #[command(flatten)]
    remote: HostArgs,
}

impl Args {
    pub(crate) fn execute(self) -> Result<()> {
        self.sweep.execute(self.remote.runner()?.as_mut())
    }
}

/// Which hosts to use, and how.
#[derive(clap::Args)]
#[command(next_help_heading = "Hosts", group = clap::ArgGroup::new("target"))]
pub(super) struct HostArgs {
    /// The hosts, one a line
    #[arg(long, value_name = "FILE", group = "target")]
    hosts: Option<PathBuf>,
    /// The testbed that `mrv-bench aws create` made
    #[arg(long, value_name = "NAME", group = "target", num_args = 0..=1, default_missing_value = "default")]
    aws: Option<String>,
    #[command(flatten)]
    sweeps: aws::Sweeps,
    #[command(flatten)]
    options: RemoteOptions,
}

impl HostArgs {
    /// Whether `--hosts` or `--aws` was given.
    pub(super) fn has_hosts(&self) -> bool {
        self.hosts.is_some() || self.aws.is_some()
    }

    /// Reads the hosts file, or asks AWS for the testbed's present addresses.
    pub(super) fn runner(self) -> Result<Box<dyn Runner>> {
        match (&self.aws, &self.hosts) {
            (Some(name), _) => aws::runner(name, self.options, self.sweeps),
            (None, Some(path)) => Ok(Box::new(Remote::new(Inventory::load(path)?, self.options))),
            (None, None) => bail!("pass --hosts FILE or --aws"),
        }
    }
}
