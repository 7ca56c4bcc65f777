//! TLS settings under which each side proves that it holds an ed25519 key.
//!
//! Keys go raw (RFC 7250), so there are no certificates, names or expiry dates. TLS proves only
//! possession; the handshake module then decides whether the proven key is the right one. There is
//! no resumption, so every session has a fresh proof. TLS signs messages longer than a digest, so
//! its signatures can never pass for votes.

use std::sync::Arc;

use mrv_crypto::{KeyPair, PublicKey, Signature, VerifyingKey};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};

/// The DER before the 32 bytes of an ed25519 public key and of a seed (RFC 8410).
const PUBLIC_KEY_DER_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SEED_DER_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(crate) struct Identity {
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
}

impl Identity {
    pub(crate) fn new(keys: &KeyPair) -> Result<Self, Error> {
        // AES-128-GCM is the fastest wherever there are AES instructions, as on all servers.
        let cipher_suites = vec![
            crate::suite::aes_128_gcm(),
            aws_lc_rs::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
        ];
        Self::with(&keys.public(), keys, cipher_suites)
    }

    /// Tests claim a key that is not the signer's, and choose ciphers whose keys wear out soon.
    pub(crate) fn with(
        claimed: &PublicKey,
        signer: &KeyPair,
        cipher_suites: Vec<rustls::SupportedCipherSuite>,
    ) -> Result<Self, Error> {
        let provider = Arc::new(CryptoProvider {
            cipher_suites,
            ..aws_lc_rs::default_provider()
        });
        let secret = PrivatePkcs8KeyDer::from([SEED_DER_PREFIX, &signer.seed()].concat());
        let public = CertificateDer::from([PUBLIC_KEY_DER_PREFIX, &claimed.0].concat());
        let key = Arc::new(CertifiedKey::new(
            vec![public],
            aws_lc_rs::sign::any_eddsa_type(&secret)?,
        ));

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ProofOfKey))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                key.clone(),
            )));
        client.resumption = Resumption::disabled();
        client.enable_sni = false;

        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(Arc::new(ProofOfKey))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        Ok(Self {
            client: Arc::new(client),
            server: Arc::new(server),
        })
    }
}

pub(crate) fn public_key(der: &CertificateDer<'_>) -> Result<PublicKey, Error> {
    let key = der
        .strip_prefix(PUBLIC_KEY_DER_PREFIX)
        .and_then(|key| key.try_into().ok());
    key.map(PublicKey)
        .ok_or(CertificateError::BadEncoding.into())
}

#[derive(Debug)]
struct ProofOfKey;

fn check_proof(
    message: &[u8],
    der: &CertificateDer<'_>,
    proof: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    match (
        proof.scheme,
        VerifyingKey::new(&public_key(der)?),
        proof.signature().try_into(),
    ) {
        (SignatureScheme::ED25519, Ok(key), Ok(signature))
            if key.verify_message(message, &Signature(signature)) =>
        {
            Ok(HandshakeSignatureValid::assertion())
        }
        _ => Err(CertificateError::BadSignature.into()),
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! proof_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            der: &CertificateDer<'_>,
            proof: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            check_proof(message, der, proof)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for ProofOfKey {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        public_key(der).map(|_| ServerCertVerified::assertion())
    }

    proof_methods!();
}

impl ClientCertVerifier for ProofOfKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        public_key(der).map(|_| ClientCertVerified::assertion())
    }

    proof_methods!();
}
