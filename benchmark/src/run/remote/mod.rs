//! Runs a committee on other Linux hosts, each driven by an agent behind SSH.

pub(crate) mod hosts;
mod logins;
mod prepare;
pub(crate) mod ssh;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::hosts::Entry;
use self::logins::{Queues, retry_dropped};
use self::prepare::{PROGRAMS, Preparation};
use self::ssh::Ssh;
use crate::interrupt;
use crate::results::{Record, Run};
use crate::run::coordinator::layout::{Host, Layout, Probe, Seat};
use crate::run::coordinator::{self, AgentLink, Assignment, ProcessOptions};
use crate::run::local;
use crate::run::runner::{Point, Runner};

/// Below the ephemeral range, so that no outgoing connection holds one of the ports.
pub(crate) const FIRST_PORT: u16 = 20_000;
/// How many ports, from the first, a run may use.
pub(crate) const PORT_COUNT: u16 = 10_000;

/// How to use the hosts.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Hosts")]
pub(crate) struct RemoteOptions {
    /// Upload the mrv-node and mrv-bench in DIR, in place of those beside this program
    #[arg(long, value_name = "DIR")]
    upload: Option<PathBuf>,
    /// The validators listen on ports from this one up
    #[arg(long, value_name = "PORT", default_value_t = FIRST_PORT, conflicts_with = "aws")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    first_port: u16,
    /// Leave the hosts' socket buffers as they are
    #[arg(long)]
    keep_buffers: bool,
    #[command(flatten)]
    ssh: Ssh,
    #[command(flatten)]
    processes: ProcessOptions,
}

/// A list of hosts, wherever it came from.
pub(crate) struct Inventory {
    pub label: String,
    pub entries: Vec<Entry>,
    /// Until then, a host may still be booting.
    pub booted_by: Instant,
}

impl Inventory {
    /// Reads a hosts file.
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let name = path.file_name().unwrap_or_default();
        Ok(Self {
            label: format!("hosts in {}", name.display()),
            entries: hosts::load(path)?,
            booted_by: Instant::now(),
        })
    }
}

/// Runs committees on remote hosts, which it prepares before the first run.
pub(crate) struct Remote {
    options: RemoteOptions,
    inventory: Inventory,
    prepared: Option<(Vec<Host>, Queues)>,
}

impl Remote {
    pub(crate) fn new(inventory: Inventory, options: RemoteOptions) -> Self {
        Self {
            options,
            inventory,
            prepared: None,
        }
    }

    /// The hosts of each of the run's validators.
    pub(crate) fn seats(&self, run: &Run) -> Result<Vec<Seat>> {
        hosts::seats(&self.inventory.entries, run)
    }

    fn hosts(&mut self) -> Result<(Vec<Host>, Queues)> {
        if let Some(prepared) = &self.prepared {
            return Ok(prepared.clone());
        }
        let binaries = self.options.upload.clone().map_or_else(own_binaries, Ok)?;
        interrupt::catch()?;
        crate::run::agent::raise_open_file_limit();
        let preparation = Preparation {
            ssh: &self.options.ssh,
            binaries: &binaries,
            raise_buffers: !self.options.keep_buffers,
            booted_by: self.inventory.booted_by,
        };
        let entries = &self.inventory.entries;
        let queues = Queues::new(&self.options.ssh, entries);
        let hosts = preparation.apply(entries, &queues)?;
        Ok(self.prepared.insert((hosts, queues)).clone())
    }
}

impl Runner for Remote {
    fn setup(&self) -> String {
        format!(
            "remote, {}{}",
            self.inventory.label,
            self.options.processes.setup()
        )
    }

    fn check(&self, run: &Run) -> Result<()> {
        run.check()?;
        ensure!(
            !run.wan,
            "--wan adds delays on one machine; remote hosts have their own"
        );
        self.seats(run).map(drop)
    }

    fn measure(&mut self, Point { run, .. }: &Point, logs: Option<&Path>) -> Result<Record> {
        self.check(run)?;
        let (hosts, queues) = self.hosts()?;
        let (options, entries) = (&self.options, &self.inventory.entries);
        let seats = self.seats(run)?;
        let layout = Layout {
            run,
            options: &options.processes,
            probe: Probe::Api,
            hosts,
            seats,
            key_seed: None,
            own_settings: None,
        };
        // Every port differs, so that one machine can be listed several times.
        let mut ports = (options.first_port..=u16::MAX).take(PORT_COUNT.into());
        let plans = layout.plans(&mut ports, &mut |_, _, address| Ok(address.clone()))?;
        let links = queues.each(|place| {
            let is_used = !plans[place].nodes.is_empty();
            let start = || start_agent(&options.ssh, &entries[place], &layout.hosts[place]);
            is_used.then(|| retry_dropped(start)).transpose()
        });
        interrupt::check()?;
        let mut assignments = Vec::new();
        for (link, plan) in links.into_iter().zip(plans) {
            assignments.extend(link?.map(|link| Assignment { link, plan }));
        }
        coordinator::conduct(run, assignments, &options.processes, logs)
    }
}

/// Returns once the agent has answered, which shows that the login is over.
fn start_agent(ssh: &Ssh, entry: &Entry, host: &Host) -> Result<AgentLink> {
    let agent = host.program.with_file_name(PROGRAMS[1]);
    let command = ssh.command(entry, r#"exec "$1" agent"#, &[&agent.to_string_lossy()]);
    let mut link = AgentLink::open(Some(entry.destination.clone()), command)?;
    link.greet()?;
    Ok(link)
}

/// This program's folder. In a checkout, the validator there is first brought up to date.
fn own_binaries() -> Result<PathBuf> {
    let mut folder = local::own_path()?;
    folder.pop();
    let checkout = folder.ancestors().nth(2).filter(|root| {
        folder.ends_with("target/release") && root.join("mrv_executor/Cargo.toml").is_file()
    });
    if let Some(root) = checkout {
        let mut build = Command::new("cargo");
        build.args([
            "build",
            "--release",
            "--workspace",
            "--bin",
            PROGRAMS[0],
            "--target-dir",
            "target",
        ]);
        let status = build.current_dir(root).status();
        ensure!(
            status.is_ok_and(|status| status.success()),
            "cannot build mrv-node with cargo; to use binaries as they are, pass --upload {}",
            folder.display()
        );
    }
    local::beside_us(PROGRAMS[0])?;
    Ok(folder)
}
