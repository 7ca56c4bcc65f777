//! Who a primary is, and whom it can reach.

use std::sync::Arc;
use std::time::Duration;

use mrv_config::{Parameters, ValidatorIndex};
use mrv_types::{Membership, Signer, ValidatorSet};

/// What a primary needs besides its archive.
#[derive(Clone)]
pub struct Setup {
    pub me: ValidatorIndex,
    pub membership: Membership,
    pub parameters: Parameters,
    pub signer: Arc<dyn Signer>,
}

pub(crate) struct Context {
    pub me: ValidatorIndex,
    pub membership: Membership,
    pub parameters: Parameters,
    pub signer: Arc<dyn Signer>,
    /// The peers to which we have a connection.
    pub connected: ValidatorSet,
}

impl Context {
    pub fn new(
        Setup {
            me,
            membership,
            parameters,
            signer,
        }: Setup,
    ) -> Self {
        Self {
            me,
            membership,
            parameters,
            signer,
            connected: ValidatorSet::default(),
        }
    }

    /// How long to wait for an answer after `attempts` failed ones: doubling from half a second, up
    /// to `sync_retry_delay`.
    pub fn retry_delay(&self, attempts: u32) -> Duration {
        Duration::from_millis((500 << attempts.min(16)).min(self.parameters.sync_retry_delay))
    }
}
