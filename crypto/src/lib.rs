//! Keys, signatures, digests and a cipher.
//!
//! Only digests are signed, and every digest belongs to one [`Domain`], so a signature made for one
//! purpose is never valid for another. Signatures are ed25519, and one rule decides
//! whether they hold, [alone](VerifyingKey::verify) or [together](KeySet::verify_all).

mod aes_gcm;
mod digest;
mod key_set;
mod keys;
mod text;
mod verifying_key;

pub use aes_gcm::AesGcm;
pub use digest::{Digest, Domain};
pub use key_set::{Claim, KeySet};
pub use keys::{KeyPair, PublicKey, Signature};
pub use text::decode_base64;
pub use verifying_key::VerifyingKey;

/// Why a key or its text cannot be used. No message repeats the text, which may be a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CryptoError {
    #[error("the operating system gave no random bytes: {0}")]
    NoRandomness(String),
    #[error("not a usable ed25519 public key")]
    InvalidPublicKey,
    #[error("not standard base64")]
    NotBase64,
    #[error("expected {expected} bytes in base64, found {found}")]
    WrongLength { expected: usize, found: usize },
}
