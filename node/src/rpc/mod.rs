//! The calls that a primary makes to its own workers, to submit transactions and to read them.

mod caller;
mod messages;
mod workers;

pub(crate) use caller::Caller;
pub(crate) use messages::{Envelope, Form, Reply, Request, SourceCall, from_frame};
pub(crate) use workers::Workers;
