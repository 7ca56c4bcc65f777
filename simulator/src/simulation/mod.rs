//! The event loop: it carries messages, and gives each process its turns.
//!
//! A turn takes every waiting input. Its effects apply when the host has done its work and any flush,
//! and until then the process takes no more.

mod disguise;
mod faults;
mod keys;
mod primaries;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use mrv_blind::{Keys, Scheme};
use mrv_config::{ValidatorIndex, WorkerId};
use mrv_primary::Primary;
use mrv_types::{Instant, Membership, StorageError};
use mrv_worker::Worker;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

pub use self::faults::Fault;
use self::primaries::PrimaryProcess;
use self::workers::WorkerProcess;
use crate::agenda::Agenda;
use crate::behaviour::Move;
use crate::host::Host;
use crate::network::Network;
use crate::{BatchSource, Behaviour, Message, Observer, Process, Scenario};

/// What a message between a primary and its worker, or a worker's request, counts on the wire.
const NOTICE_BYTES: u64 = 64;
/// This many turns in a row, each without input and due at once, would spin a real processor.
const MAX_RESTLESS_TURNS: u32 = 1000;

/// A process has stopped where the node would exit or spin.
#[derive(Debug, thiserror::Error)]
#[error("{process} stopped at {:.3} s: {cause}", at.0 as f64 / 1e6)]
pub struct Halt {
    pub process: Process,
    pub at: Instant,
    pub cause: StorageError,
}

struct Packet {
    from: Process,
    session: u32,
    bytes: u64,
    message: Message,
}

enum Input {
    Packet(Packet),
    Connected(Process),
    Disconnected(Process),
}

enum Event {
    Arrive(Packet),
    Wake,
    /// Of the life with this number.
    EndTurn(u32),
    Start,
    Connect(Process),
    /// The other end of this session has closed.
    Close(Process, u32),
    Move(Move),
    Fault(Fault),
}

/// What the loop keeps for any process.
#[derive(Default)]
struct Mailbox {
    inputs: Vec<Input>,
    is_running: bool,
    is_busy: bool,
    /// Counts its crashes.
    life: u32,
    frozen_until: Instant,
    /// Inputs gather until then, so that more signatures share a batch.
    rests_until: Instant,
    wake_at: Option<Instant>,
    restless_turns: u32,
}

struct Validator {
    host: Host,
    primary: PrimaryProcess,
    workers: Vec<WorkerProcess>,
    /// By lane.
    mailboxes: Vec<Mailbox>,
    behaviour: Option<Box<dyn Behaviour>>,
    blind_keys: Option<Arc<Keys>>,
}

pub struct Simulation<O> {
    pub observer: O,
    scenario: Scenario,
    membership: Membership,
    now: Instant,
    rng: ChaCha8Rng,
    agenda: Agenda<(Process, Event)>,
    network: Network,
    validators: Vec<Validator>,
}

impl<O: Observer> Simulation<O> {
    pub fn new(scenario: Scenario, observer: O) -> Self {
        let membership = scenario.membership();
        let validator = |me| Validator {
            host: Host::default(),
            primary: PrimaryProcess::new(me, &membership, &scenario),
            workers: (0..scenario.workers)
                .map(|id| WorkerProcess::new(me, id, &scenario))
                .collect(),
            mailboxes: (0..=scenario.workers).map(|_| Mailbox::default()).collect(),
            behaviour: None,
            blind_keys: None,
        };
        let mut simulation = Self {
            observer,
            now: Instant::default(),
            rng: ChaCha8Rng::seed_from_u64(scenario.seed),
            agenda: Agenda::new(),
            network: Network::new(scenario.stakes.len(), scenario.workers),
            validators: membership.everyone().iter().map(validator).collect(),
            membership,
            scenario,
        };
        if let Some(scheme) = simulation.scenario.scheme() {
            simulation.set_scheme(&scheme);
        }
        for worker in 0..simulation.scenario.workers {
            for (me, source) in (0..).zip(crate::dod::sources(&simulation.scenario, worker)) {
                simulation.set_source(me, worker, source);
            }
        }
        for validator in simulation.scenario.live().iter() {
            for process in simulation.processes(validator) {
                simulation.after(Duration::ZERO, process, Event::Start);
            }
        }
        simulation
    }

    pub fn set_behaviour(&mut self, validator: ValidatorIndex, behaviour: Box<dyn Behaviour>) {
        self.validators[validator as usize].behaviour = Some(behaviour);
    }

