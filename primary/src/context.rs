//! Who a primary is, and whom it can reach.

use std::sync::Arc;
use std::time::Duration;

use mrv_config::{Settings, ValidatorIndex};
use mrv_types::{Membership, Signer, ValidatorSet};

/// What a primary needs besides its storage.
#[derive(Clone)]
pub struct Setup {
    pub me: ValidatorIndex,
    pub membership: Membership,
    pub settings: Settings,
    pub signer: Arc<dyn Signer>,
    /// How long a peer that is up may take to connect and answer. After a start, the primary signs
    /// once all peers have answered, or this long after a quorum has.
    pub roll_call_wait: Duration,
    /// The operator's word that the key may have signed what the storage does not know, and that
    /// whatever signed it is gone.
    pub has_lost_store: bool,
}

pub(crate) struct Context {
    pub me: ValidatorIndex,
    pub membership: Membership,
    pub settings: Settings,
    pub signer: Arc<dyn Signer>,
    /// The peers to which we have a connection.
    pub connected: ValidatorSet,
}

impl Context {
    pub(crate) fn new(
        Setup {
            me,
            membership,
            settings,
            signer,
            ..
        }: Setup,
    ) -> Self {
        Self {
            me,
            membership,
            settings,
            signer,
            connected: ValidatorSet::default(),
        }
    }
}
