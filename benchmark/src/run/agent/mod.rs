//! `mrv-bench agent`: one host's part of a run, driven over standard input and output.
//!
//! The agent starts the host's validators, sends them load and watches their output, all on its
//! own clock. A local run has one agent, and a remote run has one behind each SSH connection.
//!
//! It stops its processes and removes its files when it is told to, when its input closes, on a
//! signal, and when the coordinator has been silent for a minute. So nothing is left running,
//! whether the coordinator is killed or the network between them fails.

pub(crate) mod blocks;
mod history;
pub(crate) mod http;
mod logs;
mod process;
pub(crate) mod protocol;
mod sender;
mod stream;

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mrv_config::Address;
use tempfile::TempDir;

use self::history::History;
use self::process::Process;
pub(crate) use self::process::raise_open_file_limit;
use self::protocol::{
    Checkpoint, ClientPlan, ClientProgress, ClientReport, OutputFeed, Plan, REPLY_PREFIX, Reply,
    Request, Snapshot,
};
use self::stream::{Reading, StreamClient};
use crate::interrupt;
use crate::results::Measurements;

const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// Until it starts anything, an agent may be waiting for hundreds of other logins.
const START_SILENCE_LIMIT: Duration = Duration::from_secs(900);
const STOP_PATIENCE: Duration = Duration::from_secs(5);
/// A dying process closes its sockets before it can be seen to have ended. So after a client's
/// fault, the agent waits up to this long for a death to name as the cause.
const DEATH_PATIENCE: Duration = Duration::from_secs(5);
/// Only this much of the end of each log is sent to the coordinator.
const LOG_LIMIT_BYTES: u64 = 4 << 20;

/// Sends load to one validator and watches it come out.
trait Client {
    fn connect(&mut self) -> Result<()>;
    fn start(&mut self) -> Result<()>;
    fn poll(&mut self) -> Result<ClientProgress>;
    fn checkpoint(&self, blocks: u64) -> Option<Checkpoint>;
    fn finish(&mut self) -> ClientReport;

    /// The CPU time of a process that sends for this client.
    fn outside_cpu_s(&mut self) -> f64 {
        0.0
    }
}

impl ClientProgress {
    fn of(measurements: &Measurements, history: &History, sending: bool) -> Self {
        let (timed, latency_sum_ms) = measurements.latency_totals();
        let (sent, output, blocks) = (measurements.sent, measurements.output(), history.blocks());
        Self {
            waiting_for: None,
            sending,
            sent,
            output,
            blocks,
            timed,
            latency_sum_ms,
        }
    }
}

/// A started plan. The fields drop in order: the folders go after whatever writes to them.
struct Site {
    clients: Vec<(usize, Box<dyn Client>)>,
    nodes: Vec<Process>,
    folder: TempDir,
    stores: TempDir,
    keep: bool,
}

impl Site {
    fn start(plan: &Plan) -> Result<Self> {
        let mut site = Self {
            clients: Vec::new(),
            nodes: Vec::new(),
            folder: new_folder(&plan.directory, "mrv-run-", plan.keep)?,
            stores: new_folder(&plan.store_directory, "mrv-stores-", plan.keep)?,
            keep: plan.keep,
        };
        for (name, contents) in &plan.files {
            let path = site.folder.path().join(name);
            let file = fs::File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(&path);
            file.and_then(|mut file| file.write_all(contents.as_bytes()))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        for node in &plan.nodes {
            let mut command = Command::new(std::path::absolute(&node.program)?);
            command
                .args(&node.arguments)
                .arg("--store")
                .arg(site.stores.path().join(&node.name));
            if let Some(api) = &node.api {
                command.arg("--api").arg(listening_address(api));
            }
            command.args(&node.role);
            site.nodes
                .push(Process::spawn(&node.name, command, site.folder.path())?);
        }
        for client in &plan.clients {
            site.clients
                .push((client.validator, new_client(client, site.folder.path())?));
        }
        Ok(site)
    }

    fn each_client(&mut self, act: impl Fn(&mut dyn Client) -> Result<()>) -> Result<Reply> {
        for (validator, client) in &mut self.clients {
            act(client.as_mut()).with_context(|| format!("validator {validator}"))?;
        }
        Ok(Reply::Done)
    }

    fn snapshot(&mut self) -> Snapshot {
        let mut snapshot = Snapshot {
            harness_cpu_s: process::cpu_seconds("self").unwrap_or(0.0),
            ..Default::default()
        };
        for (validator, client) in &mut self.clients {
            snapshot.harness_cpu_s += client.outside_cpu_s();
            match client.poll() {
                Ok(progress) => snapshot.clients.push(progress),
                Err(fault) => snapshot
                    .faults
                    .push(format!("validator {validator}: {fault:#}")),
            }
        }
        if !snapshot.faults.is_empty() {
            let deadline = Instant::now() + DEATH_PATIENCE;
            while self.nodes.iter_mut().all(Process::is_running) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        snapshot
            .faults
            .splice(0..0, self.nodes.iter_mut().filter_map(Process::obituary));
        snapshot.processes = self.nodes.iter_mut().map(Process::usage).collect();
        snapshot
    }

    fn stop(mut self, send_logs: bool) -> Result<Reply> {
        self.clients.clear();
        self.nodes.iter_mut().for_each(Process::ask_to_stop);
        let deadline = Instant::now() + STOP_PATIENCE;
        self.nodes
            .drain(..)
            .for_each(|mut node| node.wait_until(deadline));
        let mut logs = Vec::new();
        for entry in fs::read_dir(self.folder.path())?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if send_logs && name.ends_with(".log") {
                logs.push((name, process::read_end(&entry.path(), LOG_LIMIT_BYTES)));
            }
        }
        let folders = [&self.folder, &self.stores].map(|folder| PathBuf::from(folder.path()));
        Ok(Reply::Stopped {
            logs,
            kept: if self.keep {
                folders.into()
            } else {
                Vec::new()
            },
        })
    }
}

/// Behind NAT, as on EC2, the address that others use is not the host's own.
fn listening_address(address: &Address) -> String {
    match std::net::UdpSocket::bind((address.host(), 0)) {
        Ok(_) => address.to_string(),
        Err(_) if address.host().contains(':') => format!("[::]:{}", address.port()),
        Err(_) => format!("0.0.0.0:{}", address.port()),
    }
}

fn new_client(plan: &ClientPlan, folder: &Path) -> Result<Box<dyn Client>> {
    Ok(match plan.feed.clone() {
        OutputFeed::Stream {
            api,
            peers,
            by_origin,
        } => {
            let reading = if by_origin {
                Reading::OwnIds
            } else {
                Reading::AllIds
            };
            Box::new(StreamClient::new(plan.clone(), api, peers, reading)?)
        }
        OutputFeed::WholeStream { api, peers } => Box::new(StreamClient::new(
            plan.clone(),
            api,
            peers,
            Reading::Everything,
        )?),
        OutputFeed::Logs {
            primary,
            worker,
            program,
        } => Box::new(logs::LogClient::new(
            plan.clone(),
            folder,
            (&primary, &worker),
            program,
        )?),
    })
}

fn new_folder(parent: &Path, prefix: &str, keep: bool) -> Result<TempDir> {
    let create = || {
        fs::create_dir_all(parent)?;
        let mut builder = tempfile::Builder::new();
        builder
            .prefix(prefix)
            .disable_cleanup(keep)
            .tempdir_in(std::path::absolute(parent)?)
    };
    create().with_context(|| format!("cannot make a folder in {}", parent.display()))
}

fn space_warning(plan: &Plan) -> Option<String> {
    let disk = rustix::fs::statvfs(&plan.store_directory).ok()?;
    let free_bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
    (free_bytes < plan.store_bytes).then(|| {
        format!(
            "the stores may grow to {:.1} GB, and {} has {:.1} GB free; a lower retain_rounds prunes them sooner",
            plan.store_bytes as f64 / 1e9,
            plan.store_directory.display(),
            free_bytes as f64 / 1e9
        )
    })
}

/// The hardware, for the record.
fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!(
        "{cores} x {}",
        model.map_or(std::env::consts::ARCH, |(_, name)| name.trim())
    )
}

