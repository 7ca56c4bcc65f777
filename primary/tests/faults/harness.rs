//! Validator 0 of four, with the test as its peers and its worker.

use std::sync::Arc;
use std::time::Duration;

use mrv_config::{Round, Settings, Stakes, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_primary::{Action, Effects, MemoryStorage, Primary, Setup};
use mrv_toy::{NOTHING_FORGOTTEN, ToySigner};
use mrv_types::{
    BatchId, BatchList, BatchRef, Grant, Header, Instant, Membership, PrimaryMessage, Slot,
    ToPrimary,
};

/// With its framing, a batch of this size takes 16 MiB, so twenty fill a reserve.
pub(crate) const LARGEST: u32 = (16 << 20) - 21;

pub(crate) fn membership() -> Membership {
    mrv_toy::membership(Stakes::new(vec![1; 4]).unwrap(), 1)
}

pub(crate) fn batch(author: ValidatorIndex, sequence: u64, bytes: u32) -> BatchRef {
    BatchRef {
        id: BatchId {
            author,
            worker: 0,
            sequence,
        },
        transactions: 1,
        bytes,
        digest: Digest::default(),
    }
}

pub(crate) fn list(last_round: Round, batches: &[BatchRef]) -> BatchList {
    BatchList {
        author: batches[0].id.author,
        last_round,
        batches: batches.into(),
    }
}

pub(crate) fn grant(batch: BatchRef, delegate: ValidatorIndex) -> Grant {
    let proof = mrv_toy::prove(&membership(), list(100, &[batch]));
    membership().grant(&ToySigner(batch.id.author), proof, delegate)
}

/// By the votes of our three peers.
pub(crate) fn certificate(header: Header) -> PrimaryMessage {
    PrimaryMessage::Certificate(mrv_toy::certify_by(&membership(), header, 1..4))
}

pub(crate) fn setup(membership: Membership, settings: Settings) -> Setup {
    Setup {
        me: 0,
        membership,
        settings,
        signer: Arc::new(ToySigner(0)),
        roll_call_wait: Duration::ZERO,
        has_lost_store: false,
    }
}

/// Validator 0 of any committee, with an empty store, for tests that take its turns themselves.
pub(crate) fn new_primary(membership: Membership, settings: Settings) -> Primary {
    let storage = MemoryStorage::default();
    Primary::recover(setup(membership, settings), &storage, Instant::default()).unwrap()
}

pub(crate) struct Harness {
    pub primary: Primary,
    pub storage: MemoryStorage,
    pub settings: Settings,
    pub now: Instant,
}

impl Harness {
    pub(crate) fn new() -> Self {
        Self::start(Settings::default(), MemoryStorage::default())
    }

    /// With the roll call behind it.
    pub(crate) fn start(settings: Settings, storage: MemoryStorage) -> Self {
        let mut harness = Self::unanswered(settings, storage);
        (1..4).for_each(|peer| drop(harness.receive(peer, NOTHING_FORGOTTEN)));
        harness
    }

    pub(crate) fn unanswered(settings: Settings, storage: MemoryStorage) -> Self {
        Self::recover(settings, storage, false)
    }

    pub(crate) fn recover(
        settings: Settings,
        storage: MemoryStorage,
        has_lost_store: bool,
    ) -> Self {
        let setup = Setup {
            roll_call_wait: Duration::from_secs(1),
            has_lost_store,
            ..setup(membership(), settings.clone())
        };
        let now = Instant::default();
        let primary = Primary::recover(setup, &storage, now).unwrap();
        Self {
            primary,
            storage,
            settings,
            now,
        }
    }

    pub(crate) fn restart(self) -> Self {
        Self::start(self.settings, self.storage)
    }

    /// Its parents are our peers' certificates.
    pub(crate) fn header(
        &self,
        round: Round,
        creator: ValidatorIndex,
        batches: &[BatchRef],
    ) -> Header {
        let parents = self.primary.dag().link_to(round - 1, (1..4).collect());
        Header::new(Slot { round, creator }, parents, Vec::new(), batches.into())
    }

    pub(crate) fn turn(
        &mut self,
        input: impl FnOnce(&mut Primary, Instant, &mut Effects),
    ) -> Vec<Action> {
        let mut out = Effects::default();
        input(&mut self.primary, self.now, &mut out);
        self.primary
            .end_turn(&self.storage, self.now, &mut out)
            .unwrap();
        out.writes
            .into_iter()
            .for_each(|write| self.storage.apply(write));
        out.actions
    }

    pub(crate) fn receive(
        &mut self,
        sender: ValidatorIndex,
        message: PrimaryMessage,
    ) -> Vec<Action> {
        let membership = Membership {
            blind_batches: self.settings.blind_batches,
            ..membership()
        };
        self.turn(|primary, now, out| {
            if primary.admit(sender, &message, now) {
                let verified = mrv_toy::verifier(0, &membership).verify(sender, message);
                primary.on_message(verified.unwrap(), now, out);
            }
        })
    }

    pub(crate) fn offer(&mut self, header: &Header) -> Vec<Action> {
        self.receive(header.author(), PrimaryMessage::Header(header.clone()))
    }

    pub(crate) fn gets_vote(&mut self, header: &Header) -> bool {
        has_vote(&self.offer(header), header)
    }

    pub(crate) fn hear_worker(&mut self, message: ToPrimary) -> Vec<Action> {
        self.turn(|primary, now, out| primary.on_worker(message, now, out))
    }

    pub(crate) fn wait(&mut self, delay_ms: u64) -> Vec<Action> {
        self.now = self.now + Duration::from_millis(delay_ms);
        self.turn(|_, _, _| {})
    }

    /// Our peers fill their open slots with empty headers, up to this round.
    pub(crate) fn advance_to(&mut self, last: Round) -> Vec<Action> {
        let mut actions = Vec::new();
        for round in self.primary.dag().highest_round().max(1)..=last {
            for creator in 1..4 {
                if !self.primary.dag().is_settled(Slot { round, creator }) {
                    let header = self.header(round, creator, &[]);
                    actions.extend(self.receive(creator, certificate(header)));
                }
            }
        }
        actions
    }
}

pub(crate) fn sent(actions: &[Action]) -> impl Iterator<Item = &PrimaryMessage> {
    actions.iter().filter_map(|action| match action {
        Action::Send(_, message) | Action::Broadcast(message) => Some(message),
        _ => None,
    })
}

pub(crate) fn has_vote(actions: &[Action], header: &Header) -> bool {
    let vote = PrimaryMessage::Vote(membership().vote(&ToySigner(0), header));
    sent(actions).any(|message| *message == vote)
}

pub(crate) fn proposal(actions: &[Action]) -> Option<Header> {
    sent(actions).find_map(|message| match message {
        PrimaryMessage::Header(header) => Some(header.clone()),
        _ => None,
    })
}
