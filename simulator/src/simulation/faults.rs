//! Processes and connections coming and going.

use std::time::Duration;

use mrv_config::ValidatorIndex;
use mrv_types::{Instant, Invalid, StorageError};
use rand::RngExt;

use super::{Event, Input, Simulation};
use crate::{Observer, Process};

/// The node's links wait this long between sessions.
pub(super) const REDIAL_DELAY: Duration = Duration::from_millis(100);
/// TCP, TLS and the hellos.
const HANDSHAKE_ROUND_TRIPS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The process dies, and restarts from its store. A power cut also loses unflushed writes.
    Crash {
        process: Process,
        is_power_cut: bool,
        lasts: Duration,
    },
    /// The primary dies with all of its store, and starts again with the operator's word for that.
    LoseStore {
        validator: ValidatorIndex,
        lasts: Duration,
    },
    /// The process takes no turn, and its connections stay open.
    Freeze { process: Process, lasts: Duration },
    /// The connection between two neighbours closes, and cannot reopen meanwhile.
    Disconnect {
        between: [Process; 2],
        lasts: Duration,
    },
    /// A one-way partition: what is sent meanwhile arrives afterwards, if its session survives.
    Stall {
        from: ValidatorIndex,
        to: ValidatorIndex,
        lasts: Duration,
    },
    /// From now on each message is later by `extra`, and by up to `spread` more.
    Delay {
        from: ValidatorIndex,
        to: ValidatorIndex,
        extra: Duration,
        spread: Duration,
    },
}

impl<O: Observer> Simulation<O> {
    /// A time in the past means now.
    pub fn schedule(&mut self, at: Instant, fault: Fault) {
        self.agenda
            .add(at.max(self.now), (Process::primary(0), Event::Fault(fault)));
    }

    pub(super) fn strike(&mut self, fault: Fault) {
        let now = self.now;
        match fault {
            Fault::Crash {
                process,
                is_power_cut,
                lasts,
            } => {
                if self.mailbox(process).is_running {
                    self.crash(process, is_power_cut);
                    self.after(lasts, process, Event::Start);
                }
            }
            Fault::LoseStore { validator, lasts } => {
                self.strike(Fault::Crash {
                    process: Process::primary(validator),
                    is_power_cut: false,
                    lasts,
                });
                (self.validators[validator as usize].primary).lose_store(&self.scenario);
            }
            Fault::Freeze { process, lasts } => {
                let mailbox = self.mailbox(process);
                mailbox.frozen_until = mailbox.frozen_until.max(now + lasts);
            }
            Fault::Disconnect {
                between: [one, other],
                lasts,
            } => self.disconnect(one, other, lasts),
            Fault::Stall { from, to, lasts } => {
                let path = self.network.path(from, to);
                path.stalled_until = path.stalled_until.max(now + lasts);
            }
            Fault::Delay {
                from,
                to,
                extra,
                spread,
            } => {
                let path = self.network.path(from, to);
                (path.extra_us, path.spread_us) =
                    (extra.as_micros() as u64, spread.as_micros() as u64);
            }
        }
    }

    pub(super) fn start(&mut self, process: Process) -> Result<(), StorageError> {
        match process.worker {
            None => self.start_primary(process.validator)?,
            Some(id) => self.start_worker(process.validator, id)?,
        }
        self.mailbox(process).is_running = true;
        for other in self.network.neighbours(process) {
            self.dial(process, other, Duration::ZERO);
        }
        Ok(())
    }

