//! A worker's turns, and the source of its batches.

use mrv_blind::Sealer;
use mrv_config::{ValidatorIndex, WorkerId};
use mrv_types::{Block, Instant, StorageError, WorkerMessage};
use mrv_worker::{Action, Effects, MemoryStorage, Setup, Worker, Write};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Input, NOTICE_BYTES, Packet, Simulation};
use crate::disk::Disk;
use crate::host::Work;
use crate::stand_in::{sized, stand_in};
use crate::{BatchSource, Client, Load, Message, Observer, Process, Scenario, SourceEffects};

pub(super) struct WorkerProcess {
    pub machine: Option<Worker>,
    pub disk: Disk<MemoryStorage, Write>,
    /// Of the turn under way, or of the recovery before the first.
    pub effects: Effects,
    pub source: Box<dyn BatchSource>,
    skips_source_flushes: bool,
}

impl WorkerProcess {
    pub(super) fn new(me: ValidatorIndex, id: WorkerId, scenario: &Scenario) -> Self {
        let (process, load) = (Process::worker(me, id), scenario.share(me, id));
        Self {
            machine: None,
            disk: Disk::new(MemoryStorage::apply, scenario.tracks_flushes),
            effects: Effects::default(),
            skips_source_flushes: false,
            source: Box::new(Client::new(
                process,
                load,
                &scenario.settings,
                scenario.model.costs,
            )),
        }
    }

    pub(super) fn deadline(&self, now: Instant) -> Option<Instant> {
        let worker = self.machine.as_ref()?;
        let source = self.source.next_deadline(worker.next_id().is_some(), now);
        source.into_iter().chain(worker.next_deadline()).min()
    }
}

impl<O: Observer> Simulation<O> {
    /// Gives every worker new clients, which share this load.
    pub fn set_load(&mut self, load: Load) {
        self.scenario.load = load;
        for me in self.scenario.live().iter() {
            for id in 0..self.scenario.workers {
                let source = &mut self.validators[me as usize].workers[id as usize].source;
                source.on_new_load(&self.scenario, self.now);
                self.wake(Process::worker(me, id), self.now);
            }
        }
    }

    pub fn source(&self, validator: ValidatorIndex, id: WorkerId) -> &dyn BatchSource {
        &*self.validators[validator as usize].workers[id as usize].source
    }

    /// Plants a fault for a check to find: from now on, no source's log is flushed when it asks.
    pub fn skip_source_flushes(&mut self) {
        for validator in &mut self.validators {
            for worker in &mut validator.workers {
                worker.skips_source_flushes = true;
            }
        }
    }

    pub(super) fn start_worker(
        &mut self,
        me: ValidatorIndex,
        id: WorkerId,
    ) -> Result<(), StorageError> {
        let keys = self.validators[me as usize].blind_keys.clone();
        let setup = Setup {
            sealer: keys.map(|keys| {
                let mut rng = ChaCha8Rng::from_rng(&mut self.rng);
                Sealer::new(keys, move || rng.random())
            }),
            me,
            id,
            membership: self.membership.clone(),
            settings: self.scenario.settings.clone(),
            first_sequence: 0,
        };
        let process = &mut self.validators[me as usize].workers[id as usize];
        process.disk.write(Vec::new(), true);
        process.machine = Some(Worker::recover(
            setup,
            &process.disk.store,
            &mut process.effects,
        )?);
        process.source.on_start(self.now)
    }

