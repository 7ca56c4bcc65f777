//! The plain batch source: transactions go into batches in the order in which they were read.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;

use bytes::Buf;
use mrv_config::{ValidatorIndex, WorkerId};
use mrv_types::{BatchRef, Instant, Invalid, StorageError, Transactions};
use mrv_worker::{BatchMaker, Worker};
use prometheus_client::registry::Registry;

use super::source::{BatchSource, Load, Submitter, Turn};
use crate::rpc::{Caller, Reply};
use crate::runtime::narwhal_log;
use crate::{Config, Error};

pub(crate) struct Intake {
    batch_maker: BatchMaker,
    /// A blind batch no longer shows its samples once it is stored, so they are logged here.
    logs_samples: bool,
    waiting: VecDeque<Load<()>>,
    /// The API calls whose transaction is in the open batch.
    open_callers: Vec<Caller>,
    /// The same for each batch that is sealed but not yet stored, by its sequence number.
    sealed_callers: BTreeMap<u64, Vec<Caller>>,
}

impl BatchSource for Intake {
    type Prepared = ();
    type Call = Infallible;

    async fn open(config: &Config, _: WorkerId, _: &mut Registry) -> Result<Self, Error> {
        let envelope_bytes = config.scheme()?.map_or(0, |scheme| scheme.overhead_bytes());
        Ok(Self {
            batch_maker: BatchMaker::new(&config.settings, envelope_bytes),
            logs_samples: config.narwhal_log && config.settings.blind_batches,
            waiting: VecDeque::new(),
            open_callers: Vec::new(),
            sealed_callers: BTreeMap::new(),
        })
    }

    fn prepare(_: &[u8]) {}

    fn on_call(&mut self, _: Infallible) {}

    fn on_message(&mut self, _: ValidatorIndex, _: &[u8], _: Instant) -> Result<(), Invalid> {
        Err(Invalid("a message for a batch source that is not in use"))
    }

    fn is_drained(&self) -> bool {
        self.batch_maker.is_empty() && self.waiting.is_empty()
    }

    fn waiting_bytes(&self) -> usize {
        self.waiting
            .iter()
            .map(|load| load.transactions.len())
            .sum()
    }

    fn deadline(&self, worker: &Worker) -> Option<Instant> {
        worker.next_id().and(self.batch_maker.deadline())
    }

    fn on_load(&mut self, load: Load<()>, worker: &Worker) {
        match load.submitter {
            Submitter::Api(caller) if worker.next_id().is_none() => {
                caller.reply(Reply::Overloaded, &[])
            }
            _ => self.waiting.push_back(load),
        }
    }

    /// Seals every batch that is due and for which the worker has room.
    fn end_turn(&mut self, turn: Turn<'_>) -> Result<(), StorageError> {
        let Turn {
            worker,
            out,
            is_stopping,
            now,
            ..
        } = turn;
        if is_stopping {
            self.batch_maker.fill_whole_frames();
        }
        loop {
            self.fill();
            let id = match self.batch_maker.deadline() {
                Some(_) if is_stopping => worker.next_id_when_stopping(),
                Some(deadline) if deadline <= now || worker.is_batch_awaited() => worker.next_id(),
                _ => None,
            };
            let Some(id) = id else { return Ok(()) };
            self.sealed_callers
                .insert(id.sequence, std::mem::take(&mut self.open_callers));
            let open = self.batch_maker.take(now);
            let samples = (self.logs_samples).then(|| narwhal_log::samples_in(open.transactions()));
            let batch = worker.seal(open, id);
            narwhal_log::samples(&batch.reference().digest, samples.unwrap_or_default());
            worker.submit(batch, out);
        }
    }

    fn on_accepted(&mut self, batch: BatchRef) {
        for caller in self
            .sealed_callers
            .remove(&batch.id.sequence)
            .unwrap_or_default()
        {
            caller.reply(Reply::Accepted(batch), &[]);
        }
    }
}

impl Intake {
    /// Moves waiting transactions into the open batch until that is full.
    fn fill(&mut self) {
        while let Some(load) = self.waiting.front_mut() {
            let mut walk = Transactions::new(&load.transactions);
            while !self.batch_maker.is_full()
                && let Some(transaction) = walk.next()
            {
                if !transaction.is_empty() {
                    self.batch_maker.push(transaction);
                }
            }
            let used = load.transactions.len() - walk.rest().len();
            load.transactions.advance(used);
            match self
                .waiting
                .pop_front_if(|load| load.transactions.is_empty())
            {
                Some(Load {
                    submitter: Submitter::Api(caller),
                    ..
                }) => self.open_callers.push(caller),
                Some(_) => {}
                None => return,
            }
        }
    }
}
