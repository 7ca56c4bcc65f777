//! The system's OpenSSH, with the user's keys, agent, configuration and known hosts.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::hosts::Entry;
use crate::interrupt;

/// The status of ssh's own failures, as opposed to the remote command's.
const SSH_FAILED: i32 = 255;
const TOO_MANY_KEYS: &str = "Too many authentication failures";
const UNTRUSTED_HOST: &str = "Host key verification failed";
const OUTPUT_LIMIT_BYTES: u64 = 1 << 20;
/// Many connections run at once, so none may prompt, and a dead host must show within seconds.
const OPTIONS: [&str; 6] = [
    "BatchMode=yes",
    "ConnectTimeout=15",
    "ServerAliveInterval=5",
    "ServerAliveCountMax=4",
    "ClearAllForwardings=yes",
    "RemoteCommand=none",
];
/// Goes with a named key. Otherwise ssh offers all the agent's keys first, and sshd hangs up
/// after six wrong ones.
pub(crate) const NAMED_KEYS_ONLY: &str = "IdentitiesOnly=yes";

/// How to log in.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Hosts")]
pub(crate) struct Ssh {
    /// Use this ssh configuration in place of ~/.ssh/config
    #[arg(long, value_name = "FILE")]
    pub ssh_config: Option<PathBuf>,
    /// Offer this key and those in the ssh configuration, and no other of the agent's
    #[arg(long, value_name = "FILE")]
    pub identity: Option<PathBuf>,
    /// Trust and remember the key of a host that is not yet known; a changed key is still refused
    #[arg(long)]
    pub accept_new_hosts: bool,
}

/// ssh could not log in, or lost its connection.
#[derive(Debug, thiserror::Error)]
#[error("cannot connect: {0}")]
pub(crate) struct Unreachable(String);

/// Why a login failed, which ssh tells only in words.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Failure {
    /// The connection was closed with no reason, as a busy sshd does.
    Dropped,
    /// Waiting cannot help, not even for a host that is booting.
    Lasting,
    Other,
}

impl Failure {
    pub(super) fn of(fault: &anyhow::Error) -> Self {
        let text = format!("{fault:#}");
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| text.contains(phrase));
        let is_closed = says(&[
            "exchange_identification",
            "Connection closed by",
            "Connection reset by",
        ]);
        let has_reason = says(&[
            "Permission denied",
            "open failed",
            "connect to host",
            "Could not resolve",
            "timed out",
        ]);
        if says(&[TOO_MANY_KEYS, UNTRUSTED_HOST]) {
            Self::Lasting
        } else if is_closed && !has_reason {
            Self::Dropped
        } else {
            Self::Other
        }
    }
}

impl Ssh {
    fn client(&self, host: &Entry, flags: &[&str]) -> Command {
        let mut command = Command::new("ssh");
        command.args(flags);
        for (flag, path) in [("-F", &self.ssh_config), ("-i", &self.identity)] {
            if let Some(path) = path {
                command.arg(flag).arg(path);
            }
        }
        let accept = self
            .accept_new_hosts
            .then_some("StrictHostKeyChecking=accept-new");
        for option in host
            .ssh_options
            .iter()
            .map(String::as_str)
            .chain(accept)
            .chain(self.identity.as_ref().map(|_| NAMED_KEYS_ONLY))
            .chain(OPTIONS)
        {
            command.args(["-o", option]);
        }
        command.arg("--").arg(&host.destination);
        command
    }

    /// Runs a one-line `script` on the host, with `arguments` as `$1` and so on. They are never
    /// part of the script's text, and the login shell need not be a POSIX one.
    pub(crate) fn command(&self, host: &Entry, script: &str, arguments: &[&str]) -> Command {
        let words = ["sh", "-c", script, "sh"]
            .into_iter()
            .chain(arguments.iter().copied());
        let quoted = words.map(|word| format!("'{}'", word.replace('\'', r"'\''")));
        let mut command = self.client(host, &["-T", "-a", "-x", "-C"]);
        command.arg(quoted.collect::<Vec<_>>().join(" "));
        command
    }

    /// The host name that the user's configuration gives this destination.
    pub(crate) fn host_name(&self, host: &Entry) -> Result<String> {
        let options = self.options(host)?;
        let name = option(&options, "hostname");
        Ok(name
            .context("ssh gives no host name; add address=HOST to its line")?
            .into())
    }

    /// The same for hosts whose logins may meet the same sshd first. All proxies count as one.
    pub(super) fn first_hop(&self, host: &Entry) -> Result<String> {
        let options = self.options(host)?;
        let value = |name| option(&options, name);
        Ok(match value("proxyjump").or(value("proxycommand")) {
            Some(_) => "proxy".into(),
            None => ["hostname", "port"]
                .map(|name| value(name).unwrap_or_default())
                .join(" "),
        })
    }

    /// What ssh would use for this destination, one option a line. It connects to nothing.
    fn options(&self, host: &Entry) -> Result<String> {
        finish(self.client(host, &["-G"]), None)
    }
}

fn option<'a>(options: &'a str, name: &str) -> Option<&'a str> {
    let mut lines = options.lines();
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
}

/// Waits for an ssh command and returns its output. Ctrl-C ends it.
pub(crate) fn finish(mut command: Command, input: Option<File>) -> Result<String> {
    // Files, unlike pipes, need no reader and do not wait for a shared connection's master.
    let (output, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
    command.stdin(input.map_or_else(Stdio::null, Stdio::from));
    command
        .stdout(output.try_clone()?)
        .stderr(errors.try_clone()?);
    let mut child = command
        .spawn()
        .context("cannot start ssh: is OpenSSH installed?")?;
    let status = loop {
        let ended = child.try_wait()?;
        if let Err(interrupted) = interrupt::check() {
            let _ = child.kill();
            child.wait()?;
            bail!(interrupted);
        }
        match ended {
            Some(status) => break status,
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    };
    let complaint = read_back(errors)?.trim().replace('\r', "");
    match status.code() {
        Some(0) => read_back(output),
        Some(SSH_FAILED) => bail!(Unreachable(format!("{complaint}{}", advice(&complaint)))),
        _ => bail!("{complaint} ({status})"),
    }
}

fn read_back(mut file: File) -> Result<String> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(OUTPUT_LIMIT_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn advice(complaint: &str) -> &'static str {
    if complaint.contains("HAS CHANGED") {
        ""
    } else if complaint.contains(UNTRUSTED_HOST) {
        " Log in once with ssh to check its key, or pass --accept-new-hosts."
    } else if complaint.contains(TOO_MANY_KEYS) {
        " The agent has more keys than the host lets ssh try: name the right one with --identity."
    } else if complaint.contains("Permission denied") {
        " Nothing can prompt here: load the key with ssh-add, or pass --identity."
    } else {
        ""
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_reach_the_script_as_text() {
        let text = "it's $HOME; `id` \"x\" \\";
        let ssh = Ssh::default().command(&Entry::new("host".into()), r#"printf %s "$1""#, &[text]);
        let mut login_shell = Command::new("sh");
        login_shell.arg("-c").arg(ssh.get_args().last().unwrap());
        assert_eq!(finish(login_shell, None).unwrap(), text);
    }
}
