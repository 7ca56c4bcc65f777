//! Digests, signatures and their text form.

use std::collections::BTreeSet;

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::traits::Identity;
use curve25519_dalek::{EdwardsPoint, Scalar};
use mrv_crypto::{CryptoError, Digest, Domain, KeyPair, PublicKey, Signature, VerifyingKey};
use sha2::{Digest as _, Sha512};

#[test]
fn a_signature_holds_for_its_key_and_digest_only() {
    let (keys, other) = (KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    let (key, digest) = (VerifyingKey::new(&keys.public()).unwrap(), Digest([1; 32]));
    assert!(key.verify(&digest, &KeyPair::from_seed(keys.seed()).sign(&digest)));
    assert!(!key.verify(&Digest([2; 32]), &keys.sign(&digest)));
    assert!(!key.verify(&digest, &other.sign(&digest)));
}

const SECRET: u64 = 12_345;
const SIGNED: Digest = Digest([3; 32]);

/// Signs as a key's owner could, with a nonce and a public point of their own choice.
fn crafted(public: EdwardsPoint, nonce: u64) -> (PublicKey, Signature) {
    let (public, nonce) = (public.compress().to_bytes(), Scalar::from(nonce));
    let commitment = EdwardsPoint::mul_base(&nonce).compress().to_bytes();
    let challenge = Scalar::from_bytes_mod_order_wide(
        &Sha512::digest([commitment, public, SIGNED.0].concat()).into(),
    );
    let response = nonce + challenge * Scalar::from(SECRET);
    let signature = ed25519_dalek::Signature::from_components(commitment, response.to_bytes());
    (PublicKey(public), Signature(signature.to_bytes()))
}

/// Whether batch verification, the strict check and our rule accept it.
fn verdicts((public, signature): (PublicKey, Signature)) -> [bool; 3] {
    let key = ed25519_dalek::VerifyingKey::from_bytes(&public.0).unwrap();
    let parsed = ed25519_dalek::Signature::from_bytes(&signature.0);
    [
        ed25519_dalek::verify_batch(&[&SIGNED.0], &[parsed], &[key]).is_ok(),
        key.verify_strict(&SIGNED.0, &parsed).is_ok(),
        VerifyingKey::new(&public)
            .unwrap()
            .verify(&SIGNED, &signature),
    ]
}

/// A nonce of zero makes the commitment the neutral point, which satisfies the equation.
#[test]
fn a_signature_that_passes_batch_verification_but_not_the_strict_check_is_refused() {
    let public = EdwardsPoint::mul_base(&SECRET.into());
    assert_eq!(verdicts(crafted(public, 1)), [true; 3]);
    assert_eq!(verdicts(crafted(public, 0)), [true, false, false]);
}

/// With a point of order two added to the key, each check passes about half of the signatures.
#[test]
fn the_strict_check_decides_whichever_way_batch_verification_differs() {
    let public = EdwardsPoint::mul_base(&SECRET.into()) + EIGHT_TORSION[4];
    let seen: BTreeSet<_> = (1..64)
        .map(|nonce| verdicts(crafted(public, nonce)))
        .collect();
    assert!(seen.contains(&[false, true, true]) && seen.contains(&[true, false, false]));
    assert!(seen.iter().all(|[_, strict, ours]| strict == ours));
}

#[test]
fn a_key_for_which_anyone_can_sign_is_refused() {
    let neutral = PublicKey(EdwardsPoint::identity().compress().to_bytes());
    for key in [neutral, PublicKey::default()] {
        assert_eq!(VerifyingKey::new(&key), Err(CryptoError::InvalidPublicKey));
    }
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
