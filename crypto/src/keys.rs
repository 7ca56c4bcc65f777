//! Ed25519 keys and signatures.

use std::fmt;

use bincode::{Decode, Encode};
use ed25519_dalek::Signer;

use crate::{CryptoError, Digest};

/// A validator's name. These are unchecked bytes; [`VerifyingKey`](crate::VerifyingKey) checks them.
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
