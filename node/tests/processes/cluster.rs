//! A committee of real processes in a temporary folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use mrv_config::{Agreement, Authority, Committee, Settings, free_ports, save_keys};
use mrv_crypto::KeyPair;
use mrv_store::Owner;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http::{self, Answer};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_mrv-node");
/// Only a test that is going to fail waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Validator,
    Primary,
    Worker(u32),
}

pub(crate) struct Cluster {
    pub keys: Vec<KeyPair>,
    pub committee: Committee,
    pub apis: Vec<String>,
    children: BTreeMap<(usize, Role), Child>,
    folder: TempDir,
}

pub(crate) fn free_address() -> String {
    loopback(free_ports().next().unwrap())
}

fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

pub(crate) fn seeded_keys(validators: u8) -> Vec<KeyPair> {
    (0..validators)
        .map(|seed| KeyPair::from_seed([seed; 32]))
        .collect()
}

pub(crate) fn copy(from: &Path, to: &Path) {
    assert!(
        Command::new("cp")
            .arg("-R")
            .args([from, to])
            .status()
            .unwrap()
            .success()
    );
}

/// Every file and folder below `folder`, in order.
pub(crate) fn walk(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    let with_contents = |path: PathBuf| [walk(&path), vec![path]].concat();
    paths.into_iter().flat_map(with_contents).collect()
}

/// The bytes of the files below `folder`. One may be pruned while we look.
pub(crate) fn size(folder: &Path) -> u64 {
    let files = walk(folder)
        .into_iter()
        .filter_map(|path| path.metadata().ok());
    files
        .filter(|file| file.is_file())
        .map(|file| file.len())
        .sum()
}

pub(crate) fn framed(transactions: &[String]) -> Vec<u8> {
    transactions
        .iter()
        .flat_map(|text| [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat())
        .collect()
}

pub(crate) fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("{prefix}-{number}"))
        .collect()
}

pub(crate) fn sorted(mut transactions: Vec<String>) -> Vec<String> {
    transactions.sort();
    transactions
}

impl Cluster {
    /// Writes the files, with short timers unless `parameters` says otherwise, and starts nothing.
    pub(crate) fn new(validators: u8, workers: u32, parameters: Value) -> Self {
        Self::on_ports(seeded_keys(validators), workers, parameters, free_ports())
    }

    pub(crate) fn on_ports(
        mut keys: Vec<KeyPair>,
        workers: u32,
        parameters: Value,
        mut ports: impl Iterator<Item = u16>,
    ) -> Self {
        keys.sort_by_key(KeyPair::public);
        let authority = |keys: &KeyPair| {
            Authority::on_host(keys.public(), 1, "127.0.0.1", workers, &mut ports).unwrap()
        };
        let cluster = Self {
            committee: Committee::new(keys.iter().map(authority).collect()).unwrap(),
            apis: keys
                .iter()
                .map(|_| loopback(ports.next().unwrap()))
                .collect(),
            keys,
            children: BTreeMap::new(),
            folder: tempfile::tempdir().unwrap(),
        };
        cluster
            .committee
            .save(&cluster.path("committee.json"))
            .unwrap();
        for (index, keys) in cluster.keys.iter().enumerate() {
            save_keys(&cluster.path(&format!("keys-{index}.json")), keys).unwrap();
        }
        cluster.set_parameters(parameters);
        cluster
    }

    /// Starts one half while the other is paused. Neither is a quorum, so no round passes, and none
    /// is pruned, while a validator is still opening its store.
    pub(crate) fn running(validators: u8, parameters: Value) -> Self {
        let mut cluster = Self::new(validators, 1, parameters);
        let everyone: Vec<usize> = (0..validators.into()).collect();
        // Lower indexes dial higher ones, so those start first.
        let (later, first) = everyone.split_at(everyone.len() / 2);
        for (starting, paused) in [(first, &[][..]), (later, first)] {
            paused
                .iter()
                .for_each(|&index| cluster.signal(index, Role::Validator, "STOP"));
            cluster.start_ready(starting);
            paused
                .iter()
                .for_each(|&index| cluster.signal(index, Role::Validator, "CONT"));
        }
        cluster
    }

    /// Starts all of these validators, and only then waits for each.
    pub(crate) fn start_ready(&mut self, indexes: &[usize]) {
        for &index in indexes {
            self.start(index, Role::Validator);
        }
        for &index in indexes {
            self.wait_until_ready(index);
        }
    }

    /// What it takes to open a validator's store.
    pub(crate) fn owner(&self, index: usize, settings: &Settings) -> Owner {
        Owner {
            key: self.keys[index].public(),
            agreement: Agreement::new(&self.committee, settings),
        }
    }

