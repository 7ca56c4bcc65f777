//! Reads a batch of the output from its worker, which may first have to fetch it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mrv_config::Round;
use mrv_types::BatchRef;
use tokio::sync::Semaphore;

use crate::Error;
use crate::primary::PrimaryHandle;
use crate::rpc::{Form, Reply, Request};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(10);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

/// The most open questions about batches that do not come.
const MAX_INQUIRIES: usize = 64;

/// Clones share one bound on the inquiries.
#[derive(Clone)]
pub(crate) struct BatchReads {
    inquiries: Arc<Semaphore>,
}

impl Default for BatchReads {
    fn default() -> Self {
        Self {
            inquiries: Arc::new(Semaphore::new(MAX_INQUIRIES)),
        }
    }
}

impl BatchReads {
    /// Waits until our worker has the batch or knows that no peer has, or its block is pruned.
    pub(crate) async fn read(
        &self,
        primary: &PrimaryHandle,
        placed @ (index, _): (u64, BatchRef),
        form: Form,
    ) -> Result<Bytes, Error> {
        let mut delay = FIRST_RETRY_DELAY;
        loop {
            let frontier = primary.status.borrow().frontier;
            if let Some(bytes) = primary.workers.read(placed, frontier, form).await {
                return Ok(bytes);
            }
            primary.check_running()?;
            let oldest = primary.oldest_block();
            if index < oldest {
                return Err(Error::Pruned { oldest });
            }
            if delay == MAX_RETRY_DELAY
                && let Some(cause) = self.inquire(primary, placed, frontier).await
            {
                return Err(Error::Storage(format!(
                    "cannot read block {index}: {cause}"
                )));
            }
            tokio::time::sleep(delay).await;
            delay = MAX_RETRY_DELAY.min(2 * delay);
        }
    }

    /// Why the batch will not come, if its worker knows that it will not.
    async fn inquire(
        &self,
        primary: &PrimaryHandle,
        (block, batch): (u64, BatchRef),
        round: Round,
    ) -> Option<String> {
        let place = self.inquiries.clone().try_acquire_owned().ok()?;
        let request = Request::Read {
            batch,
            round,
            form: Form::Transactions { truncate: Some(0) },
        };
        let block = block.to_be_bytes();
        let call = primary
            .workers
            .call(batch.id.worker, request, &block, place);
        let reply = call.await.ok()?;
        (matches!(reply.head, Reply::Missing) && !reply.payload.is_empty())
            .then(|| String::from_utf8_lossy(&reply.payload).into_owned())
    }
}
