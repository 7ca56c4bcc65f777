//! What a turn asks its driver to do.

use mrv_config::ValidatorIndex;
use mrv_types::{Batch, ToPrimary, WorkerMessage};

use crate::Write;

#[derive(Debug, Default)]
pub struct Effects {
    /// These may leave before the writes, so that peers store a batch while we do.
    pub early_sends: Vec<(ValidatorIndex, WorkerMessage)>,
    /// One atomic write, after those of all earlier turns.
    pub writes: Vec<Write>,
    /// Whether the writes, and all earlier ones, must be safe from power loss before any action.
    pub flush: bool,
    pub actions: Vec<Action>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Send(ValidatorIndex, WorkerMessage),
    ToPrimary(ToPrimary),
    /// Our batch is stored, so its transactions are accepted.
    Accepted(Batch),
}
