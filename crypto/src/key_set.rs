//! Checks many signatures by a few fixed keys at once.
//!
//! Each signature's [equation](crate::verifying_key) gets a weight z of 128 bits, and only their sum
//! is checked:
//!
//! ```text
//! 8( Σ zR  +  Σ (Σ zk)A  −  (Σ zs)B ) = 0
//!              └ one term for each key, however many signatures it made
//! ```
//!
//! The sum holds if every equation does. If one does not, at most one of its 2¹²⁸ weights hides that.
//! The weights are a hash of the whole batch, so a forger cannot fit signatures to them, and the
//! verdict needs no randomness.

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::edwards::VartimeEdwardsPrecomputation;
use curve25519_dalek::traits::{VartimeMultiscalarMul, VartimePrecomputedMultiscalarMul};
use curve25519_dalek::{EdwardsPoint, Scalar};

use crate::verifying_key::Terms;
use crate::{Digest, PublicKey, Signature, VerifyingKey};

/// A sum takes twice the doublings of a single check, so fewer signatures are cheaper one by one.
const MIN_BATCH: usize = 3;
/// Above this, Pippenger's method is faster than Straus's, and it has no use for tables.
const MAX_BATCH_FOR_TABLES: usize = 192;
const WEIGHTS_KEY: &[u8; 32] = b"mrv/3 signature weights.........";

/// That the key at index `signer` signed `digest`. Nothing about it is checked yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Claim {
    pub signer: u32,
    pub digest: Digest,
    pub signature: Signature,
}

/// Keys by index. One that is not [usable](VerifyingKey::new) verifies nothing.
pub struct KeySet {
    keys: Vec<Option<VerifyingKey>>,
    /// Multiples of the base point and then of each key, about 10 kB for each.
    tables: VartimeEdwardsPrecomputation,
    /// The weights depend on the keys too.
    hasher: blake3::Hasher,
}

impl KeySet {
    pub fn new(keys: impl IntoIterator<Item = PublicKey>) -> Self {
        let mut hasher = blake3::Hasher::new_keyed(WEIGHTS_KEY);
        let keys: Vec<_> = keys
            .into_iter()
            .map(|key| {
                hasher.update(&key.0);
                VerifyingKey::new(&key).ok()
            })
            .collect();
        Self {
            tables: VartimeEdwardsPrecomputation::new(fixed_points(&keys)),
            hasher: blake3::Hasher::new_keyed(hasher.finalize().as_bytes()),
            keys,
        }
    }

    #[must_use]
    pub fn verify(&self, signer: u32, digest: &Digest, signature: &Signature) -> bool {
        self.key(signer)
            .is_some_and(|key| key.verify(digest, signature))
    }

    /// Whether [`Self::verify`] accepts every claim. It does not tell which one is false.
    #[must_use]
    pub fn verify_all(&self, claims: &[Claim]) -> bool {
        if claims.len() < MIN_BATCH {
            let holds = |claim: &Claim| self.verify(claim.signer, &claim.digest, &claim.signature);
            return claims.iter().all(holds);
        }
        self.weighted_sum(claims)
            .is_some_and(|sum| sum.is_small_order())
    }

    fn key(&self, signer: u32) -> Option<&VerifyingKey> {
        self.keys.get(signer as usize)?.as_ref()
    }

    /// `None` if a claim is malformed.
    fn weighted_sum(&self, claims: &[Claim]) -> Option<EdwardsPoint> {
        let weights = self.weights(claims);
        let mut factors = vec![Scalar::ZERO; 1 + self.keys.len()];
        let mut commitments = Vec::with_capacity(claims.len());
        for (claim, weight) in claims.iter().zip(&weights) {
            let key = self.key(claim.signer)?;
            let Terms { r, k, s } = key.terms(&claim.digest, &claim.signature)?;
            factors[0] -= weight * s;
            factors[1 + claim.signer as usize] += weight * k;
            commitments.push(r);
        }
        if claims.len() <= MAX_BATCH_FOR_TABLES {
            return Some(
                self.tables
                    .vartime_mixed_multiscalar_mul(factors, weights, commitments),
            );
        }
        let fixed = factors.into_iter().zip(fixed_points(&self.keys));
        let (scalars, points): (Vec<_>, Vec<_>) = fixed
            .filter(|(factor, _)| factor.as_bytes() != &[0; 32])
            .chain(weights.into_iter().zip(commitments))
            .unzip();
        Some(EdwardsPoint::vartime_multiscalar_mul(scalars, points))
    }

    fn weights(&self, claims: &[Claim]) -> Vec<Scalar> {
        // One long input is hashed with the widest vector instructions.
        let mut batch = Vec::with_capacity(size_of_val(claims));
        for claim in claims {
            batch.extend(claim.signer.to_le_bytes());
            batch.extend(claim.digest.0);
            batch.extend(claim.signature.0);
        }
        let mut weights = vec![[0; 16]; claims.len()];
        self.hasher
            .clone()
            .update(&batch)
            .finalize_xof()
            .fill(weights.as_flattened_mut());
        let weights = weights.into_iter().map(u128::from_le_bytes);
        weights.map(Scalar::from).collect()
    }
}

/// The base point and then each key, with the neutral point in place of an unusable one.
fn fixed_points(keys: &[Option<VerifyingKey>]) -> impl Iterator<Item = EdwardsPoint> {
    let points = keys
        .iter()
        .map(|key| key.as_ref().map(VerifyingKey::point).unwrap_or_default());
    [ED25519_BASEPOINT_POINT].into_iter().chain(points)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::KeyPair;

    /// A forger who could change any part without changing the weights could make two errors cancel.
    #[test]
    fn every_weight_depends_on_every_part_of_the_batch() {
        let set = |seed| KeySet::new([KeyPair::from_seed([seed; 32]).public()]);
        let claim = Claim {
            signer: 0,
            digest: Digest([1; 32]),
            signature: Signature([2; 64]),
        };
        let mut batches = [[claim; 3]; 5];
        batches[1][2].signer = 1;
        batches[2][2].digest.0[31] = 0;
        batches[3][2].signature.0[0] = 0;
        batches[4][2].signature.0[63] = 0;
        let mut weights = batches.map(|batch| set(1).weights(&batch)).concat();
        weights.extend(set(2).weights(&batches[0]));
        weights.sort_by_key(Scalar::to_bytes);
        weights.dedup();
        assert_eq!(weights.len(), 6 * 3);
    }
}
