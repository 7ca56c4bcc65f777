//! The one encoding of messages and stored records: bincode with variable-length integers.
//!
//! Stores outlive releases, so a change to any encoded type needs a new store format version.

use bincode::config::{Config, standard};
use bincode::{Decode, Encode};

/// The most memory that decoding one message from a peer may claim.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// The most memory that decoding one stored record may claim. The largest commit fits.
const MAX_RECORD_BYTES: usize = 1 << 30;

/// Bytes that are not an encoding of what was expected.
#[derive(Debug, thiserror::Error)]
#[error("malformed data: {0}")]
pub struct Malformed(pub String);

pub fn encode(value: &impl Encode) -> Vec<u8> {
    bincode::encode_to_vec(value, standard()).expect("our types always encode into memory")
}

/// Decodes a message from a peer.
pub fn decode<T: Decode<()>>(bytes: &[u8]) -> Result<T, Malformed> {
    decode_whole(bytes, standard().with_limit::<MAX_MESSAGE_BYTES>())
}

/// Decodes a record from our own store.
pub fn decode_record<T: Decode<()>>(bytes: &[u8]) -> Result<T, Malformed> {
    decode_whole(bytes, standard().with_limit::<MAX_RECORD_BYTES>())
}

fn decode_whole<T: Decode<()>>(bytes: &[u8], config: impl Config) -> Result<T, Malformed> {
    match bincode::decode_from_slice(bytes, config) {
        Ok((value, used)) if used == bytes.len() => Ok(value),
        Ok((_, used)) => Err(Malformed(format!("{} bytes left over", bytes.len() - used))),
        Err(cause) => Err(Malformed(cause.to_string())),
    }
}
