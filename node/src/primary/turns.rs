//! The primary's thread: inputs, then one write, then the messages that waited for it.

use std::collections::BTreeMap;

use mrv_config::{ValidatorIndex, WorkerId};
use mrv_network::Links;
use mrv_primary::{Action, Effects, Primary};
use mrv_store::PrimaryStore;
use mrv_types::{
    Checked, Instant, PrimaryMessage, StorageError, ToPrimary, ToWorker, ValidatorSet, Verifier,
};

use super::observer::Observer;
use super::verification;
use crate::runtime::driver::Clock;
use crate::runtime::inbox::{Inbox, Kind, Sourced};
use crate::runtime::links::{LinkEvent, encode};

pub(super) enum Input {
    Peer(LinkEvent<PrimaryMessage>),
    Worker(LinkEvent<Vec<ToPrimary>>),
    DiskLow,
    Stop,
}

impl Sourced for Input {
    fn peer(&self) -> Option<(ValidatorIndex, Kind)> {
        match self {
            Self::Peer(event) => Some(event.peer_and_kind()),
            _ => None,
        }
    }
}

pub(super) struct Turns {
    pub primary: Primary,
    pub store: PrimaryStore,
    pub verifier: Verifier,
    pub peers: Links,
    pub others: ValidatorSet,
    pub control: Links,
    pub observer: Observer,
    pub clock: Clock,
    pub inbox: Inbox<Input>,
}

impl Turns {
    /// Returns at the first failure of the store, before anything that depends on it is sent.
    pub(super) fn run(mut self) -> Result<(), StorageError> {
        while let Some(turn) =
            self.inbox
                .next_turn(self.clock, Some(self.primary.next_deadline()), |peer| {
                    self.primary.readable_at(peer)
                })
        {
            if turn.iter().any(|input| matches!(input, Input::Stop)) {
                break;
            }
            let began_at = self.clock.now();
            let messages = turn.iter().map(|input| match input {
                Input::Peer(LinkEvent::Message(peer, message, _)) => Some((*peer, message)),
                _ => None,
            });
            let mut checked =
                verification::check_ahead(messages, &self.primary, &self.verifier, began_at);
            let (now, mut out) = (self.clock.now(), Effects::default());
            for (position, input) in turn.into_iter().enumerate() {
                if !self.inbox.is_refused(&input) {
                    self.take(input, checked.remove(&position), now, &mut out);
                }
            }
            self.primary
                .end_turn(&self.store, self.clock.now(), &mut out)?;
            if out.flush || !out.writes.is_empty() {
                self.store.apply(out.writes, out.flush)?;
            }
            self.act(out.actions);
            self.observer.publish(self.primary.status());
            if !self.inbox.is_behind() {
                let spent = self.clock.now() - began_at;
                std::thread::sleep(self.primary.turn_interval().saturating_sub(spent));
            }
        }
        self.store.apply([], true)
    }

    fn take(&mut self, input: Input, checked: Option<Checked>, now: Instant, out: &mut Effects) {
        match input {
            Input::Peer(LinkEvent::Connected(peer)) => self.primary.on_connected(peer, now, out),
            Input::Peer(LinkEvent::Disconnected(peer)) => self.primary.on_disconnected(peer),
            Input::Peer(LinkEvent::Message(peer, message, _credit)) => {
                let taken = (self.primary).take(peer, message, checked, &self.verifier, now, out);
                if let Err(invalid) = taken {
                    self.inbox.refuse(peer);
                    self.peers.reject(peer, invalid.0);
                }
            }
            Input::Worker(LinkEvent::Connected(worker)) => {
                self.primary.on_worker_connected(worker, out)
            }
            Input::Worker(LinkEvent::Message(_, messages, _credit)) => {
                for message in messages {
                    self.observer.on_worker(&message, now);
                    self.primary.on_worker(message, now, out);
                }
            }
            Input::DiskLow => {
                self.observer.on_disk_low();
                self.primary.on_disk_low();
            }
            Input::Worker(LinkEvent::Disconnected(_)) | Input::Stop => {}
        }
    }

    fn act(&mut self, actions: Vec<Action>) {
        let now = self.clock.now();
        let mut to_workers = BTreeMap::<WorkerId, Vec<ToWorker>>::new();
        for action in actions {
            match action {
                Action::Send(peer, message) => self.peers.send(peer, encode(&message)),
                Action::Broadcast(message) => {
                    let frame = encode(&message);
                    self.others
                        .iter()
                        .for_each(|peer| self.peers.send(peer, frame.clone()));
                }
                Action::ToWorker(worker, message) => {
                    to_workers.entry(worker).or_default().push(message)
                }
                Action::Report(event) => self.observer.on_event(event, now),
            }
        }
        // Eight of the largest messages fit a frame.
        for (worker, messages) in to_workers {
            messages
                .chunks(8)
                .for_each(|part| self.control.send(worker, encode(&part)));
        }
    }
}
