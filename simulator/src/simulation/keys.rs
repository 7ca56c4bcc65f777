//! Toy keys that count their use, so that a primary pays for exactly the signatures that it handles.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mrv_config::ValidatorIndex;
use mrv_crypto::{Claim, Digest, Signature};
use mrv_toy::{ToyKeys, ToySigner};
use mrv_types::{Keyring, Signer, ValidatorSet};

use crate::Costs;

pub(super) struct CountingKeys {
    me: ValidatorIndex,
    costs: Costs,
    signatures: AtomicU64,
    spent_ns: AtomicU64,
}

impl CountingKeys {
    pub(super) fn new(me: ValidatorIndex, costs: Costs) -> Self {
        Self {
            me,
            costs,
            signatures: AtomicU64::new(0),
            spent_ns: AtomicU64::new(0),
        }
    }

    /// How many were made or checked since the last call, and the processor time for them.
    pub(super) fn take_use(&self) -> (u64, u64) {
        (
            self.signatures.swap(0, Relaxed),
            self.spent_ns.swap(0, Relaxed),
        )
    }

    fn count(&self, signatures: u64, spent_ns: u64) {
        self.signatures.fetch_add(signatures, Relaxed);
        self.spent_ns.fetch_add(spent_ns, Relaxed);
    }
}

impl Signer for CountingKeys {
    fn sign(&self, message: &Digest) -> Signature {
        self.count(1, self.costs.sign_ns);
        ToySigner(self.me).sign(message)
    }
}

impl Keyring for CountingKeys {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool {
        self.count(1, self.costs.verify_ns);
        ToyKeys.verify(signer, message, signature)
    }

    fn verify_all(&self, claims: &[Claim]) -> bool {
        let signers: ValidatorSet = claims.iter().map(|claim| claim.signer).collect();
        let signatures = claims.len() as u64;
        self.count(
            signatures,
            self.costs.batch_ns(signatures, signers.len() as u64),
        );
        ToyKeys.verify_all(claims)
    }
}