    /// Returns when the turn ends.
    pub(super) fn begin_worker_turn(
        &mut self,
        me: ValidatorIndex,
        id: WorkerId,
        inputs: &mut Vec<Input>,
    ) -> Result<Instant, StorageError> {
        let (now, costs, process) = (self.now, self.scenario.model.costs, Process::worker(me, id));
        let validator = &mut self.validators[me as usize];
        let WorkerProcess {
            machine: Some(worker),
            disk,
            effects,
            source,
            skips_source_flushes,
        } = &mut validator.workers[id as usize]
        else {
            return Ok(now);
        };
        let (mut out, mut work, mut refused) =
            (std::mem::take(effects), Work::default(), Vec::new());
        let mut sourced = SourceEffects::default();
        for input in inputs.drain(..) {
            match input {
                Input::Packet(Packet {
                    from,
                    bytes,
                    message,
                    ..
                }) => {
                    work.add(costs.link_ns(bytes) + costs.hash_ns(bytes));
                    match message {
                        _ if refused.iter().any(|&(peer, _)| peer == from) => {}
                        Message::Worker(WorkerMessage::Source(message)) => {
                            source.on_message(from.validator, message, now, &mut sourced)
                        }
                        Message::Worker(message) => {
                            let outcome = worker.on_message(from.validator, message, now);
                            refused.extend(outcome.err().map(|cause| (from, cause)));
                        }
                        Message::ToWorker(message) => worker.on_primary(message, &mut out),
                        _ => {}
                    }
                }
                Input::Connected(Process { worker: None, .. }) => {
                    worker.on_primary_connected(&mut out);
                    if validator.primary.machine.is_some() {
                        source.read_blocks(&validator.primary.disk.store, now);
                    }
                }
                Input::Connected(peer) => {
                    worker.on_connected(peer.validator, now);
                    source.on_link_changed(peer.validator, true);
                }
                Input::Disconnected(Process { worker: None, .. }) => {}
                Input::Disconnected(peer) => {
                    worker.on_disconnected(peer.validator, now);
                    source.on_link_changed(peer.validator, false);
                }
            }
        }
        source.advance(&disk.store, now, &mut sourced);
        if worker.is_batch_awaited() {
            source.on_batch_awaited(now);
        }
        while let Some(mut batch) = worker
            .next_id()
            .and_then(|id| source.seal(id, now, &mut sourced))
        {
            if let Some(keys) = &validator.blind_keys {
                let plain = *batch.reference();
                batch = sized(
                    &plain,
                    worker.seal(stand_in(&plain), plain.id),
                    keys.scheme(),
                );
                if let Some(behaviour) = &mut validator.behaviour {
                    batch = behaviour.forge(batch, keys, &self.membership);
                }
                work.add(costs.envelope_ns(plain.frame_bytes(), keys.scheme().allotment()));
            }
            work.add(costs.hash_ns(batch.reference().frame_bytes()));
            sourced.sealed.push(*batch.reference());
            worker.submit(batch, &mut out);
        }
        if let Some(request) = sourced.to_worker.take() {
            worker.on_primary(request, &mut out);
        }
        // Its messages are put on the network in this call, so a crash must find the flush done.
        if sourced.flush && !*skips_source_flushes {
            source.on_flushed();
        }
        worker.end_turn(&disk.store, now, &mut out)?;
        for write in &out.writes {
            if let (Write::Outcome { batch, .. }, Some(keys)) = (write, &validator.blind_keys) {
                // It is read back from the page cache, which costs about as much as writing it there.
                let (bytes, allotment) = (batch.frame_bytes(), keys.scheme().allotment());
                work.add(costs.write_ns(bytes) + costs.envelope_ns(bytes, allotment));
            }
        }
        for (from, cause) in refused {
            self.refuse(from, process, cause);
        }

        let stored_bytes = out.writes.iter().map(stored_bytes).sum();
        work.add(costs.write_ns(stored_bytes));
        work.add(out.actions.len() as u64 * costs.frame_ns);
        // Links encrypt while they send, so a frame does not wait for the work on all the others.
        let mut sending = Work::default();
        out.early_sends
            .iter()
            .for_each(|(_, message)| sending.add(costs.link_ns(wire_bytes(message))));
        let computed = self.apply_source(process, sourced, work);
        let (host, model) = (&mut self.validators[me as usize].host, &self.scenario.model);
        host.compute(&sending, model, now);
        let ends_at = host.write(stored_bytes, out.flush, model, computed);
        for (to, message) in out.early_sends.drain(..) {
            self.offer_as_worker(me, id, to, message, computed);
        }
        self.validators[me as usize].workers[id as usize].effects = out;
        Ok(ends_at)
    }

