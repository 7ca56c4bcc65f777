//! The worker's end of its primary's calls. The primary bounds how many are open.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use bytes::{BufMut, Bytes};
use mrv_blind::Scheme;
use mrv_config::Round;
use mrv_network::Links;
use mrv_store::BatchReader;
use mrv_types::{
    Batch, BatchRef, LENGTH_PREFIX_BYTES, StorageError, ToWorker, Transactions, codec,
};
use tokio::sync::mpsc::UnboundedReceiver;

use super::searches::Searches;
use super::source::{BatchSource, Load, SourceServer, Submitter};
use super::turns::Input;
use crate::rpc::{Caller, Envelope, Form, Reply, Request};
use crate::runtime::driver::blocking;
use crate::runtime::links::LinkEvent;

pub(super) struct Server<S: BatchSource> {
    pub links: Links,
    pub batches: BatchReader,
    /// `None` unless batches are blind.
    pub scheme: Option<Arc<Scheme>>,
    pub searches: Searches,
    pub worker: mpsc::Sender<Input<S>>,
    pub max_transaction_size: usize,
    pub source: Box<SourceServer<S::Call>>,
}

impl<S: BatchSource> Server<S> {
    pub(super) async fn serve(self, mut calls: UnboundedReceiver<LinkEvent<Envelope<Request>>>) {
        while let Some(event) = calls.recv().await {
            let LinkEvent::Message(
                _,
                Envelope {
                    call,
                    head,
                    payload,
                },
                _credit,
            ) = event
            else {
                continue;
            };
            let caller = Caller::new(self.links.clone(), call);
            match head {
                Request::Submit => self.submit(&payload, caller),
                Request::Source(call) => {
                    if let Some(call) = (self.source)(call, &payload, caller) {
                        let _ = self.worker.send(Input::Call(call));
                    }
                }
                Request::Read { batch, round, form } => {
                    let block = payload
                        .first_chunk()
                        .map(|index| u64::from_be_bytes(*index));
                    self.read((block, batch), round, form, caller).await
                }
            }
        }
    }

    fn submit(&self, transaction: &[u8], caller: Caller) {
        if transaction.len() > self.max_transaction_size {
            return caller.reply(
                Reply::TooLarge {
                    limit: self.max_transaction_size,
                },
                &[],
            );
        }
        let transactions = [&(transaction.len() as u32).to_be_bytes(), transaction]
            .concat()
            .into();
        let _ = self.worker.send(Input::Load(Load {
            transactions,
            submitter: Submitter::Api(caller),
        }));
    }

    /// If the batch is missing and not coming, the reply's payload says why.
    async fn read(
        &self,
        (block, batch): (Option<u64>, BatchRef),
        round: Round,
        form: Form,
        caller: Caller,
    ) {
        let (batches, scheme) = (self.batches.clone(), self.scheme.clone());
        let read = blocking(move || match form {
            Form::Transactions { truncate } => {
                let plain = plain_text(&batches, scheme.as_deref(), &batch)?;
                Ok(plain.map(|plain| match truncate {
                    Some(most) => truncated(&plain, batch.transactions, most).into(),
                    None => plain,
                }))
            }
            Form::Stored => Ok(batches.batch(&batch)?.map(Batch::into_frame)),
            Form::Opening => {
                let outcome = batches.outcome(&batch.digest)?;
                Ok(outcome.map(|outcome| codec::encode(&outcome.opening).into()))
            }
        });
        let verdict = match read.await {
            Ok(Some(bytes)) => {
                self.searches.on_found(&batch);
                return caller.reply(Reply::Found, &bytes);
            }
            Ok(None) => {
                // The search opens first, so that it hears every answer.
                let (verdict, batches) = (self.searches.renew(batch, Instant::now()), vec![batch]);
                let request = ToWorker::KeepOutput { round, batches };
                let _ = self.worker.send(Input::Repair(request));
                if let Some(block) = block.filter(|_| self.scheme.is_some()) {
                    // The primary reads only what it has output, and an older store may not know that.
                    let _ = self.worker.send(Input::Repair(ToWorker::Open {
                        block,
                        batches: vec![batch],
                        is_overdue: true,
                    }));
                }
                verdict
            }
            Err(cause) => {
                tracing::warn!("{cause}");
                Some(cause.to_string())
            }
        };
        caller.reply(Reply::Missing, verdict.unwrap_or_default().as_bytes());
    }
}

/// The batch's transactions, each behind its length, if it is stored and not closed.
fn plain_text(
    batches: &BatchReader,
    scheme: Option<&Scheme>,
    batch: &BatchRef,
) -> Result<Option<Bytes>, StorageError> {
    let Some(stored) = batches.batch(batch)? else {
        return Ok(None);
    };
    let Some(scheme) = scheme else {
        return Ok(Some(stored.body()));
    };
    let outcome = batches.outcome(&batch.digest)?;
    Ok(outcome.and_then(|outcome| scheme.open(stored, &outcome.opening)))
}

fn truncated(plain: &[u8], count: u32, most: u32) -> Vec<u8> {
    let estimate = count as usize * (LENGTH_PREFIX_BYTES + most as usize);
    let mut framed = Vec::with_capacity(estimate.min(plain.len()));
    for transaction in Transactions::new(plain) {
        let kept = &transaction[..transaction.len().min(most as usize)];
        framed.put_u32(kept.len() as u32);
        framed.put_slice(kept);
    }
    framed
}
