//! A primary's turns, and the behaviour around it.

use std::sync::Arc;

use mrv_config::ValidatorIndex;
use mrv_primary::{Action, Effects, MemoryStorage, Primary, Setup, Storage, Write};
use mrv_types::{Instant, Membership, PrimaryMessage, StorageError, Verifier, codec};

use super::disguise::{Disguise, pass_roll_call};
use super::faults::REDIAL_DELAY;
use super::keys::CountingKeys;
use super::{Event, Input, NOTICE_BYTES, Packet, Simulation};
use crate::behaviour::Move;
use crate::disk::Disk;
use crate::host::Work;
use crate::{Behaviour, Costs, Message, Observer, Process, Scenario, Seat};

pub(super) struct PrimaryProcess {
    pub machine: Option<Primary>,
    pub disk: Disk<MemoryStorage, Write>,
    /// Of the turn under way.
    pub effects: Effects,
    keys: Arc<CountingKeys>,
    verifier: Verifier,
    disguise: Disguise,
    has_lost_store: bool,
}

impl PrimaryProcess {
    pub(super) fn new(me: ValidatorIndex, membership: &Membership, scenario: &Scenario) -> Self {
        let keys = Arc::new(CountingKeys::new(me, scenario.model.costs));
        Self {
            machine: None,
            disk: Disk::new(MemoryStorage::apply, scenario.tracks_flushes),
            effects: Effects::default(),
            verifier: Verifier::new(me, membership.clone(), keys.clone()),
            keys,
            disguise: Disguise::default(),
            has_lost_store: false,
        }
    }

    pub(super) fn lose_store(&mut self, scenario: &Scenario) {
        self.disk = Disk::new(MemoryStorage::apply, scenario.tracks_flushes);
        self.has_lost_store = true;
    }
}

impl<O: Observer> Simulation<O> {
    pub(super) fn start_primary(&mut self, me: ValidatorIndex) -> Result<(), StorageError> {
        // The operator gives the flag until one start has got as far as its first write.
        let process = &mut self.validators[me as usize].primary;
        let saved = process.disk.store.saved()?;
        process.has_lost_store &= !saved.is_lost && saved.votes.is_empty();
        let setup = Setup {
            me,
            membership: self.membership.clone(),
            settings: self.scenario.settings_of(me),
            signer: process.keys.clone(),
            roll_call_wait: REDIAL_DELAY,
            has_lost_store: process.has_lost_store,
        };
        process.disk.write(Vec::new(), true);
        process.machine = Some(Primary::recover(setup, &process.disk.store, self.now)?);
        Ok(())
    }

    /// Returns when the turn ends.
    pub(super) fn begin_primary_turn(
        &mut self,
        me: ValidatorIndex,
        inputs: &mut Vec<Input>,
    ) -> Result<Instant, StorageError> {
        let (now, costs) = (self.now, self.scenario.model.costs);
        let PrimaryProcess {
            machine: Some(primary),
            disk,
            effects,
            keys,
            verifier,
            ..
        } = &mut self.validators[me as usize].primary
        else {
            return Ok(now);
        };
        let (mut out, mut work, mut refused) =
            (std::mem::take(effects), Work::default(), Vec::new());
        let messages = inputs.iter().map(|input| match input {
            Input::Packet(Packet {
                from,
                message: Message::Primary(message),
                ..
            }) => Some((from.validator, message)),
            _ => None,
        });
        let picked = primary.look_ahead(messages, verifier, now);
        let mut checked = verifier.verify_arrivals(&picked);
        work.add(keys.take_use().1);
        for (_, (peer, message)) in picked {
            self.observer
                .on_signatures(peer, me, message.votes() as u64, now);
        }
        for (position, input) in inputs.drain(..).enumerate() {
            match input {
                Input::Packet(Packet {
                    from,
                    bytes,
                    message,
                    ..
                }) => {
                    work.add(costs.link_ns(bytes));
                    match message {
                        _ if refused.iter().any(|&(peer, _)| peer == from) => {}
                        Message::Primary(message) => {
                            let (peer, checked) = (from.validator, checked.remove(&position));
                            let taken =
                                primary.take(peer, message, checked, verifier, now, &mut out);
                            refused.extend(taken.err().map(|cause| (from, cause)));
                            let (signatures, spent_ns) = keys.take_use();
                            work.add(spent_ns);
                            self.observer.on_signatures(peer, me, signatures, now);
                        }
                        Message::ToPrimary(message) => primary.on_worker(message, now, &mut out),
                        _ => {}
                    }
                }
                Input::Connected(Process {
                    worker: Some(id), ..
                }) => primary.on_worker_connected(id, &mut out),
                Input::Connected(peer) => primary.on_connected(peer.validator, now, &mut out),
                Input::Disconnected(Process {
                    validator,
                    worker: None,
                }) => primary.on_disconnected(validator),
                Input::Disconnected(_) => {}
            }
        }
        primary.end_turn(&disk.store, now, &mut out)?;
        work.add(keys.take_use().1);
        let rests_until = now + primary.turn_interval();
        self.behave(me, |behaviour, seat| behaviour.after_turn(&mut out, seat));
        for (from, cause) in refused {
            self.refuse(from, Process::primary(me), cause);
        }

        let peers = self.validators.len() as u64 - 1;
        out.actions
            .iter()
            .for_each(|action| work.add(action_ns(action, peers, &costs)));
        let (validator, model) = (&mut self.validators[me as usize], &self.scenario.model);
        let computed = validator.host.compute(&work, model, now);
        let ends_at = validator.host.write(0, out.flush, model, computed);
        validator.primary.effects = out;
        self.mailbox(Process::primary(me)).rests_until = rests_until;
        Ok(ends_at)
    }

