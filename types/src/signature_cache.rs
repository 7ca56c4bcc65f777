//! Good signatures that were checked lately, since several headers can carry one proof.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use mrv_crypto::Claim;

use crate::Keyring;

/// When the newer of two generations has this many entries, the older is dropped.
const GENERATION_SIZE: usize = 4096;

/// An entry is the signer, the statement and the exact bytes. With any less, a delegate could take a
/// bad copy of a good proof, which voters who never saw the good one would refuse.
#[derive(Default)]
pub(crate) struct SignatureCache(Mutex<[HashSet<Claim>; 2]>);

impl SignatureCache {
    /// Checks those that it does not know, as one batch.
    pub(crate) fn verify_all(
        &self,
        keys: &dyn Keyring,
        claims: impl IntoIterator<Item = Claim>,
    ) -> bool {
        let [newer, older] = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let unknown: Vec<_> = claims
            .into_iter()
            .filter(|claim| !newer.contains(claim) && !older.contains(claim))
            .collect();
        if !keys.verify_all(&unknown) {
            return false;
        }
        for claim in unknown {
            if newer.len() >= GENERATION_SIZE {
                *older = std::mem::take(newer);
            }
            newer.insert(claim);
        }
        true
    }
}
