//! What the coordinator and an agent say to each other: one JSON line each way, in turn.

use std::path::PathBuf;

use mrv_config::Address;
use mrv_executor::PairCounts;
use serde::{Deserialize, Serialize};

use crate::results::{Measurements, Payload, ProcessUsage};

/// Begins each reply, since a login script may print lines of its own. It names the protocol's
/// version, so that agents of another one are never half understood.
pub(crate) const REPLY_PREFIX: &str = "mrv-agent/1 ";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Only answer.
    Hello,
    /// Write the files and start the processes.
    Start(Box<Plan>),
    /// Connect the clients, once the validators are ready.
    Connect,
    StartLoad,
    Poll,
    /// Where each client's validator stood after this many blocks.
    Checkpoint(u64),
    /// Stop the clients and hand over their measurements.
    Finish,
    /// Stop the processes and exit.
    Stop {
        send_logs: bool,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    Started {
        machine: String,
        warnings: Vec<String>,
        /// The folder with each process's store, under the process's name.
        #[serde(default)]
        stores: PathBuf,
    },
    Snapshot(Snapshot),
    Checkpoints(Vec<Option<Checkpoint>>),
    Reports(Vec<ClientReport>),
    Stopped {
        logs: Vec<(String, String)>,
        kept: Vec<PathBuf>,
    },
    Failed(String),
}

/// One host's part of a run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Plan {
    /// The run's files and logs go in a new folder inside this one.
    pub directory: PathBuf,
    /// Likewise for the stores.
    pub store_directory: PathBuf,
    /// What the stores will hold if nothing is pruned.
    pub store_bytes: u64,
    pub keep: bool,
    /// Names and contents. Only the user may read them, since some are secret keys.
    pub files: Vec<(String, String)>,
    pub nodes: Vec<NodePlan>,
    pub clients: Vec<ClientPlan>,
}

/// A process. It runs in the run's folder, and logs to `NAME.log` there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodePlan {
    pub name: String,
    pub program: PathBuf,
    /// The arguments before `--store`, whose value the agent chooses, and those after it.
    pub arguments: Vec<String>,
    pub role: Vec<String>,
    /// Where others reach its HTTP API.
    pub api: Option<Address>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClientPlan {
    /// Unique in the run. It is the top 16 bits of the client's transaction ids.
    pub number: u16,
    pub validator: usize,
    /// The load is shared between lanes, and every address of a lane gets the same transactions.
    pub lanes: Vec<Vec<String>>,
    pub rate: u64,
    pub bursts_per_second: u32,
    pub tx_size: usize,
    pub payload: Payload,
    pub duration_s: u64,
    #[serde(rename = "source")]
    pub feed: OutputFeed,
}

/// Where a client sees its transactions come out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum OutputFeed {
    /// The validator's HTTP API, once it is connected to `peers` others. With `by_origin`, only
    /// the transactions that its own workers accepted are fetched.
    Stream {
        api: String,
        peers: usize,
        by_origin: bool,
    },
    /// The same, with everyone's transactions in full. As a variant of its own, it is refused by
    /// an older agent, which would ignore a new field and measure the lighter reader.
    WholeStream { api: String, peers: usize },
    /// The logs of two processes. `program` is a client to run in place of the built-in one.
    Logs {
        primary: String,
        worker: String,
        program: Option<PathBuf>,
    },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// What has gone wrong, such as a process that ended.
    pub faults: Vec<String>,
    pub clients: Vec<ClientProgress>,
    pub processes: Vec<ProcessUsage>,
    /// The CPU time of the agent, which sends and measures, and of client processes.
    pub harness_cpu_s: f64,
}

impl Snapshot {
    pub(crate) fn ensure_no_faults(&self) -> anyhow::Result<()> {
        anyhow::ensure!(self.faults.is_empty(), "{}", self.faults.join("\n"));
        Ok(())
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ClientProgress {
    /// Why the load cannot start yet.
    pub waiting_for: Option<String>,
    pub sending: bool,
    pub sent: u64,
    pub output: u64,
    pub blocks: u64,
    pub timed: u64,
    pub latency_sum_ms: f64,
}

/// A validator's output up to some block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub chain: String,
    /// Everyone's transactions so far, if the feed says how many there are.
    pub transactions: Option<u64>,
}

impl std::fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "chain {}", self.chain)?;
        self.transactions
            .map_or(Ok(()), |count| write!(f, " with {count} transactions"))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClientReport {
    #[serde(rename = "tally")]
    pub measurements: Measurements,
    pub pairs: Option<PairCounts>,
}
