//! The DoD-style baseline in the node. `docs/dod.md` has the rule.
//!
//! Each worker runs a pipeline on its own thread, and keeps the transactions and their final order
//! in a log. The primary's blocks hold graphs, so it feeds them to its workers, and asks those for
//! the transactions that came of them.

mod calls;
mod feeder;
mod log;
mod output;
mod stage;

use bincode::{Decode, Encode};
use mrv_config::Round;
use mrv_types::BatchRef;
use mrv_worker::dod::TxId;

pub(crate) use calls::Server;
pub(crate) use output::{Output, Receipt, Unread};
pub(crate) use stage::{Feed, Stage, ids_of};

/// From a primary to its worker.
#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Call {
    /// The payload is a list of [`Committed`]. The answer waits until they are final, unless they
    /// are not the next ones.
    Blocks { frontier: Round, oldest_block: u64 },
    /// Waits a while for the block to be final.
    Count { block: u64 },
    /// Asks for some of a final block's transactions.
    Read {
        block: u64,
        skip: u64,
        truncate: u32,
    },
    /// Waits a while for the transaction to be output, in block `from` or later.
    Find { id: TxId, from: u64 },
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
pub(crate) enum Answer {
    /// How many of each are final.
    Position {
        blocks: u64,
        transactions: u64,
    },
    /// Of the block's transactions, or of those in the payload.
    Count(u64),
    /// A submitted transaction is stored, and its block is `from` or later.
    Held {
        from: u64,
    },
    Found {
        block: u64,
    },
}

/// What one worker needs of a block.
#[derive(Debug, Encode, Decode)]
struct Committed {
    index: u64,
    slice: u64,
    graphs: Vec<BatchRef>,
}