    pub(super) fn end_primary_turn(&mut self, me: ValidatorIndex) {
        let process = &mut self.validators[me as usize].primary;
        let mut effects = std::mem::take(&mut process.effects);
        if let Some(primary) = &process.machine {
            self.observer
                .on_primary_turn(me, primary, &effects, self.now);
        }
        process.disk.write(
            std::mem::take(&mut effects.writes),
            std::mem::take(&mut effects.flush),
        );
        for action in effects.actions.drain(..) {
            match action {
                Action::Send(to, message) => self.offer(me, [to], &message),
                Action::Broadcast(message) => {
                    let peers = self
                        .membership
                        .everyone()
                        .rotation(me)
                        .filter(|&peer| peer != me);
                    self.offer(me, peers, &message);
                }
                Action::ToWorker(id, message) => {
                    let link = (Process::primary(me), Process::worker(me, id));
                    self.transmit(link, Message::ToWorker(message), NOTICE_BYTES, self.now);
                }
                Action::Report(event) => {
                    if let Some(block) = event.readable_block(self.scenario.settings.blind_batches)
                    {
                        self.tell_sources(me, &block);
                    }
                }
            }
        }
        self.validators[me as usize].primary.effects = effects;
    }

    fn offer(
        &mut self,
        me: ValidatorIndex,
        peers: impl IntoIterator<Item = ValidatorIndex>,
        message: &PrimaryMessage,
    ) {
        if !self.has_behaviour(me) {
            return self.send(me, peers, message);
        }
        let mut message = message.clone();
        // A mock that changed a disguised certificate would let its forged votes out.
        let primary = &self.validators[me as usize].primary;
        primary.disguise.take_off(&mut message);
        let is_answered = pass_roll_call(&mut message);
        self.behave(me, |behaviour, seat| {
            for to in peers {
                if is_answered {
                    seat.deliver(to, mrv_toy::NOTHING_FORGOTTEN);
                }
                behaviour.outgoing(to, message.clone(), seat);
            }
        });
    }

    fn send(
        &mut self,
        me: ValidatorIndex,
        peers: impl IntoIterator<Item = ValidatorIndex>,
        message: &PrimaryMessage,
    ) {
        let bytes = codec::encode(message).len() as u64;
        for to in peers {
            let link = (Process::primary(me), Process::primary(to));
            self.transmit(link, Message::Primary(message.clone()), bytes, self.now);
        }
    }

    pub(super) fn has_behaviour(&self, me: ValidatorIndex) -> bool {
        let validator = &self.validators[me as usize];
        validator.behaviour.is_some() && validator.primary.machine.is_some()
    }

    /// Calls the validator's behaviour, if it has one, and makes its moves.
    pub(super) fn behave(
        &mut self,
        me: ValidatorIndex,
        call: impl FnOnce(&mut dyn Behaviour, &mut Seat<'_>),
    ) {
        let validator = &mut self.validators[me as usize];
        let (Some(behaviour), Some(primary)) =
            (&mut validator.behaviour, &validator.primary.machine)
        else {
            return;
        };
        let mut seat = Seat {
            me,
            now: self.now,
            membership: &self.membership,
            dag: primary.dag(),
            keys: validator.blind_keys.as_deref(),
            committer: primary.committer(),
            rng: &mut self.rng,
            moves: Vec::new(),
        };
        call(behaviour.as_mut(), &mut seat);
        for (delay, made) in seat.moves {
            if delay.is_zero() {
                self.make_move(me, made);
            } else {
                self.after(delay, Process::primary(me), Event::Move(made));
            }
        }
    }

    pub(super) fn make_move(&mut self, me: ValidatorIndex, made: Move) {
        match made {
            Move::Deliver(from, mut message) if self.primary(me).is_some() => {
                self.validators[me as usize].primary.disguise.put_on(
                    &mut message,
                    me,
                    &self.membership,
                );
                let packet = Packet {
                    from: Process::primary(from),
                    session: 0,
                    bytes: 0,
                    message: Message::Primary(message),
                };
                self.tell(Process::primary(me), Input::Packet(packet));
            }
            Move::Deliver(..) => {}
            Move::Send(to, mut message) => {
                self.validators[me as usize]
                    .primary
                    .disguise
                    .take_off(&mut message);
                self.send(me, [to], &message)
            }
            // A mock may take the id from a batch that another mock has garbled.
            Move::SendAsWorker(id, ..) if id >= self.scenario().workers => {}
            Move::SendAsWorker(id, to, message) => {
                self.send_as_worker(Process::worker(me, id), to, message, self.now)
            }
            Move::Wake => self.behave(me, |behaviour, seat| behaviour.wake(seat)),
        }
    }
}

fn action_ns(action: &Action, peers: u64, costs: &Costs) -> u64 {
    match action {
        Action::Send(..) | Action::ToWorker(..) => costs.frame_ns,
        Action::Broadcast(_) => peers * costs.frame_ns,
        Action::Report(_) => 0,
    }
}
