//! The text form of digests, keys and signatures: standard base64, written with padding.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use crate::CryptoError;

pub(crate) const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Reads exactly `N` bytes of standard base64. Padding and surrounding spaces are optional.
pub fn decode_base64<const N: usize>(text: &str) -> Result<[u8; N], CryptoError> {
    let bytes = BASE64
        .decode(text.trim())
        .map_err(|_| CryptoError::NotBase64)?;
    <[u8; N]>::try_from(bytes).map_err(|bytes| CryptoError::WrongLength {
        expected: N,
        found: bytes.len(),
    })
}

/// Gives a wrapper of a byte array `Display`, `Debug`, `FromStr`, serde and `AsRef<[u8]>`.
macro_rules! base64_text {
    ($name:ident) => {
        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&base64::Engine::encode(&$crate::text::BASE64, self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::CryptoError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::decode_base64(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
    };
}

pub(crate) use base64_text;
