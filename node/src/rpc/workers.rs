//! The primary's end of the calls to its own workers.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use mrv_config::{Round, WorkerId};
use mrv_network::{Links, Peer, Role};
use mrv_types::BatchRef;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::messages::{self, Envelope, Form, Reply, Request};
use crate::runtime::driver::unix_micros;
use crate::runtime::links::{DATA_LIMITS, Endpoint, LinkEvent, own_address};
use crate::{Config, Error};

/// The bytes that unanswered submissions may hold, and separately unanswered reads. Submissions
/// beyond it are refused, and reads wait.
const MAX_OPEN_BYTES: usize = 16 << 20;
const MIN_CALL_BYTES: usize = 1024;
/// How long a call may take, on top of `max_batch_delay`.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
const START_TIMEOUT: Duration = Duration::from_secs(2);

/// Kept until the worker answers or disconnects, also if the caller has gone: the bytes are still
/// on their way.
struct OpenCall {
    caller: oneshot::Sender<Envelope<Reply>>,
    _bytes: OwnedSemaphorePermit,
}

/// The open calls to each connected worker.
type Calls = HashMap<WorkerId, HashMap<u64, OpenCall>>;

#[derive(Clone)]
pub(crate) struct Workers(Arc<Shared>);

struct Shared {
    ids: Vec<WorkerId>,
    links: Links,
    calls: Arc<Mutex<Calls>>,
    next_call: AtomicU64,
    next_worker: AtomicU64,
    submit_bytes: Arc<Semaphore>,
    read_bytes: Arc<Semaphore>,
    timeout: Duration,
}

fn lock(calls: &Mutex<Calls>) -> MutexGuard<'_, Calls> {
    calls.lock().unwrap_or_else(PoisonError::into_inner)
}

fn charge(bytes: usize) -> u32 {
    bytes.clamp(MIN_CALL_BYTES, MAX_OPEN_BYTES) as u32
}

impl Workers {
    pub(crate) fn start(config: &Config, own_ip: Option<IpAddr>) -> Result<Self, Error> {
        let peers = config.authority().workers.iter().map(|(&id, worker)| Peer {
            id,
            key: config.keys.public(),
            role: Role::Worker(id),
            dial: Some(own_address(config, own_ip, &worker.primary_to_worker)),
        });
        let endpoint = Endpoint {
            role: Role::Primary,
            listener: None,
            peers: peers.collect(),
            limits: DATA_LIMITS,
        };
        let calls = Arc::<Mutex<Calls>>::default();
        let answered = calls.clone();
        let links = endpoint.start(
            config,
            messages::from_frame::<Reply>,
            move |event| match event {
                LinkEvent::Connected(worker) => {
                    drop(lock(&answered).insert(worker, HashMap::new()))
                }
                LinkEvent::Disconnected(worker) => drop(lock(&answered).remove(&worker)),
                LinkEvent::Message(worker, reply, _credit) => {
                    if let Some(open) = lock(&answered)
                        .get_mut(&worker)
                        .and_then(|open| open.remove(&reply.call))
                    {
                        let _ = open.caller.send(reply);
                    }
                }
            },
        )?;
        Ok(Self(Arc::new(Shared {
            ids: config.committee.worker_ids(),
            links,
            calls,
            // A worker may still answer the calls of the primary that ran before this one.
            next_call: AtomicU64::new(unix_micros()),
            next_worker: AtomicU64::new(0),
            submit_bytes: Arc::new(Semaphore::new(MAX_OPEN_BYTES)),
            read_bytes: Arc::new(Semaphore::new(MAX_OPEN_BYTES)),
            timeout: ANSWER_TIMEOUT + Duration::from_millis(config.settings.max_batch_delay),
        })))
    }

    pub(crate) fn links(&self) -> Links {
        self.0.links.clone()
    }

    /// Each worker, and whether it is connected.
    pub(crate) fn states(&self) -> Vec<(WorkerId, bool)> {
        let calls = lock(&self.0.calls);
        self.0
            .ids
            .iter()
            .map(|&id| (id, calls.contains_key(&id)))
            .collect()
    }

    /// Waits briefly for every worker, so that a submission right after the start is not refused.
    pub(crate) async fn wait_until_connected(&self) {
        let deadline = tokio::time::Instant::now() + START_TIMEOUT;
        while self.states().iter().any(|&(_, is_connected)| !is_connected)
            && tokio::time::Instant::now() < deadline
        {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Hands the transaction to the connected workers in turn.
    pub(crate) async fn submit(&self, transaction: &[u8]) -> Result<BatchRef, Error> {
        let connected: Vec<_> = self
            .states()
            .into_iter()
            .filter(|&(_, is_connected)| is_connected)
            .collect();
        let turn =
            self.0.next_worker.fetch_add(1, Ordering::Relaxed) as usize % connected.len().max(1);
        let &(worker, _) = connected.get(turn).ok_or(Error::Overloaded)?;
        match self.submit_to(worker, transaction).await? {
            Reply::Accepted(batch) => Ok(batch),
            _ => Err(Error::Unanswered),
        }
    }

    /// Returns the worker's reply. A refusal becomes an error.
    pub(crate) async fn submit_to(
        &self,
        worker: WorkerId,
        transaction: &[u8],
    ) -> Result<Reply, Error> {
        let bytes = self
            .0
            .submit_bytes
            .clone()
            .try_acquire_many_owned(charge(transaction.len()))
            .map_err(|_| Error::Overloaded)?;
        match self
            .call(worker, Request::Submit, transaction, bytes)
            .await?
            .head
        {
            Reply::Overloaded => Err(Error::Overloaded),
            Reply::DiskLow => Err(Error::DiskLow),
            Reply::TooLarge { limit } => Err(Error::TransactionTooLarge { limit }),
            reply => Ok(reply),
        }
    }

    /// The batch in that form, if its worker is there and has it.
    pub(crate) async fn read(
        &self,
        (block, batch): (u64, BatchRef),
        round: Round,
        form: Form,
    ) -> Option<Bytes> {
        let bytes = self
            .0
            .read_bytes
            .clone()
            .acquire_many_owned(charge(batch.frame_bytes() as usize))
            .await
            .ok()?;
        let reply = self
            .call(
                batch.id.worker,
                Request::Read { batch, round, form },
                &block.to_be_bytes(),
                bytes,
            )
            .await
            .ok()?;
        matches!(reply.head, Reply::Found).then_some(reply.payload)
    }

    /// `bytes` is given back when the worker answers or disconnects.
    pub(crate) async fn call(
        &self,
        worker: WorkerId,
        request: Request,
        payload: &[u8],
        bytes: OwnedSemaphorePermit,
    ) -> Result<Envelope<Reply>, Error> {
        let (call, (caller, reply)) = (
            self.0.next_call.fetch_add(1, Ordering::Relaxed),
            oneshot::channel(),
        );
        lock(&self.0.calls)
            .get_mut(&worker)
            .ok_or(Error::Overloaded)?
            .insert(
                call,
                OpenCall {
                    caller,
                    _bytes: bytes,
                },
            );
        self.0
            .links
            .send(worker, messages::to_frame(call, request, payload));
        tokio::time::timeout(self.0.timeout, reply)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Error::Unanswered)
    }
}
