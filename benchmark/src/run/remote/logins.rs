//! Logs in to many hosts without overrunning an sshd that they share, such as a jump host's.
//!
//! By default (`MaxStartups 10:30:100`), sshd drops new connections at random while ten others
//! have not finished logging in.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::hosts::Entry;
use super::ssh::{Failure, Ssh};
use crate::interrupt;

/// Logins at once through one sshd. It leaves room for other people's.
const AT_ONCE: usize = 8;
const RETRIES: u32 = 7;
const FIRST_PAUSE: Duration = Duration::from_millis(200);

/// The hosts' places in their list, grouped by the sshd that a login meets first.
#[derive(Clone)]
pub(super) struct Queues(Vec<Vec<usize>>);

impl Queues {
    pub(super) fn new(ssh: &Ssh, entries: &[Entry]) -> Self {
        let apart = Self((0..entries.len()).map(|place| vec![place]).collect());
        let hops = apart.each(|place| ssh.first_hop(&entries[place]));
        let mut queues = BTreeMap::<_, Vec<usize>>::new();
        for (place, hop) in hops.into_iter().enumerate() {
            // If ssh cannot read its configuration, the login itself says so.
            queues.entry(hop.ok()).or_default().push(place);
        }
        Self(queues.into_values().collect())
    }

    /// Does `work` for every host, and gives the outcomes in the hosts' order.
    pub(super) fn each<T: Send>(&self, work: impl Fn(usize) -> Result<T> + Sync) -> Vec<Result<T>> {
        let taken: Vec<_> = self.0.iter().map(|_| AtomicUsize::new(0)).collect();
        let serve = |queue: &[usize], taken: &AtomicUsize| -> Vec<_> {
            let places = std::iter::from_fn(|| queue.get(taken.fetch_add(1, Ordering::Relaxed)));
            let unless_interrupted = |place| {
                interrupt::check()?;
                work(place)
            };
            places
                .map(|&place| (place, unless_interrupted(place)))
                .collect()
        };
        let mut outcomes: BTreeMap<usize, Result<T>> = thread::scope(|scope| {
            let mut threads = Vec::new();
            for (queue, taken) in self.0.iter().zip(&taken) {
                let start = |_| scope.spawn(|| serve(queue, taken));
                threads.extend((0..queue.len().min(AT_ONCE)).map(start));
            }
            let finished = threads.into_iter().flat_map(|thread| thread.join());
            finished.flatten().collect()
        });
        (0..self.0.iter().map(Vec::len).sum())
            .map(|place| outcomes.remove(&place).context("its login crashed")?)
            .collect()
    }
}

/// Repeats `login` while sshd drops it, for 25 seconds on average.
pub(super) fn retry_dropped<T>(login: impl Fn() -> Result<T>) -> Result<T> {
    for retry in 0..RETRIES {
        match login() {
            Err(fault) if Failure::of(&fault) == Failure::Dropped => {}
            outcome => return outcome,
        }
        // At random, so that logins that were dropped together do not return together.
        let pause = FIRST_PAUSE.mul_f64(f64::from(1 << retry) * (0.5 + rand::random::<f64>()));
        let until = Instant::now() + pause;
        while Instant::now() < until {
            interrupt::check()?;
            thread::sleep(Duration::from_millis(20));
        }
    }
    login()
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use anyhow::bail;

    use super::*;

    #[test]
    fn hosts_share_a_queue_if_they_share_an_sshd() {
        let config = tempfile::NamedTempFile::new().unwrap();
        let text = "Host far*\n ProxyJump gate\nHost alias\n HostName near";
        std::fs::write(&config, text).unwrap();
        let ssh = Ssh {
            ssh_config: Some(config.path().into()),
            ..Ssh::default()
        };
        let hosts = ["far1", "near", "far2", "ssh://near:2222", "me@alias"];
        let mut queues = Queues::new(&ssh, &hosts.map(|name| Entry::new(name.into())));
        let places: Result<Vec<_>> = queues.each(Ok).into_iter().collect();
        assert_eq!(places.unwrap(), [0, 1, 2, 3, 4]);
        queues.0.sort();
        assert_eq!(queues.0, [vec![0, 2], vec![1, 4], vec![3]]);
    }

    #[test]
    fn only_a_dropped_login_is_repeated() {
        let closed = "kex_exchange_identification: Connection closed by remote host";
        // A jump host's own failure comes first, and ends in the same words as a drop.
        for (before, expected) in [
            ("", 2),
            ("me@gate: Permission denied (publickey).", 1),
            (
                "channel 0: open failed: connect failed: Connection refused",
                1,
            ),
            ("ssh: connect to host gate port 22: Connection refused", 1),
        ] {
            let logins = Cell::new(0);
            let outcome = retry_dropped(|| match logins.replace(logins.get() + 1) {
                0 => bail!("{before}\n{closed}"),
                _ => Ok(()),
            });
            assert_eq!((logins.get(), outcome.is_ok()), (expected, expected == 2));
        }
    }
}
