//! One worker, with the test as its peers and its primary.

use std::time::Duration;

use mrv_blind::Sealer;
use mrv_config::{Settings, Stakes, ValidatorIndex};
use mrv_types::limits::MIN_CHARGE_BYTES;
use mrv_types::{
    Batch, BatchBuilder, BatchId, BatchRef, Instant, ToPrimary, ToWorker, WorkerMessage,
};
use mrv_worker::{Action, Effects, Event, MemoryStorage, Setup, Worker};

pub(crate) fn batch(author: ValidatorIndex, sequence: u64) -> Batch {
    let mut builder = BatchBuilder::with_capacity(16);
    builder.push(b"pay 100");
    builder.seal(BatchId {
        author,
        worker: 0,
        sequence,
    })
}

#[derive(Default)]
pub(crate) struct Said {
    pub to_peers: Vec<(ValidatorIndex, WorkerMessage)>,
    pub to_primary: Vec<ToPrimary>,
    pub events: Vec<Event>,
}

/// Validator 0's worker, with room for two small pushes from each of its three peers.
pub(crate) struct Harness {
    pub worker: Worker,
    pub storage: MemoryStorage,
    pub now: Instant,
}

impl Harness {
    pub(crate) fn new() -> Self {
        let mut harness = Self::start(MemoryStorage::default(), 0);
        harness.resume(0, &[]);
        harness.hear_primary(ToWorker::MaySign(true));
        harness
    }

    /// Its primary has said nothing yet.
    pub(crate) fn start(storage: MemoryStorage, first_sequence: u64) -> Self {
        Self::start_with(storage, first_sequence, None)
    }

    pub(crate) fn start_with(
        storage: MemoryStorage,
        first_sequence: u64,
        sealer: Option<Sealer>,
    ) -> Self {
        Self::under(Settings::default(), storage, first_sequence, sealer)
    }

    pub(crate) fn under(
        settings: Settings,
        storage: MemoryStorage,
        first_sequence: u64,
        sealer: Option<Sealer>,
    ) -> Self {
        let setup = Setup {
            me: 0,
            id: 0,
            membership: mrv_toy::membership(Stakes::new(vec![1; 4]).unwrap(), 1),
            settings: Settings {
                push_budget: 2 * MIN_CHARGE_BYTES,
                ..settings
            },
            first_sequence,
            sealer,
        };
        let now = Instant::default();
        let mut worker = Worker::recover(setup, &storage, &mut Effects::default()).unwrap();
        (1..4).for_each(|peer| worker.on_connected(peer, now));
        Self {
            worker,
            storage,
            now,
        }
    }

    pub(crate) fn turn(&mut self, input: impl FnOnce(&mut Worker, &mut Effects)) -> Said {
        let mut out = Effects::default();
        input(&mut self.worker, &mut out);
        self.worker
            .end_turn(&self.storage, self.now, &mut out)
            .unwrap();
        out.writes
            .into_iter()
            .for_each(|write| self.storage.apply(write));
        let mut said = Said {
            to_peers: out.early_sends,
            ..Said::default()
        };
        for action in out.actions {
            match action {
                Action::Send(peer, message) => said.to_peers.push((peer, message)),
                Action::ToPrimary(message) => said.to_primary.push(message),
                Action::Report(event) => said.events.push(event),
                Action::Accepted(_) => {}
            }
        }
        said
    }

    pub(crate) fn receive(&mut self, peer: ValidatorIndex, message: WorkerMessage) -> Said {
        let now = self.now;
        self.turn(|worker, _| worker.on_message(peer, message, now).unwrap())
    }

    pub(crate) fn hear_primary(&mut self, message: ToWorker) -> Said {
        self.turn(|worker, out| worker.on_primary(message, out))
    }

    pub(crate) fn resume(&mut self, used_below: u64, outstanding: &[BatchRef]) -> Said {
        self.turn(|worker, out| {
            worker.on_primary_connected(out);
            worker.on_primary(ToWorker::Resume { used_below }, out);
            worker.on_primary(ToWorker::Outstanding(outstanding.into()), out);
        })
    }

    pub(crate) fn wait(&mut self, seconds: u64) -> Said {
        self.now = self.now + Duration::from_secs(seconds);
        self.turn(|_, _| {})
    }
}
