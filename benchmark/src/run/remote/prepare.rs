//! Gets hosts ready: checks them, uploads the binaries and raises socket buffers.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::hosts::Entry;
use super::logins::{Queues, retry_dropped};
use super::ssh::{Failure, Ssh, Unreachable, finish};
use crate::interrupt;
use crate::run::coordinator::layout::Host;

pub(super) const PROGRAMS: [&str; 2] = ["mrv-node", "mrv-bench"];
/// A connection carries one buffer a round trip: this allows 120 MB/s at 272 ms.
const SOCKET_BUFFER_BYTES: &str = "67108864";

/// Login scripts may print too, so each fact has a prefix.
const INSPECT: &str = concat!(
    r#"mkdir -p -- "$1/$2" && cd -- "$1" && echo && "#,
    r#"echo "mrv:system=$(uname -sm)" && printf "mrv:directory=%s\n" "$PWD" && "#,
    r#"for p in "$2"/*; do echo "mrv:has=${p##*/}"; done"#,
);
/// A file gets its name only once it is whole.
const UPLOAD: &str = concat!(
    r#"t="$1.$$"; cat >"$t" && [ "$(wc -c <"$t")" -eq "$2" ] && chmod 755 "$t" && mv "$t" "$1" "#,
    r#"|| { rm -f "$t"; exit 1; }"#,
);
const TRY: &str = r#"for p; do "$p" --help >/dev/null || exit 1; done"#;
/// Raises the ceiling of the kernel's own tuning, and never lowers it.
const RAISE_BUFFERS: &str = concat!(
    r#"[ "$(id -u)" = 0 ] && as= || as="sudo -n"; want=$1; "#,
    r#"for f in /proc/sys/net/ipv4/tcp_rmem /proc/sys/net/ipv4/tcp_wmem; do set -- $(cat $f); "#,
    r#"[ "$3" -ge "$want" ] || echo "$1 $2 $want" | $as tee $f >/dev/null || exit 1; done"#,
);

pub(super) struct Preparation<'a> {
    pub ssh: &'a Ssh,
    /// The local folder that holds [`PROGRAMS`].
    pub binaries: &'a Path,
    pub raise_buffers: bool,
    /// Until then, a host that refuses a login may still be booting.
    pub booted_by: Instant,
}

impl Preparation<'_> {
    /// The hosts, in order, or what is wrong with each of those that are not ready.
    pub(super) fn apply(&self, entries: &[Entry], queues: &Queues) -> Result<Vec<Host>> {
        let folder = format!("bin/{:.16}", self.fingerprint()?);
        note!("Checking {} hosts", entries.len());
        let outcomes = queues.each(|place| self.prepare(&entries[place], &folder));
        interrupt::check()?;
        let (mut hosts, mut faults) = (Vec::new(), Vec::new());
        for (entry, outcome) in entries.iter().zip(outcomes) {
            match outcome {
                Ok(host) => hosts.push(host),
                Err(fault) => faults.push(format!("{}: {fault:#}", entry.destination)),
            }
        }
        if !faults.is_empty() {
            bail!(
                "{} of {} hosts are not ready:\n{}",
                faults.len(),
                entries.len(),
                faults.join("\n")
            );
        }
        Ok(hosts)
    }

    /// Names the binaries by their contents, so that each build is uploaded once.
    fn fingerprint(&self) -> Result<String> {
        let mut hasher = blake3::Hasher::new();
        for path in PROGRAMS.map(|name| self.binaries.join(name)) {
            File::open(&path)
                .and_then(|file| hasher.update_reader(file).map(drop))
                .with_context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(hasher.finalize().to_string())
    }

    fn prepare(&self, entry: &Entry, folder: &str) -> Result<Host> {
        let run = |script, arguments: &[&str], input: Option<&Path>| {
            retry_dropped(|| {
                let input = input.map(File::open).transpose()?;
                finish(self.ssh.command(entry, script, arguments), input)
            })
        };
        let report = self.once_booted(entry, || run(INSPECT, &[&entry.directory, folder], None))?;
        let facts = || {
            report
                .lines()
                .filter_map(|line| line.strip_prefix("mrv:")?.split_once('='))
        };
        let fact = |name| facts().find(|fact| fact.0 == name).map(|fact| fact.1);
        let (system, directory) = fact("system")
            .zip(fact("directory"))
            .context("its login runs no commands")?;
        ensure!(
            system.starts_with("Linux"),
            "it runs {system}, and hosts must run Linux"
        );
        let paths = PROGRAMS.map(|name| format!("{directory}/{folder}/{name}"));
        for (name, path) in PROGRAMS.into_iter().zip(&paths) {
            if facts().all(|fact| fact != ("has", name)) {
                let file = self.binaries.join(name);
                let size = file.metadata()?.len().to_string();
                run(UPLOAD, &[path, &size], Some(&file))
                    .with_context(|| format!("cannot upload {name}"))?;
                note!("{}: uploaded {name}", entry.destination);
            }
        }
        match run(TRY, &[&paths[0], &paths[1]], None) {
            Err(fault) if !fault.is::<Unreachable>() => bail!(
                "the binaries cannot run there ({system}): {fault:#}. {}",
                remedy(&fault.to_string())
            ),
            outcome => outcome?,
        };
        if self.raise_buffers
            && let Err(fault) = run(RAISE_BUFFERS, &[SOCKET_BUFFER_BYTES], None)
        {
            note!(
                "warning: {}: cannot raise the socket buffers, which may limit throughput to far hosts: {fault:#}",
                entry.destination
            );
        }
        let address = entry
            .address
            .clone()
            .map_or_else(|| self.ssh.host_name(entry), Ok)?;
        Ok(Host {
            address,
            directory: directory.into(),
            program: PathBuf::from(&paths[0]),
        })
    }

    /// Repeats a login while the host may still be booting, and says once that it does so.
    fn once_booted(&self, entry: &Entry, login: impl Fn() -> Result<String>) -> Result<String> {
        let mut is_announced = false;
        loop {
            let left = self.booted_by.saturating_duration_since(Instant::now());
            match login() {
                Err(fault)
                    if fault.is::<Unreachable>()
                        && Failure::of(&fault) != Failure::Lasting
                        && !left.is_zero() =>
                {
                    if !std::mem::replace(&mut is_announced, true) {
                        note!(
                            "Waiting up to {} s for {} to boot: {fault:#}",
                            left.as_secs(),
                            entry.destination
                        );
                    }
                    thread::sleep(Duration::from_secs(2));
                }
                outcome => return outcome,
            }
        }
    }
}

/// What to do about the loader's `complaint`.
fn remedy(complaint: &str) -> &'static str {
    if complaint.contains("libstdc++.so.6: cannot open") {
        "Install the C++ runtime there: the package libstdc++6, or libstdc++"
    } else {
        "Build them on a system like it, and pass their folder with --upload"
    }
}
