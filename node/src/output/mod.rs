//! The execution channel: the ordered blocks, read from the store at the reader's own pace.

mod batches;
mod blocks;
mod contents;
mod reads;

use std::sync::Arc;

use prometheus_client::registry::Registry;

use crate::Error;
use crate::primary::PrimaryHandle;
use crate::runtime::metrics::on_demand;
pub(crate) use batches::BatchContents;
pub use blocks::{Block, Blocks};
pub(crate) use contents::{Contents, Filter, Opened, Receipt, Unread};
pub(crate) use reads::BatchReads;

/// A primary's blocks, with the way to their transactions.
#[derive(Clone)]
pub(crate) struct Output {
    pub primary: PrimaryHandle,
    pub contents: Arc<dyn Contents>,
}

impl Output {
    pub(crate) fn new(
        primary: PrimaryHandle,
        contents: impl Contents,
        registry: &mut Registry,
    ) -> Self {
        let contents = Arc::new(contents);
        let (counted, resume_point) = (contents.clone(), primary.resume_point.clone());
        on_demand(registry, move |page| {
            let transactions = counted.transactions(&resume_point.borrow());
            page.counter("transactions", "Transactions output", transactions)
        });
        Self { primary, contents }
    }

    /// Returns once a worker has stored the transaction.
    pub(crate) async fn submit(&self, transaction: &[u8]) -> Result<Receipt, Error> {
        self.primary.check_signing()?;
        let limit = self.primary.config.settings.max_transaction_size;
        match transaction.len() {
            0 => Err(Error::EmptyTransaction),
            length if length > limit => Err(Error::TransactionTooLarge { limit }),
            _ => self.contents.submit(&self.primary, transaction).await,
        }
    }
}