    fn crash(&mut self, process: Process, is_power_cut: bool) {
        for other in self.network.neighbours(process) {
            self.hang_up(process, other);
        }
        let mailbox = self.mailbox(process);
        *mailbox = super::Mailbox {
            life: mailbox.life + 1,
            ..Default::default()
        };
        // The turn under way may have got as far as its write, but not past its flush.
        let has_written: bool = self.rng.random();
        let rng = &mut self.rng;
        let mut surviving = is_power_cut.then_some(|unflushed: usize| {
            if rng.random() {
                0
            } else {
                rng.random_range(0..=unflushed)
            }
        });
        let validator = &mut self.validators[process.validator as usize];
        match process.worker {
            None => {
                let primary = &mut validator.primary;
                let writes = std::mem::take(&mut primary.effects).writes;
                let effects = mrv_primary::Effects {
                    writes,
                    ..Default::default()
                };
                if let Some(machine) = primary.machine.take().filter(|_| has_written) {
                    self.observer
                        .on_primary_turn(process.validator, &machine, &effects, self.now);
                }
                primary
                    .disk
                    .crash(has_written.then_some(effects.writes), surviving);
            }
            Some(id) => {
                let worker = &mut validator.workers[id as usize];
                let writes = std::mem::take(&mut worker.effects).writes;
                let effects = mrv_worker::Effects {
                    writes,
                    ..Default::default()
                };
                if let Some(machine) = worker.machine.take().filter(|_| has_written) {
                    self.observer
                        .on_worker_turn(process, &machine, &effects, self.now);
                }
                // The source's log is a file of its own, and loses its own share.
                worker
                    .source
                    .on_crash(surviving.as_mut().map(|surviving| surviving as _));
                worker
                    .disk
                    .crash(has_written.then_some(effects.writes), surviving);
            }
        }
        self.observer.on_crash(process);
    }

    pub(super) fn refuse(&mut self, from: Process, to: Process, cause: Invalid) {
        self.observer.on_invalid(from, to, cause, self.now);
        self.disconnect(to, from, Duration::ZERO);
    }

    pub(super) fn disconnect(&mut self, one: Process, other: Process, lasts: Duration) {
        self.hang_up(one, other);
        let end = self.network.end(one, other);
        end.blocked_until = end.blocked_until.max(self.now + lasts);
        self.dial(one, other, lasts.max(REDIAL_DELAY));
    }

    fn dial(&mut self, one: Process, other: Process, wait: Duration) {
        let handshake = 2 * HANDSHAKE_ROUND_TRIPS * self.delay(one, other);
        self.after(wait + handshake, one, Event::Connect(other));
    }

    pub(super) fn connect(&mut self, one: Process, other: Process) {
        let sides = [(one, other), (other, one)];
        let mut earliest = self.now;
        for (owner, other) in sides {
            let mailbox = self.mailbox(owner);
            if !mailbox.is_running {
                return;
            }
            earliest = earliest
                .max(mailbox.frozen_until)
                .max(self.network.end(owner, other).blocked_until);
        }
        if earliest > self.now {
            return self.dial(one, other, earliest - self.now);
        }
        if sides
            .iter()
            .all(|&(owner, other)| self.network.end(owner, other).is_open)
        {
            return;
        }
        for (owner, other) in sides {
            self.close(owner, other);
            self.network.end(owner, other).reopen();
            self.tell(owner, Input::Connected(other));
        }
    }

    /// Closes our end now, and the other when the news gets there.
    fn hang_up(&mut self, owner: Process, other: Process) {
        let (session, delay) = (
            self.network.end(owner, other).session,
            self.delay(owner, other),
        );
        self.close(owner, other);
        self.after(delay, other, Event::Close(owner, session));
    }

    pub(super) fn close(&mut self, owner: Process, other: Process) {
        if std::mem::take(&mut self.network.end(owner, other).is_open) {
            self.tell(owner, Input::Disconnected(other));
        }
    }

    pub(super) fn tell(&mut self, process: Process, input: Input) {
        self.mailbox(process).inputs.push(input);
        self.wake(process, self.now);
    }

    fn delay(&self, from: Process, to: Process) -> Duration {
        let is_remote = from.validator != to.validator;
        Duration::from_micros(
            u64::from(is_remote) * self.scenario.model.delay_us(from.validator, to.validator),
        )
    }
}