    pub(super) fn end_worker_turn(&mut self, me: ValidatorIndex, id: WorkerId) {
        let (process, state) = (
            Process::worker(me, id),
            &mut self.validators[me as usize].workers[id as usize],
        );
        let mut effects = std::mem::take(&mut state.effects);
        if let Some(worker) = &state.machine {
            self.observer
                .on_worker_turn(process, worker, &effects, self.now);
        }
        state.disk.write(
            std::mem::take(&mut effects.writes),
            std::mem::take(&mut effects.flush),
        );
        for action in effects.actions.drain(..) {
            match action {
                Action::Send(to, message) => self.offer_as_worker(me, id, to, message, self.now),
                Action::ToPrimary(message) => {
                    self.transmit(
                        (process, Process::primary(me)),
                        Message::ToPrimary(message),
                        NOTICE_BYTES,
                        self.now,
                    );
                }
                Action::Accepted(_) | Action::Report(_) => {}
            }
        }
        self.validators[me as usize].workers[id as usize].effects = effects;
    }

    pub(super) fn tell_sources(&mut self, me: ValidatorIndex, block: &Block) {
        for id in 0..self.scenario.workers {
            let (process, mut sourced) = (Process::worker(me, id), SourceEffects::default());
            let validator = &mut self.validators[me as usize];
            let state = &mut validator.workers[id as usize];
            state.source.on_output(block, &mut sourced);
            if self.network.end(process, Process::primary(me)).is_open {
                state
                    .source
                    .read_blocks(&validator.primary.disk.store, self.now);
            }
            let deadline = state.deadline(self.now);
            self.apply_source(process, sourced, Work::default());
            if let Some(deadline) = deadline {
                self.wake(process, deadline.max(self.now));
            }
        }
    }

    /// Returns when the source's work and the other `work` are done.
    fn apply_source(
        &mut self,
        process: Process,
        sourced: SourceEffects,
        mut work: Work,
    ) -> Instant {
        self.observer.on_source(process, &sourced, self.now);
        let model = &self.scenario.model;
        work.add(sourced.cpu_ns);
        work.add(sourced.side_cpu_ns);
        sourced
            .sends
            .iter()
            .for_each(|&(_, _, bytes)| work.add(model.costs.link_ns(bytes)));
        let host = &mut self.validators[process.validator as usize].host;
        let mut computed = host.compute(&work, model, self.now);
        if sourced.stored_bytes > 0 {
            computed = host.write(sourced.stored_bytes, sourced.flush, model, computed);
        }
        for (to, message, bytes) in sourced.sends {
            self.transmit(
                (process, process.at(to)),
                Message::Worker(WorkerMessage::Source(message)),
                bytes,
                computed,
            );
        }
        computed
    }

    fn offer_as_worker(
        &mut self,
        me: ValidatorIndex,
        id: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        at: Instant,
    ) {
        if self.has_behaviour(me) {
            self.behave(me, |behaviour, seat| {
                behaviour.worker_outgoing(id, to, message, seat)
            });
        } else {
            self.send_as_worker(Process::worker(me, id), to, message, at);
        }
    }

    pub(super) fn send_as_worker(
        &mut self,
        from: Process,
        to: ValidatorIndex,
        message: WorkerMessage,
        at: Instant,
    ) {
        let bytes = wire_bytes(&message);
        self.transmit((from, from.at(to)), Message::Worker(message), bytes, at);
    }
}

fn wire_bytes(message: &WorkerMessage) -> u64 {
    match message {
        WorkerMessage::Batch(batch) => batch.reference().frame_bytes(),
        WorkerMessage::Ack { .. } | WorkerMessage::Refused { .. } => NOTICE_BYTES,
        WorkerMessage::Fetch(batches) | WorkerMessage::Missing(batches) => {
            batches.len() as u64 * NOTICE_BYTES
        }
        WorkerMessage::Source(message) => message.len() as u64,
        WorkerMessage::Blind(message) => message.approximate_bytes(),
    }
}

fn stored_bytes(write: &Write) -> u64 {
    match write {
        Write::Batch { batch, .. } => batch.reference().frame_bytes(),
        _ => 0,
    }
}
