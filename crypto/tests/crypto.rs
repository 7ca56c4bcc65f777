//! Digests, signatures and their text form.

use std::collections::BTreeSet;

use mrv_crypto::{CryptoError, Digest, Domain, KeyPair, PublicKey, VerifyingKey};

#[test]
fn a_signature_holds_for_its_key_and_digest_only() {
    let (keys, other) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let (key, digest) = (VerifyingKey::new(&keys.public()).unwrap(), Digest([1; 32]));
    assert!(key.verify(&digest, &KeyPair::from_seed(keys.seed()).sign(&digest)));
    assert!(!key.verify(&Digest([2; 32]), &keys.sign(&digest)));
    assert!(!key.verify(&digest, &other.sign(&digest)));
}

#[test]
fn domains_are_separate_and_their_keys_never_change() {
    use Domain::*;
    let domains = [
        (Batch, "batch"),
        (Header, "header"),
        (Vote, "vote"),
        (Grant, "grant"),
        (Chain, "chain"),
        (Committee, "committee"),
        (Transaction, "transaction"),
    ];
    for (domain, label) in domains {
        let key = format!("mrv/1 {label:.<26}")
            .into_bytes()
            .try_into()
            .unwrap();
        assert_eq!(
            &Digest::of(domain, b"hello").0,
            blake3::keyed_hash(&key, b"hello").as_bytes()
        );
    }
    let distinct = BTreeSet::from(domains.map(|(domain, _)| Digest::of(domain, b"")));
    assert_eq!(distinct.len(), domains.len());
}

#[test]
fn parts_hash_as_their_concatenation() {
    let bytes: Vec<u8> = (0..40_000u32).map(|i| (i % 251) as u8).collect();
    for cut in [0, 16, 1024, 39_999] {
        let (head, tail) = bytes.split_at(cut);
        assert_eq!(
            Digest::of_parts(Domain::Batch, &[head, tail]),
            Digest::of(Domain::Batch, &bytes)
        );
    }
}

#[test]
fn text_is_padded_standard_base64() {
    let text = format!("{}8=", "/".repeat(42));
    assert_eq!(Digest([0xff; 32]).to_string(), text);
    assert_eq!(
        format!(" {} ", text.trim_end_matches('=')).parse(),
        Ok(Digest([0xff; 32]))
    );
    assert_eq!(
        "aGk=".parse::<PublicKey>(),
        Err(CryptoError::WrongLength {
            expected: 32,
            found: 2
        })
    );
    assert_eq!("a?".parse::<PublicKey>(), Err(CryptoError::NotBase64));
}

#[test]
fn debug_shows_the_public_key_alone() {
    let keys = KeyPair::from_seed([9; 32]);
    assert_eq!(
        format!("{keys:?}"),
        format!("KeyPair {{ public: {}, .. }}", keys.public())
    );
}