    /// Before the run, replaces the scheme of a scenario with blind batches.
    pub fn set_scheme(&mut self, scheme: &Scheme) {
        for (validator, keys) in self.validators.iter_mut().zip(mrv_toy::blind_keys(scheme)) {
            validator.blind_keys = Some(Arc::new(keys));
        }
    }

    /// Replaces a worker's [`Client`](crate::Client).
    pub fn set_source(
        &mut self,
        validator: ValidatorIndex,
        worker: WorkerId,
        source: Box<dyn BatchSource>,
    ) {
        self.validators[validator as usize].workers[worker as usize].source = source;
        self.wake_source(validator, worker);
    }

    /// For a source whose deadline has changed outside its worker's turns.
    pub(crate) fn wake_source(&mut self, validator: ValidatorIndex, worker: WorkerId) {
        self.wake(Process::worker(validator, worker), self.now);
    }

    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    pub fn now(&self) -> Instant {
        self.now
    }

    /// A validator's primary, and then its workers.
    pub fn processes(&self, validator: ValidatorIndex) -> impl Iterator<Item = Process> + use<O> {
        let workers = (0..self.scenario.workers).map(move |id| Process::worker(validator, id));
        std::iter::once(Process::primary(validator)).chain(workers)
    }

    /// `None` while it is down.
    pub fn primary(&self, validator: ValidatorIndex) -> Option<&Primary> {
        self.validators[validator as usize].primary.machine.as_ref()
    }

    pub fn worker(&self, validator: ValidatorIndex, id: WorkerId) -> Option<&Worker> {
        self.validators[validator as usize].workers[id as usize]
            .machine
            .as_ref()
    }

    pub fn primary_storage(&self, validator: ValidatorIndex) -> &mrv_primary::MemoryStorage {
        &self.validators[validator as usize].primary.disk.store
    }

    pub fn worker_storage(
        &self,
        validator: ValidatorIndex,
        id: WorkerId,
    ) -> &mrv_worker::MemoryStorage {
        &self.validators[validator as usize].workers[id as usize]
            .disk
            .store
    }

    /// How many transactions the clients have sent.
    pub fn sent(&self) -> u64 {
        let loaded = self.scenario.loaded().iter();
        let workers = loaded.flat_map(|validator| &self.validators[validator as usize].workers);
        workers.map(|worker| worker.source.sent(self.now)).sum()
    }

    /// The bytes that `from` has sent in this session and `to` has not read.
    pub fn queued_bytes(&mut self, from: Process, to: Process) -> u64 {
        self.network.end(from, to).queued_bytes
    }

    pub fn run_until(&mut self, limit: Instant) -> Result<(), Halt> {
        self.run_until_or(limit, |_| false).map(drop)
    }

    /// Runs until `limit`, or until an event after which `is_done` holds. Returns whether it does.
    pub fn run_until_or(
        &mut self,
        limit: Instant,
        mut is_done: impl FnMut(&Self) -> bool,
    ) -> Result<bool, Halt> {
        while let Some((at, (process, event))) = self.agenda.take(limit) {
            self.now = at;
            self.handle(process, event)
                .map_err(|cause| Halt { process, at, cause })?;
            if is_done(self) {
                return Ok(true);
            }
        }
        self.now = self.now.max(limit);
        Ok(false)
    }

    fn handle(&mut self, process: Process, event: Event) -> Result<(), StorageError> {
        match event {
            Event::Arrive(packet) => self.arrive(process, packet),
            Event::Wake => {
                let now = self.now;
                self.mailbox(process).wake_at.take_if(|at| *at <= now);
            }
            Event::EndTurn(life) if life == self.mailbox(process).life => {
                self.mailbox(process).is_busy = false;
                match process.worker {
                    None => self.end_primary_turn(process.validator),
                    Some(id) => self.end_worker_turn(process.validator, id),
                }
            }
            Event::EndTurn(_) => {}
            Event::Start => self.start(process)?,
            Event::Connect(other) => self.connect(process, other),
            Event::Close(other, session) if session == self.network.end(process, other).session => {
                self.close(process, other)
            }
            Event::Close(..) => {}
            Event::Move(made) => self.make_move(process.validator, made),
            Event::Fault(fault) => self.strike(fault),
        }
        self.poll(process)
    }