fn handle(request: Request, slot: &mut Option<Site>) -> Result<Reply> {
    match (request, &mut *slot) {
        (Request::Hello, _) => Ok(Reply::Done),
        (Request::Start(plan), None) => {
            let site = slot.insert(Site::start(&plan)?);
            let warnings = space_warning(&plan).into_iter().collect();
            Ok(Reply::Started {
                machine: machine(),
                warnings,
                stores: site.stores.path().into(),
            })
        }
        (Request::Connect, Some(site)) => site.each_client(|client| client.connect()),
        (Request::StartLoad, Some(site)) => site.each_client(|client| client.start()),
        (Request::Poll, Some(site)) => Ok(Reply::Snapshot(site.snapshot())),
        (Request::Checkpoint(blocks), Some(site)) => {
            let checkpoints = site
                .clients
                .iter()
                .map(|(_, client)| client.checkpoint(blocks));
            Ok(Reply::Checkpoints(checkpoints.collect()))
        }
        (Request::Finish, Some(site)) => Ok(Reply::Reports(
            site.clients
                .iter_mut()
                .map(|(_, client)| client.finish())
                .collect(),
        )),
        (Request::Stop { send_logs }, _) => slot
            .take()
            .map_or(Ok(Reply::Done), |site| site.stop(send_logs)),
        _ => bail!("the agent got a request out of turn"),
    }
}

/// Answers requests until the run is over.
pub(crate) fn serve() -> Result<()> {
    interrupt::catch()?;
    raise_open_file_limit();
    let (forward, requests) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        std::io::stdin()
            .lines()
            .map_while(Result::ok)
            .try_for_each(|line| forward.send(line))
    });
    let (mut site, mut last_heard) = (None, Instant::now());
    loop {
        interrupt::check()?;
        let line = match requests.recv_timeout(Duration::from_millis(200)) {
            Ok(line) => line,
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) => {
                let limit = site.as_ref().map_or(START_SILENCE_LIMIT, |_| SILENCE_LIMIT);
                ensure!(
                    last_heard.elapsed() < limit,
                    "the coordinator has gone silent"
                );
                continue;
            }
        };
        let request = serde_json::from_str(&line)
            .context("the agent cannot read a request: are both ends the same mrv-bench?")?;
        let last = matches!(request, Request::Stop { .. });
        let reply = handle(request, &mut site).unwrap_or_else(|e| Reply::Failed(format!("{e:#}")));
        writeln!(
            std::io::stdout(),
            "\n{REPLY_PREFIX}{}",
            serde_json::to_string(&reply)?
        )?;
        if last {
            return Ok(());
        }
        last_heard = Instant::now();
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// Client 3, which sends 100 tx/s for 10 seconds.
    pub(crate) fn client_plan() -> ClientPlan {
        ClientPlan {
            number: 3,
            validator: 0,
            lanes: Vec::new(),
            rate: 100,
            bursts_per_second: 20,
            tx_size: 512,
            payload: crate::results::Payload::Zeros,
            duration_s: 10,
            feed: OutputFeed::Stream {
                api: String::new(),
                peers: 0,
                by_origin: true,
            },
        }
    }
}
