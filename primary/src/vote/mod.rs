//! Signing for peers' headers and batches, and counting votes into certificates.

mod aggregator;
mod availability;
mod stored_batches;
mod voter;
mod voucher;

pub(crate) use aggregator::Aggregator;
pub(crate) use availability::Availability;
use availability::Awaited;
pub(crate) use stored_batches::StoredBatches;
pub(crate) use voter::Voter;
pub(crate) use voucher::Voucher;
