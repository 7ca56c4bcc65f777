//! The rule that decides whether a signature holds.
//!
//! A signature (R, s) of a digest M holds for the key A if
//!
//! - s and R are in their canonical encodings, and neither R nor A has small order;
//! - 8(R + kA − sB) = 0, where B is the base point and k is SHA-512(R, A, M).
//!
//! That is RFC 8032's equation with the cofactor. The *strict* rule differs only in leaving out
//! the 8, so whatever it accepts holds here too. But a signer can make R + kA − sB a point of
//! small order, and such points can cancel in a sum. Without the cofactor, that signature would fail
//! alone and pass in some batches, and validators would disagree about a certificate.

use std::sync::LazyLock;

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::scalar::HalfWidthScalar;
use curve25519_dalek::{EdwardsPoint, Scalar};
use sha2::{Digest as _, Sha512};

use crate::{CryptoError, Digest, PublicKey, Signature};

/// Comparing canonical encodings is cheaper than multiplying by the cofactor.
static SMALL_ORDER: LazyLock<[CompressedEdwardsY; 8]> =
    LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress()));

/// A checked public key. Keep it, since making one costs as much as checking a signature.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifyingKey {
    key: ed25519_dalek::VerifyingKey,
    /// 2¹²⁸A. With it kA is two products of half the length, which share their doublings.
    shifted: EdwardsPoint,
}

/// What a well-formed signature puts into the equation.
pub(crate) struct Terms {
    pub r: EdwardsPoint,
    pub k: Scalar,
    pub s: Scalar,
}

impl VerifyingKey {
    /// Refuses bytes that are no curve point, and points of small order, for which anyone can sign.
    pub fn new(key: &PublicKey) -> Result<Self, CryptoError> {
        match ed25519_dalek::VerifyingKey::from_bytes(&key.0) {
            Ok(key) if !key.is_weak() => Ok(Self {
                key,
                shifted: key.to_edwards() * (Scalar::from(u128::MAX) + Scalar::ONE),
            }),
            _ => Err(CryptoError::InvalidPublicKey),
        }
    }

    /// Whether `signature` is this key's over `digest`, by RFC 8032's equation with the cofactor.
    #[must_use]
    pub fn verify(&self, digest: &Digest, signature: &Signature) -> bool {
        self.terms(digest, signature)
            .is_some_and(|Terms { r, k, s }| {
                let (halves, _) = k.as_bytes().as_chunks();
                let [low, high] =
                    [0, 1].map(|half| HalfWidthScalar::from(u128::from_le_bytes(halves[half])));
                let sum = EdwardsPoint::vartime_triple_scalar_mul_basepoint(
                    &low,
                    &self.point(),
                    &high,
                    &self.shifted,
                    &-s,
                );
                (r + sum).is_small_order()
            })
    }

    /// The strict rule, for a message that another protocol defines, such as a TLS handshake. Nobody
    /// else has to reach the same verdict on those.
    #[must_use]
    pub fn verify_message(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        self.key.verify_strict(message, &signature).is_ok()
    }

    pub(crate) fn point(&self) -> EdwardsPoint {
        self.key.to_edwards()
    }

    /// All of the rule but the equation. Single checks and batches share it, so they cannot differ.
    pub(crate) fn terms(&self, digest: &Digest, signature: &Signature) -> Option<Terms> {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        let s = Scalar::from_canonical_bytes(*signature.s_bytes()).into_option()?;
        let encoded = CompressedEdwardsY(*signature.r_bytes());
        if SMALL_ORDER.iter().any(|small| small.0 == encoded.0) {
            return None;
        }
        let r = encoded.decompress_rfc8032()?;
        let hash = Sha512::new()
            .chain_update(encoded.0)
            .chain_update(self.key.as_bytes())
            .chain_update(digest.0);
        let k = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());
        Some(Terms { r, k, s })
    }
}
