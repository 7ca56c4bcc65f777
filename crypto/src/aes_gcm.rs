//! AES-GCM, from whichever of two libraries has the widest code for this processor.
//!
//! AWS-LC uses the vector AES instructions only together with AVX-512. ring uses them with AVX2, which
//! is all that AMD's Zen 3 has, and is then over twice as fast.

use ::ring::aead as ring;
use aws_lc_rs::aead as aws_lc;

/// A key. No two messages under it may have the same nonce.
pub struct AesGcm(Library);

enum Library {
    AwsLc(aws_lc::LessSafeKey),
    Ring(Box<ring::LessSafeKey>),
}

impl AesGcm {
    pub const TAG_BYTES: usize = 16;

    /// `None` unless the key has 16 bytes or 32.
    pub fn new(key: &[u8]) -> Option<Self> {
        Self::with(key, is_ring_faster())
    }

    fn with(key: &[u8], uses_ring: bool) -> Option<Self> {
        let (of_aws_lc, of_ring) = match key.len() {
            16 => (&aws_lc::AES_128_GCM, &ring::AES_128_GCM),
            _ => (&aws_lc::AES_256_GCM, &ring::AES_256_GCM),
        };
        Some(Self(if uses_ring {
            let key = ring::UnboundKey::new(of_ring, key).ok()?;
            Library::Ring(Box::new(ring::LessSafeKey::new(key)))
        } else {
            let key = aws_lc::UnboundKey::new(of_aws_lc, key).ok()?;
            Library::AwsLc(aws_lc::LessSafeKey::new(key))
        }))
    }

    /// Encrypts in place, and returns the tag. `None` only beyond GCM's limit of 64 GiB.
    pub fn seal(
        &self,
        nonce: [u8; 12],
        associated: &[u8],
        text: &mut [u8],
    ) -> Option<[u8; Self::TAG_BYTES]> {
        match &self.0 {
            Library::AwsLc(key) => {
                let nonce = aws_lc::Nonce::assume_unique_for_key(nonce);
                let tag =
                    key.seal_in_place_separate_tag(nonce, aws_lc::Aad::from(associated), text);
                tag.ok()?.as_ref().try_into().ok()
            }
            Library::Ring(key) => {
                let nonce = ring::Nonce::assume_unique_for_key(nonce);
                let tag = key.seal_in_place_separate_tag(nonce, ring::Aad::from(associated), text);
                tag.ok()?.as_ref().try_into().ok()
            }
        }
    }

    /// Returns the length of the plain text, which now starts the buffer, if the tag at its end is right.
    pub fn open(&self, nonce: [u8; 12], associated: &[u8], tagged: &mut [u8]) -> Option<usize> {
        let plain = match &self.0 {
            Library::AwsLc(key) => {
                let nonce = aws_lc::Nonce::assume_unique_for_key(nonce);
                (key.open_in_place(nonce, aws_lc::Aad::from(associated), tagged)).ok()?
            }
            Library::Ring(key) => {
                let nonce = ring::Nonce::assume_unique_for_key(nonce);
                (key.open_in_place(nonce, ring::Aad::from(associated), tagged)).ok()?
            }
        };
        Some(plain.len())
    }
}

#[cfg(target_arch = "x86_64")]
fn is_ring_faster() -> bool {
    is_x86_feature_detected!("vaes") && !is_x86_feature_detected!("avx512f")
}

#[cfg(not(target_arch = "x86_64"))]
fn is_ring_faster() -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A committee's processors differ, and all must find the same batches void.
    #[test]
    fn both_libraries_give_the_same_bytes_and_the_same_verdicts() {
        for key in [&[1; 16][..], &[2; 32]] {
            let both = [false, true].map(|uses_ring| AesGcm::with(key, uses_ring).unwrap());
            for length in (0..300).chain([16_385, 500_001]) {
                let plain: Vec<_> = (0..length).map(|place| (place % 251) as u8).collect();
                let [sealed, other] = both.each_ref().map(|key| {
                    let mut text = plain.clone();
                    let tag = key.seal([3; 12], b"head", &mut text).unwrap();
                    [&text, &tag[..]].concat()
                });
                assert!(sealed == other, "{length}");
                for key in &both {
                    let mut text = sealed.clone();
                    assert_eq!(key.open([3; 12], b"head", &mut text), Some(length));
                    assert!(text[..length] == plain, "{length}");
                    let mut changed = sealed.clone();
                    changed[length / 2] ^= 1;
                    assert_eq!(key.open([3; 12], b"head", &mut changed), None);
                    assert_eq!(key.open([3; 12], b"", &mut sealed.clone()), None);
                    assert_eq!(key.open([3; 12], b"head", &mut sealed.clone()[..15]), None);
                }
            }
        }
        assert!(AesGcm::new(&[0; 24]).is_none());
    }
}
