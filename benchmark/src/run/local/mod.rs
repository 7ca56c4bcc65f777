//! Runs a committee of real processes on this machine.

mod relay;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use mrv_config::Address;

use self::relay::Relays;
use crate::results::{Payload, Record, Run};
use crate::run::coordinator::layout::{Host, LOOPBACK, Layout, Probe, Seat};
use crate::run::coordinator::{self, AgentLink, Assignment, ProcessOptions};
use crate::run::runner::{Point, Runner};

/// Runs committees on this machine, through an agent that is a second process of this program.
#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Local {
    #[command(flatten)]
    pub processes: ProcessOptions,
    /// Measure the Narwhal-compatible `node` and `benchmark_client` in DIR, through their logs
    #[arg(long, value_name = "DIR")]
    pub binaries: Option<PathBuf>,
    /// Drive those binaries with the built-in client, in place of their `benchmark_client`
    #[arg(long, requires = "binaries")]
    pub builtin_client: bool,
}

impl Local {
    fn programs(&self) -> Result<(PathBuf, Probe)> {
        let Some(folder) = &self.binaries else {
            return Ok((beside_us("mrv-node")?, Probe::Api));
        };
        let find = |name: &str| {
            let path = std::path::absolute(folder.join(name))?;
            ensure!(
                path.is_file(),
                "--binaries: {} has no `{name}`",
                folder.display()
            );
            Ok(path)
        };
        let node = find("node")?;
        let client = (!self.builtin_client)
            .then(|| find("benchmark_client"))
            .transpose()?;
        Ok((node, Probe::Logs { client }))
    }
}

impl Runner for Local {
    fn setup(&self) -> String {
        let binaries = self.binaries.as_ref().map_or(String::new(), |folder| {
            let client = if self.builtin_client {
                " with the built-in client"
            } else {
                ""
            };
            format!(", binaries in {}{client}", folder.display())
        });
        format!("local{binaries}{}", self.processes.setup())
    }

    fn check(&self, run: &Run) -> Result<()> {
        run.check()?;
        let Probe::Logs { client } = self.programs()?.1 else {
            return Ok(());
        };
        ensure!(
            run.settings.ordering != mrv_config::Ordering::Dod,
            "--binaries counts batches, and with ordering dod they repeat one another's transactions"
        );
        ensure!(
            !self.processes.read_all,
            "--binaries measures through logs, so it has no readers for --read-all"
        );
        let usual = run.payload == Payload::Zeros
            && run.bursts_per_second == Run::default().bursts_per_second;
        ensure!(
            usual || client.is_none(),
            "benchmark_client has no --payload or --bursts-per-second; add --builtin-client"
        );
        Ok(())
    }

    fn measure(&mut self, Point { run, .. }: &Point, logs: Option<&Path>) -> Result<Record> {
        self.check(run)?;
        let (program, probe) = self.programs()?;
        let (assignment, _relays) = assign(&layout(run, &self.processes, program, probe))?;
        let mut record = coordinator::conduct(run, vec![assignment], &self.processes, logs)?;
        if let Some(folder) = &self.binaries {
            // Other binaries may ignore our parameters, so `ordering` alone must not label them.
            record
                .extra
                .insert("binaries".into(), folder.to_string_lossy().into());
        }
        Ok(record)
    }
}

/// Seats every validator on this machine.
pub(super) fn layout<'a>(
    run: &'a Run,
    options: &'a ProcessOptions,
    program: PathBuf,
    probe: Probe,
) -> Layout<'a> {
    Layout {
        run,
        options,
        probe,
        hosts: vec![Host {
            address: LOOPBACK.into(),
            directory: std::env::temp_dir(),
            program,
        }],
        seats: vec![
            Seat {
                primary: 0,
                workers: vec![0; run.workers]
            };
            run.nodes
        ],
        key_seed: None,
        own_settings: None,
    }
}

/// This machine's agent with its plan, and the relays that must last as long as its validators.
pub(super) fn assign(layout: &Layout) -> Result<(Assignment, Option<Relays>)> {
    crate::run::agent::raise_open_file_limit();
    let mut relays = layout.run.wan.then(Relays::new).transpose()?;
    let mut route = |from, to, address: &Address| match &mut relays {
        None => Ok(address.clone()),
        Some(relays) => {
            let target = SocketAddr::from((Ipv4Addr::LOCALHOST, address.port()));
            Ok(relays
                .entrance(target, mrv_simulator::regions::one_way_delay(from, to))?
                .into())
        }
    };
    let plan = layout.plans(&mut reusable_ports(), &mut route)?.remove(0);
    let mut command = Command::new(own_path()?);
    command.arg("agent");
    let link = AgentLink::open(None, command)?;
    Ok((Assignment { link, plan }, relays))
}

/// Free ports, starting with those of earlier runs. `free_ports` gives each port out only once, so
/// a long sweep would otherwise use them up. Reuse is by thread, whose runs never overlap.
fn reusable_ports() -> impl Iterator<Item = u16> {
    thread_local!(static CLAIMED: std::cell::RefCell<Vec<u16>> = const { std::cell::RefCell::new(Vec::new()) });
    let fresh =
        mrv_config::free_ports().inspect(|&port| CLAIMED.with_borrow_mut(|all| all.push(port)));
    CLAIMED.with_borrow(Vec::clone).into_iter().chain(fresh)
}

pub(crate) fn own_path() -> Result<PathBuf> {
    std::env::current_exe().context("cannot find this program's own file")
}

/// A program in the same folder as this one.
pub(crate) fn beside_us(name: &str) -> Result<PathBuf> {
    let path = own_path()?.with_file_name(name);
    ensure!(
        path.is_file(),
        "{} is missing: build or install {name} beside mrv-bench (`make build` does)",
        path.display()
    );
    Ok(path)
}
