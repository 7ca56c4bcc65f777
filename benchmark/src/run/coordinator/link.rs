//! The coordinator's end of an agent: a child process, which may be `ssh`.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use crate::interrupt;
use crate::run::agent::protocol::{REPLY_PREFIX, Reply, Request};

const GLANCE: Duration = Duration::from_millis(100);
/// Shorter than the silence after which the other agents would give up.
pub(super) const REPLY_PATIENCE: Duration = Duration::from_secs(45);
const EXIT_PATIENCE: Duration = Duration::from_secs(2);
const COMPLAINT_LIMIT_BYTES: u64 = 4096;

pub(crate) struct AgentLink {
    /// How messages name the host. A local agent has no name.
    pub host: Option<String>,
    child: Child,
    replies: Receiver<String>,
    complaints: Receiver<String>,
    /// Requests not yet answered. Only the last one's reply matters.
    unanswered: usize,
    lost: bool,
}

impl AgentLink {
    pub(crate) fn open(host: Option<String>, mut command: Command) -> Result<Self> {
        // In a group of its own it does not get Ctrl-C, and stays to clean up.
        command
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let (output, mut errors) = child
            .stdout
            .take()
            .zip(child.stderr.take())
            .context("no pipes")?;
        let (reply, replies) = mpsc::sync_channel(1);
        thread::spawn(move || {
            let lines = BufReader::new(output).split(b'\n').map_while(Result::ok);
            lines
                .filter_map(|line| {
                    Some(
                        str::from_utf8(&line)
                            .ok()?
                            .strip_prefix(REPLY_PREFIX)?
                            .to_owned(),
                    )
                })
                .try_for_each(|line| reply.send(line))
        });
        let (complain, complaints) = mpsc::sync_channel(1);
        thread::spawn(move || {
            let mut bytes = Vec::new();
            let _ = (&mut errors)
                .take(COMPLAINT_LIMIT_BYTES)
                .read_to_end(&mut bytes);
            let _ = complain.send(String::from_utf8_lossy(&bytes).into_owned());
            std::io::copy(&mut errors, &mut std::io::sink())
        });
        Ok(Self {
            host,
            child,
            replies,
            complaints,
            unanswered: 0,
            lost: false,
        })
    }

    /// Waits until the agent is there.
    pub(crate) fn greet(&mut self) -> Result<()> {
        self.send(&Request::Hello)?;
        self.receive(Instant::now() + REPLY_PATIENCE, true)
            .map(drop)
    }

    /// `text`, behind the host's name.
    pub(super) fn about(&self, text: &str) -> String {
        self.host
            .as_ref()
            .map_or_else(|| text.into(), |host| format!("{host}: {text}"))
    }

    /// A failure to send shows when the reply is awaited, and with its cause.
    pub(super) fn send(&mut self, request: &Request) -> Result<()> {
        let line = serde_json::to_string(request)? + "\n";
        if let Some(input) = self.child.stdin.as_mut().filter(|_| !self.lost) {
            let _ = input.write_all(line.as_bytes());
        }
        self.unanswered += 1;
        Ok(())
    }

    /// The reply to the last request. Ctrl-C ends the wait only if it is `interruptible`.
    pub(super) fn receive(&mut self, deadline: Instant, interruptible: bool) -> Result<Reply> {
        while !self.lost {
            if interruptible {
                interrupt::check()?;
            }
            match self.replies.recv_timeout(GLANCE) {
                Ok(_) if self.unanswered > 1 => self.unanswered -= 1,
                Ok(line) => {
                    self.unanswered = 0;
                    return match serde_json::from_str(&line) {
                        Ok(Reply::Failed(cause)) => Err(anyhow!(self.about(&cause))),
                        reply => {
                            reply.with_context(|| self.about("the agent's reply is unreadable"))
                        }
                    };
                }
                Err(RecvTimeoutError::Timeout) if Instant::now() < deadline => {}
                Err(ending) => return Err(self.lose(ending)),
            }
        }
        bail!(self.about("the agent is lost"))
    }

    pub(super) fn is_lost(&self) -> bool {
        self.lost
    }

    fn lose(&mut self, ending: RecvTimeoutError) -> anyhow::Error {
        self.lost = true;
        let cause = match ending {
            RecvTimeoutError::Timeout => "it does not answer".into(),
            RecvTimeoutError::Disconnected => {
                let complaint = self
                    .complaints
                    .recv_timeout(EXIT_PATIENCE)
                    .unwrap_or_default();
                if complaint.trim().is_empty() {
                    "it ended without a word".into()
                } else {
                    complaint
                }
            }
        };
        let what = if self.host.is_some() {
            "the host"
        } else {
            "the agent"
        };
        anyhow!(self.about(&format!("lost contact with {what}: {}", cause.trim())))
    }
}

impl Drop for AgentLink {
    fn drop(&mut self) {
        // The end of its input tells an agent to clean up and exit.
        drop(self.child.stdin.take());
        let deadline = Instant::now() + EXIT_PATIENCE;
        while !self.lost && matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
