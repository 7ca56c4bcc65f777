//! Blocks whose transactions are those of their batches, in order.

use std::collections::VecDeque;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use mrv_primary::ResumePoint;
use mrv_types::{BatchRef, Block};
use tokio::task::JoinSet;

use super::blocks::BLOCKS_PER_READ;
use super::{BatchReads, Contents, Filter, Opened, Receipt, Unread};
use crate::Error;
use crate::primary::PrimaryHandle;
use crate::rpc::Form;

pub(crate) struct BatchContents {
    reads: BatchReads,
}

impl Contents for BatchContents {
    fn start(_: &PrimaryHandle, _: &mut JoinSet<()>) -> Self {
        Self {
            reads: BatchReads::default(),
        }
    }

    fn transactions(&self, resume_point: &ResumePoint) -> u64 {
        resume_point.transactions
    }

    fn submit<'a>(
        &'a self,
        primary: &'a PrimaryHandle,
        transaction: &'a [u8],
    ) -> BoxFuture<'a, Result<Receipt, Error>> {
        Box::pin(async move {
            let first_candidate = primary.resume_point.borrow().blocks;
            let batch = primary.workers.submit(transaction).await?;
            Ok(block_of(batch, primary.clone(), first_candidate).boxed())
        })
    }

    fn open<'a>(
        &'a self,
        primary: &'a PrimaryHandle,
        block: &'a Block,
        Filter { origin, truncate }: Filter,
    ) -> BoxFuture<'a, Result<Opened, Error>> {
        let is_wanted =
            move |batch: &&BatchRef| origin.is_none_or(|origin| origin == batch.id.author);
        Box::pin(async move {
            let void = primary.void_batches(block).await?;
            let block = block.without(&void);
            Ok(Opened {
                void_batches: void.len() as u64,
                transaction_count: block.transaction_count(),
                unread: Box::new(UnreadBatches {
                    block: block.index,
                    batches: block.batches.iter().filter(is_wanted).copied().collect(),
                    truncate,
                    reads: self.reads.clone(),
                }),
            })
        })
    }
}

/// Waits for the block that outputs the batch, which is `next` or a later one. Its id alone would not do:
/// a store that was put back may have given it a used one.
async fn block_of(batch: BatchRef, primary: PrimaryHandle, mut next: u64) -> Result<u64, Error> {
    loop {
        for block in primary.blocks(next, BLOCKS_PER_READ).await? {
            if block.batches.contains(&batch) {
                return Ok(block.index);
            }
            next += 1;
        }
    }
}

struct UnreadBatches {
    block: u64,
    batches: VecDeque<BatchRef>,
    truncate: Option<u32>,
    reads: BatchReads,
}

impl Unread for UnreadBatches {
    fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    fn read<'a>(
        &'a mut self,
        primary: &'a PrimaryHandle,
    ) -> BoxFuture<'a, Result<Option<Bytes>, Error>> {
        Box::pin(async move {
            let Some(&batch) = self.batches.front() else {
                return Ok(None);
            };
            let form = Form::Transactions {
                truncate: self.truncate,
            };
            let transactions = self.reads.read(primary, (self.block, batch), form).await?;
            self.batches.pop_front();
            Ok(Some(transactions))
        })
    }
}
