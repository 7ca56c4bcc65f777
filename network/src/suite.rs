//! rustls's `TLS13_AES_128_GCM_SHA256`, with its records (RFC 8446, 5.2) encrypted by [`AesGcm`].
//!
//! rustls's own `ring` feature would do as well. But with two providers compiled in, an embedding
//! program that relies on the default one would panic.

use std::sync::LazyLock;

use mrv_crypto::AesGcm;
use rustls::crypto::CipherSuiteCommon;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::crypto::cipher::{
    AeadKey, InboundOpaqueMessage, InboundPlainMessage, Iv, MessageDecrypter, MessageEncrypter,
    Nonce, OutboundOpaqueMessage, OutboundPlainMessage, PrefixedPayload, Tls13AeadAlgorithm,
    UnsupportedOperationError, make_tls13_aad,
};
use rustls::{
    ConnectionTrafficSecrets, ContentType, Error, ProtocolVersion, SupportedCipherSuite,
    Tls13CipherSuite,
};

const KEY_BYTES: usize = 16;

pub(crate) fn aes_128_gcm() -> SupportedCipherSuite {
    static SUITE: LazyLock<Tls13CipherSuite> = LazyLock::new(|| {
        let usual = TLS13_AES_128_GCM_SHA256.tls13().expect("its name says so");
        Tls13CipherSuite {
            common: CipherSuiteCommon { ..usual.common },
            aead_alg: &Algorithm,
            ..*usual
        }
    });
    SupportedCipherSuite::Tls13(&SUITE)
}

struct Algorithm;

impl Tls13AeadAlgorithm for Algorithm {
    fn encrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageEncrypter> {
        Direction::new(&key, iv)
    }

    fn decrypter(&self, key: AeadKey, iv: Iv) -> Box<dyn MessageDecrypter> {
        Direction::new(&key, iv)
    }

    fn key_len(&self) -> usize {
        KEY_BYTES
    }

    fn extract_keys(
        &self,
        _: AeadKey,
        _: Iv,
    ) -> Result<ConnectionTrafficSecrets, UnsupportedOperationError> {
        Err(UnsupportedOperationError)
    }
}

/// What protects the records that go one way.
struct Direction {
    key: AesGcm,
    iv: Iv,
}

impl Direction {
    fn new(key: &AeadKey, iv: Iv) -> Box<Self> {
        let key = AesGcm::new(key.as_ref()).expect("rustls derives a key of our length");
        Box::new(Self { key, iv })
    }

    fn nonce(&self, sequence: u64) -> [u8; 12] {
        Nonce::new(&self.iv, sequence).0
    }
}

impl MessageEncrypter for Direction {
    fn encrypt(
        &mut self,
        plain: OutboundPlainMessage<'_>,
        sequence: u64,
    ) -> Result<OutboundOpaqueMessage, Error> {
        let length = self.encrypted_payload_len(plain.payload.len());
        let (mut record, head) = (
            PrefixedPayload::with_capacity(length),
            make_tls13_aad(length),
        );
        record.extend_from_chunks(&plain.payload);
        record.extend_from_slice(&[plain.typ.into()]);
        let tag = self.key.seal(self.nonce(sequence), &head, record.as_mut());
        record.extend_from_slice(&tag.ok_or(Error::EncryptError)?);
        // The real type is inside, and the version is frozen at the old one.
        let (kind, version) = (ContentType::ApplicationData, ProtocolVersion::TLSv1_2);
        Ok(OutboundOpaqueMessage::new(kind, version, record))
    }

    fn encrypted_payload_len(&self, plain_bytes: usize) -> usize {
        plain_bytes + size_of::<u8>() + AesGcm::TAG_BYTES
    }
}

impl MessageDecrypter for Direction {
    fn decrypt<'a>(
        &mut self,
        mut record: InboundOpaqueMessage<'a>,
        sequence: u64,
    ) -> Result<InboundPlainMessage<'a>, Error> {
        let (nonce, head) = (self.nonce(sequence), make_tls13_aad(record.payload.len()));
        let length = self.key.open(nonce, &head, &mut record.payload);
        record.payload.truncate(length.ok_or(Error::DecryptError)?);
        record.into_tls13_unpadded_message()
    }
}
