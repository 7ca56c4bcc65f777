//! AES-256-GCM under keys that each encrypt one message, so that the nonce can be fixed.

use mrv_crypto::{AesGcm, Digest};

pub(crate) const TAG_BYTES: usize = AesGcm::TAG_BYTES;
const NONCE: [u8; 12] = [0; 12];

fn start(key: &Digest) -> AesGcm {
    AesGcm::new(&key.0).expect("a digest is as long as a key")
}

/// Encrypts the buffer from `from` on, and appends the tag.
pub(crate) fn encrypt(key: &Digest, buffer: &mut Vec<u8>, from: usize) {
    let tag = start(key).seal(NONCE, &[], &mut buffer[from..]);
    buffer.extend(tag.expect("a batch is far below GCM's limit"));
}

/// Returns the length of the plain text, which now starts the buffer, if the tag is right.
pub(crate) fn decrypt(key: &Digest, tagged: &mut [u8]) -> Option<usize> {
    start(key).open(NONCE, &[], tagged)
}
