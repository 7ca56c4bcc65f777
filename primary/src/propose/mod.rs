//! Our own headers, and the batches that wait to go into one.

mod early;
mod granted_batches;
mod hand_over;
mod own_batches;
mod proposer;

use early::Early;
use granted_batches::GrantedBatches;
pub(crate) use hand_over::HandOver;
use own_batches::OwnBatches;
pub(crate) use proposer::{Proposer, View};
