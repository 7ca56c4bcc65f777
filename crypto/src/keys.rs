//! Ed25519 keys and signatures.
//!
//! There is one rule of verification, the strict one: a canonical scalar, no point of small order,
//! and the equation without the cofactor. Batch verification accepts other signatures, so two
//! validators could disagree about a certificate. It is not offered.

use std::fmt;

use bincode::{Decode, Encode};
use ed25519_dalek::Signer;

use crate::{CryptoError, Digest};

/// A validator's name. These are unchecked bytes; [`VerifyingKey::new`] checks them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct PublicKey(pub [u8; 32]);

/// An ed25519 signature.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Encode, Decode)]
pub struct Signature(pub [u8; 64]);

crate::text::base64_text!(PublicKey);
crate::text::base64_text!(Signature);

/// A secret key with its public key.
#[derive(Clone)]
pub struct KeyPair(ed25519_dalek::SigningKey);

impl KeyPair {
    /// A new key from the operating system's randomness.
    pub fn generate() -> Result<Self, CryptoError> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|cause| CryptoError::NoRandomness(cause.to_string()))?;
        Ok(Self::from_seed(seed))
    }

    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(&seed))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    /// The secret.
    pub fn seed(&self) -> [u8; 32] {
        self.0.to_bytes()
    }

    pub fn sign(&self, digest: &Digest) -> Signature {
        Signature(self.0.sign(&digest.0).to_bytes())
    }
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyPair")
            .field("public", &self.public())
            .finish_non_exhaustive()
    }
}

/// A checked and decompressed public key. Keep it, since making one takes a square root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VerifyingKey(ed25519_dalek::VerifyingKey);

impl VerifyingKey {
    /// Refuses bytes that are no curve point, and points of small order, for which anyone can sign.
    pub fn new(key: &PublicKey) -> Result<Self, CryptoError> {
        match ed25519_dalek::VerifyingKey::from_bytes(&key.0) {
            Ok(key) if !key.is_weak() => Ok(Self(key)),
            _ => Err(CryptoError::InvalidPublicKey),
        }
    }

    /// Whether `signature` is this key's over `digest`.
    #[must_use]
    pub fn verify(&self, digest: &Digest, signature: &Signature) -> bool {
        self.verify_message(&digest.0, signature)
    }

    /// The same rule for a message that another protocol defines, such as a TLS handshake.
    #[must_use]
    pub fn verify_message(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(&signature.0);
        self.0.verify_strict(message, &signature).is_ok()
    }
}