    /// For the processes that start from now on.
    pub(crate) fn set_parameters(&self, parameters: Value) {
        let mut all = json!({"max_header_delay": 25, "max_batch_delay": 10});
        all.as_object_mut()
            .unwrap()
            .extend(parameters.as_object().unwrap().clone());
        fs::write(self.path("parameters.json"), all.to_string()).unwrap();
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// `verb`, with the flags for a validator's files. Paths are relative to the cluster's folder.
    pub(crate) fn arguments(&self, verb: &str, index: usize) -> Vec<String> {
        let flags = format!(
            "{verb} --keys keys-{index}.json --committee committee.json --parameters parameters.json --store store-{index}"
        );
        flags.split(' ').map(str::to_owned).collect()
    }

    pub(crate) fn run_arguments(&self, index: usize, role: Role) -> Vec<String> {
        let rest = match role {
            Role::Validator => format!("--api {} validator", self.apis[index]),
            Role::Primary => format!("--api {} primary", self.apis[index]),
            Role::Worker(id) => format!("worker --id {id}"),
        };
        self.arguments("run", index)
            .into_iter()
            .chain(rest.split(' ').map(str::to_owned))
            .collect()
    }

    pub(crate) fn start(&mut self, index: usize, role: Role) {
        self.spawn(
            index,
            role,
            Command::new(BINARY).args(self.run_arguments(index, role)),
        );
    }

    /// Starts it from a shell script, which gets its command line as `"$@"`.
    pub(crate) fn start_under(&mut self, index: usize, role: Role, script: &str) {
        let mut shell = self.shell(index, role, script);
        self.spawn(index, role, &mut shell);
    }

    pub(crate) fn shell(&self, index: usize, role: Role, script: &str) -> Command {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", script, "sh", BINARY])
            .args(self.run_arguments(index, role));
        shell
    }

    pub(crate) fn spawn(&mut self, index: usize, role: Role, command: &mut Command) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.path(&format!("{index}.log")))
            .unwrap();
        let child = command
            .current_dir(self.folder.path())
            .stderr(log)
            .spawn()
            .unwrap();
        assert!(self.children.insert((index, role), child).is_none());
    }

    /// Runs the binary to its end. Returns whether it succeeded, and all that it wrote.
    pub(crate) fn execute<S: AsRef<std::ffi::OsStr>>(
        &self,
        arguments: impl IntoIterator<Item = S>,
    ) -> (bool, String) {
        let output = Command::new(BINARY)
            .args(arguments)
            .current_dir(self.folder.path())
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    }

    pub(crate) fn kill(&mut self, index: usize, role: Role) {
        let mut child = self.children.remove(&(index, role)).unwrap();
        assert_eq!(
            child.try_wait().unwrap(),
            None,
            "it had died: {}",
            self.log(index)
        );
        child.kill().unwrap();
        child.wait().unwrap();
    }

    /// Sends every SIGKILL before it waits for any process.
    pub(crate) fn kill_all(&mut self) {
        for child in self.children.values_mut() {
            let _ = child.kill();
        }
        for mut child in std::mem::take(&mut self.children).into_values() {
            let _ = child.wait();
        }
    }

    pub(crate) fn signal(&self, index: usize, role: Role, name: &str) {
        let script = format!("kill -{name} {}", self.children[&(index, role)].id());
        assert!(
            Command::new("sh")
                .args(["-c", &script])
                .status()
                .unwrap()
                .success()
        );
    }

    /// How the process ended, if it has. After that it may be started again.
    pub(crate) fn exit(&mut self, index: usize, role: Role) -> Option<ExitStatus> {
        let child = self.children.get_mut(&(index, role)).unwrap();
        let status = child.try_wait().unwrap()?;
        self.children.remove(&(index, role));
        Some(status)
    }

    pub(crate) fn wait_for_exit(&mut self, index: usize, role: Role) -> ExitStatus {
        self.exit_or(index, role, "it exits", |_| false).unwrap()
    }

    /// Waits until the process ends, or else `holds`.
    pub(crate) fn exit_or(
        &mut self,
        index: usize,
        role: Role,
        what: &str,
        mut holds: impl FnMut(&Self) -> bool,
    ) -> Option<ExitStatus> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let exit = self.exit(index, role);
            if exit.is_some() || holds(self) {
                return exit;
            }
            assert!(Instant::now() < deadline, "never: {what}\n{}", self.state());
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    pub(crate) fn stop(&mut self, index: usize, role: Role) {
        self.signal(index, role, "TERM");
        assert!(
            self.wait_for_exit(index, role).success(),
            "{}",
            self.log(index)
        );
    }

    /// The whole lines so far. The last may be half written.
    pub(crate) fn log(&self, index: usize) -> String {
        let mut log = fs::read_to_string(self.path(&format!("{index}.log"))).unwrap_or_default();
        log.truncate(log.rfind('\n').map_or(0, |end| end + 1));
        log
    }

    pub(crate) fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        while !holds() {
            assert!(Instant::now() < deadline, "never: {what}\n{}", self.state());
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn state(&self) -> String {
        let state = |index| format!("{}\n{}", self.status(index), self.log(index));
        (0..self.keys.len()).map(state).collect()
    }

    /// A line reaches the log a moment after the event.
    pub(crate) fn wait_for_log(&self, index: usize, text: &str) {
        self.wait_until(&format!("{index} logs {text:?}"), || {
            self.log(index).contains(text)
        });
    }

    pub(crate) fn wait_until_ready(&self, index: usize) {
        let is_ready =
            |workers: &Vec<Value>| workers.iter().all(|worker| worker["connected"] == true);
        self.wait_until("the workers connect", || {
            self.status(index)["workers"]
                .as_array()
                .is_some_and(is_ready)
        });
    }

    /// Waits until a number in `/v1/status` is at least `least`.
    pub(crate) fn wait_for(&self, index: usize, field: &str, least: u64) {
        self.wait_until(&format!("{field} of {index} reaches {least}"), || {
            self.number(index, field) >= least
        });
    }

    /// `null` while the validator is down.
    pub(crate) fn status(&self, index: usize) -> Value {
        http::request(&self.apis[index], "GET", "/v1/status", &[])
            .map_or(Value::Null, |answer| answer.json())
    }

    pub(crate) fn number(&self, index: usize, field: &str) -> u64 {
        self.status(index)[field].as_u64().unwrap_or(0)
    }

    pub(crate) fn metric(&self, index: usize, name: &str) -> f64 {
        let page = self.get(index, "/metrics").body;
        let value = page
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value
            .unwrap_or_else(|| panic!("no {name} in {page}"))
            .parse()
            .unwrap()
    }

    pub(crate) fn get(&self, index: usize, path: &str) -> Answer {
        let answer = http::request(&self.apis[index], "GET", path, &[]);
        answer.unwrap_or_else(|cause| panic!("{path} of {index}: {cause}\n{}", self.state()))
    }

    pub(crate) fn post(&self, index: usize, query: &str, transaction: &[u8]) -> Answer {
        http::request(
            &self.apis[index],
            "POST",
            &format!("/v1/transactions{query}"),
            transaction,
        )
        .unwrap()
    }

    /// Returns the index of the block that outputs the transaction.
    pub(crate) fn order(&self, index: usize, transaction: &str) -> u64 {
        let answer = self.post(index, "?wait=ordered", transaction.as_bytes());
        assert_eq!(answer.status, 200, "{}\n{}", answer.body, self.state());
        answer.json()["index"].as_u64().unwrap()
    }

    pub(crate) fn client(&self, index: usize, worker: u32) -> TcpStream {
        TcpStream::connect(
            self.committee.authorities()[index].workers[&worker]
                .transactions
                .to_string(),
        )
        .unwrap()
    }

    pub(crate) fn send(&self, index: usize, worker: u32, transactions: &[String]) {
        self.client(index, worker)
            .write_all(&framed(transactions))
            .unwrap();
    }

    pub(crate) fn blocks(&self, index: usize) -> Vec<Value> {
        self.get(index, "/v1/blocks?transactions=true").lines()
    }

    /// Waits for `count` transactions and some commits more, in which a repeat would show. Checks
    /// that the validators' blocks are numbered without gaps and equal, and returns the transactions.
    pub(crate) fn agreed_output(&self, validators: &[usize], count: usize) -> Vec<String> {
        validators
            .iter()
            .for_each(|&index| self.wait_for(index, "transactions", count as u64));
        self.wait_for(
            validators[0],
            "commits",
            self.number(validators[0], "commits") + 8,
        );
        let expected = self.blocks(validators[0]);
        assert!(
            (0..)
                .zip(&expected)
                .all(|(index, block)| block["index"] == index)
        );
        for &index in &validators[1..] {
            self.wait_for(index, "blocks", expected.len() as u64);
            assert!(
                self.blocks(index).starts_with(&expected),
                "validator {index} differs"
            );
        }
        http::transactions_of(&expected)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill_all();
    }
}
