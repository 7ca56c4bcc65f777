//! All of a run's agents, asked at once.

use std::fs;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::POLL_INTERVAL;
use super::link::{AgentLink, REPLY_PATIENCE};
use crate::run::agent::protocol::{Checkpoint, ClientReport, Plan, Reply, Request, Snapshot};

/// Removing large stores and sending logs take a while.
const STOP_PATIENCE: Duration = Duration::from_secs(120);
const READY_PATIENCE: Duration = Duration::from_secs(60);
/// A validator is ready once its primary is connected. Its workers get this much longer to connect.
const SETTLING_TIME: Duration = Duration::from_millis(700);

pub(super) struct Fleet(pub Vec<AgentLink>);

pub(super) struct Started {
    /// The kinds of hardware that the agents have.
    pub machines: Vec<String>,
    /// Each agent's folder of stores.
    pub stores: Vec<PathBuf>,
}

impl Fleet {
    fn gather(&mut self) -> Result<Vec<Reply>> {
        let deadline = Instant::now() + REPLY_PATIENCE;
        self.0
            .iter_mut()
            .map(|link| link.receive(deadline, true))
            .collect()
    }

    pub(super) fn ask(&mut self, request: &Request) -> Result<Vec<Reply>> {
        self.0.iter_mut().try_for_each(|link| link.send(request))?;
        self.gather()
    }

    /// Starts one plan on each agent.
    pub(super) fn start(&mut self, plans: Vec<Plan>) -> Result<Started> {
        for (link, plan) in self.0.iter_mut().zip(plans) {
            link.send(&Request::Start(Box::new(plan)))?;
        }
        let (mut machines, mut folders) = (Vec::new(), Vec::new());
        for (reply, link) in self.gather()?.into_iter().zip(&self.0) {
            let Reply::Started {
                machine,
                warnings,
                stores,
            } = reply
            else {
                bail!(OUT_OF_TURN)
            };
            for warning in warnings {
                note!("warning: {}", link.about(&warning));
            }
            machines.push(machine);
            folders.push(stores);
        }
        machines.sort();
        machines.dedup();
        Ok(Started {
            machines,
            stores: folders,
        })
    }

    /// Waits until the validators are connected. `validators` gives the one that each client watches.
    pub(super) fn await_ready(&mut self, validators: &[usize]) -> Result<()> {
        let deadline = Instant::now() + READY_PATIENCE;
        loop {
            sleep(POLL_INTERVAL / 2);
            let snapshot = self.poll()?;
            snapshot.ensure_no_faults()?;
            let mut clients = validators.iter().zip(&snapshot.clients);
            match clients.find_map(|(index, client)| Some((index, client.waiting_for.as_ref()?))) {
                None => break,
                Some((index, reason)) if Instant::now() > deadline => bail!(
                    "validator {index} is not ready after {} s: {reason}",
                    READY_PATIENCE.as_secs()
                ),
                Some(_) => {}
            }
        }
        sleep(SETTLING_TIME);
        Ok(())
    }

    /// One snapshot of all hosts. Clients and processes keep their places from poll to poll.
    pub(super) fn poll(&mut self) -> Result<Snapshot> {
        let mut all = Snapshot::default();
        for (reply, link) in self.ask(&Request::Poll)?.into_iter().zip(&self.0) {
            let Reply::Snapshot(snapshot) = reply else {
                bail!(OUT_OF_TURN)
            };
            all.faults
                .extend(snapshot.faults.iter().map(|fault| link.about(fault)));
            all.clients.extend(snapshot.clients);
            all.processes.extend(snapshot.processes);
            all.harness_cpu_s += snapshot.harness_cpu_s;
        }
        Ok(all)
    }

    pub(super) fn checkpoints(&mut self, blocks: u64) -> Result<Vec<Option<Checkpoint>>> {
        let mut all = Vec::new();
        for reply in self.ask(&Request::Checkpoint(blocks))? {
            let Reply::Checkpoints(checkpoints) = reply else {
                bail!(OUT_OF_TURN)
            };
            all.extend(checkpoints);
        }
        Ok(all)
    }

    pub(super) fn finish(&mut self) -> Result<Vec<ClientReport>> {
        let mut all = Vec::new();
        for reply in self.ask(&Request::Finish)? {
            let Reply::Reports(reports) = reply else {
                bail!(OUT_OF_TURN)
            };
            all.extend(reports);
        }
        Ok(all)
    }

    /// Stops everything that can still be reached. Trouble here must not cost the run its record,
    /// so it is only reported.
    pub(super) fn stop(mut self, logs: Option<&Path>) {
        self.0.retain(|link| !link.is_lost());
        let request = Request::Stop {
            send_logs: logs.is_some(),
        };
        self.0.retain_mut(|link| link.send(&request).is_ok());
        let deadline = Instant::now() + STOP_PATIENCE;
        for link in &mut self.0 {
            if let Err(trouble) = await_stop(link, deadline, logs) {
                note!("warning: {trouble:#}");
            }
        }
    }
}

const OUT_OF_TURN: &str = "an agent answered out of turn";

/// Waits for an agent to stop, and saves its logs in `folder`.
fn await_stop(link: &mut AgentLink, deadline: Instant, folder: Option<&Path>) -> Result<()> {
    let Reply::Stopped { logs, kept } = link.receive(deadline, false)? else {
        return Ok(());
    };
    for path in kept {
        note!("{}", link.about(&format!("kept {}", path.display())));
    }
    let Some(folder) = folder else { return Ok(()) };
    for (name, text) in logs {
        // A host does not get to choose where on this machine a file goes.
        let path = folder.join(Path::new(&name).file_name().context("a log has no name")?);
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(&path, text))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