    /// Starts a turn if one is due, or else sets the timer.
    fn poll(&mut self, process: Process) -> Result<(), StorageError> {
        let (now, mailbox) = (self.now, self.mailbox(process));
        if !mailbox.is_running || mailbox.is_busy {
            return Ok(());
        }
        let has_input = !mailbox.inputs.is_empty();
        let earliest = mailbox.frozen_until.max(mailbox.rests_until);
        let deadline = match process.worker {
            _ if has_input => Some(now),
            None => self.primary(process.validator).map(Primary::next_deadline),
            Some(id) => {
                self.validators[process.validator as usize].workers[id as usize].deadline(now)
            }
        };
        match deadline.map(|deadline| deadline.max(earliest)) {
            Some(due) if due <= now => return self.begin_turn(process),
            Some(due) => self.wake(process, due),
            None => {}
        }
        self.mailbox(process).restless_turns = 0;
        Ok(())
    }

    fn begin_turn(&mut self, process: Process) -> Result<(), StorageError> {
        let mailbox = self.mailbox(process);
        let mut inputs = std::mem::take(&mut mailbox.inputs);
        mailbox.restless_turns = if inputs.is_empty() {
            mailbox.restless_turns + 1
        } else {
            0
        };
        if mailbox.restless_turns > MAX_RESTLESS_TURNS {
            return Err(StorageError("its deadline is always in the past".into()));
        }
        mailbox.is_busy = true;
        let life = mailbox.life;
        for input in &inputs {
            if let Input::Packet(Packet {
                from,
                session,
                bytes,
                ..
            }) = input
            {
                let end = self.network.end(*from, process);
                end.queued_bytes -= if end.session == *session { *bytes } else { 0 };
            }
        }
        let ends_at = match process.worker {
            None => self.begin_primary_turn(process.validator, &mut inputs)?,
            Some(id) => self.begin_worker_turn(process.validator, id, &mut inputs)?,
        };
        // The emptied list keeps its memory for the next turn.
        inputs.append(&mut self.mailbox(process).inputs);
        self.mailbox(process).inputs = inputs;
        self.agenda.add(ends_at, (process, Event::EndTurn(life)));
        Ok(())
    }

    fn arrive(&mut self, to: Process, packet: Packet) {
        let end = self.network.end(to, packet.from);
        if !end.is_open || end.session != packet.session {
            return;
        }
        self.observer
            .on_arrival(packet.from, to, &packet.message, self.now);
        match packet.message {
            Message::Primary(message) if self.has_behaviour(to.validator) => {
                let end = self.network.end(packet.from, to);
                end.queued_bytes -= packet.bytes;
                self.behave(to.validator, |behaviour, seat| {
                    behaviour.incoming(packet.from.validator, message, seat)
                });
            }
            Message::Worker(ref message) if self.has_behaviour(to.validator) => {
                self.behave(to.validator, |behaviour, seat| {
                    behaviour.worker_incoming(packet.from.validator, message, seat)
                });
                self.mailbox(to).inputs.push(Input::Packet(packet));
            }
            _ => self.mailbox(to).inputs.push(Input::Packet(packet)),
        }
    }

    /// Without a session the message is lost.
    fn transmit(
        &mut self,
        (from, to): (Process, Process),
        message: Message,
        bytes: u64,
        at: Instant,
    ) {
        let end = self.network.end(from, to);
        if !end.is_open {
            return;
        }
        if end.queued_bytes + bytes > self.scenario.model.send_queue_bytes {
            return self.disconnect(from, to, Duration::ZERO);
        }
        end.queued_bytes += bytes;
        let packet = Packet {
            from,
            session: end.session,
            bytes,
            message,
        };
        let arrival =
            self.network
                .arrival((from, to), bytes, &self.scenario.model, &mut self.rng, at);
        self.agenda.add(arrival, (to, Event::Arrive(packet)));
    }

    fn wake(&mut self, process: Process, at: Instant) {
        let mailbox = self.mailbox(process);
        if mailbox.wake_at.is_none_or(|set| at < set) {
            mailbox.wake_at = Some(at);
            self.agenda.add(at, (process, Event::Wake));
        }
    }

    fn after(&mut self, delay: Duration, process: Process, event: Event) {
        self.agenda.add(self.now + delay, (process, event));
    }

    fn mailbox(&mut self, process: Process) -> &mut Mailbox {
        &mut self.validators[process.validator as usize].mailboxes[process.lane()]
    }
}
