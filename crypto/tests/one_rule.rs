//! A signature has one verdict, alone and in any batch, and the strict rule's signatures stay valid.
//!
//! The cases are those on which ed25519 libraries differ: points of small or mixed order, and
//! encodings that are not canonical.

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::edwards::CompressedEdwardsY;
use curve25519_dalek::{EdwardsPoint, Scalar};
use mrv_crypto::{
    Claim, CryptoError, Digest, Domain, KeyPair, KeySet, PublicKey, Signature, VerifyingKey,
};
use sha2::{Digest as _, Sha512};

/// Key i has the i-th point of small order added, so key 0 is an honest one.
const KEYS: u32 = 8;
/// Of honest signatures beside a case: for single checks, for the tables, and beyond the tables.
const COMPANY: [usize; 5] = [0, 1, 2, 33, 200];

fn scalar(seed: &str, index: u32) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&Sha512::digest(format!("{seed} {index}")).into())
}

fn digest(index: u32) -> Digest {
    Digest::of(Domain::Vote, &index.to_le_bytes())
}

fn public(signer: u32) -> PublicKey {
    let point = EdwardsPoint::mul_base(&scalar("secret", signer)) + EIGHT_TORSION[signer as usize];
    PublicKey(point.compress().0)
}

fn signature(r: [u8; 32], s: [u8; 32]) -> Signature {
    Signature([r, s].concat().try_into().unwrap())
}

fn parts(claim: &Claim) -> ([u8; 32], Scalar) {
    let (halves, _) = claim.signature.0.as_chunks();
    (halves[0], Scalar::from_bytes_mod_order(halves[1]))
}

/// Signs as the key's owner could, with any bytes for R.
fn sign_with(signer: u32, digest: Digest, nonce: Scalar, r: [u8; 32]) -> Claim {
    let hash = Sha512::digest([r, public(signer).0, digest.0].concat());
    let s = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * scalar("secret", signer);
    Claim {
        signer,
        digest,
        signature: signature(r, s.to_bytes()),
    }
}

/// R has a point of small order added.
fn sign(signer: u32, index: u32, torsion: usize) -> Claim {
    let nonce = scalar("nonce", index);
    let r = EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[torsion];
    sign_with(signer, digest(index), nonce, r.compress().0)
}

fn with_s_shifted(claim: Claim, shift: Scalar) -> Claim {
    let (r, s) = parts(&claim);
    Claim {
        signature: signature(r, (s + shift).to_bytes()),
        ..claim
    }
}

/// Little-endian. `None` if the sum needs more than 256 bits.
fn add(left: [u8; 32], right: [u8; 32]) -> Option<[u8; 32]> {
    let mut carry = 0;
    let sum = std::array::from_fn(|place| {
        carry = (carry >> 8) + u16::from(left[place]) + u16::from(right[place]);
        carry as u8
    });
    (carry >> 8 == 0).then_some(sum)
}

/// Both signs of each y from the field's prime, 2²⁵⁵ − 19, upwards, where that is a point.
fn unreduced_points() -> impl Iterator<Item = [u8; 32]> {
    let encodings = (0xed..=0xff).flat_map(|low| {
        [0x7f, 0xff].map(|high| {
            let mut bytes = [0xff; 32];
            (bytes[0], bytes[31]) = (low, high);
            bytes
        })
    });
    encodings.filter(|&bytes| CompressedEdwardsY(bytes).decompress().is_some())
}

/// The eight canonical encodings, and the six others.
fn small_order_points() -> Vec<[u8; 32]> {
    let canonical = EIGHT_TORSION.map(|point| point.compress().0);
    let other_sign = canonical.map(|mut bytes| {
        bytes[31] ^= 0x80;
        bytes
    });
    let mut points: Vec<_> = [canonical, other_sign].concat();
    points.extend(unreduced_points());
    points.retain(|&bytes| {
        CompressedEdwardsY(bytes)
            .decompress()
            .unwrap()
            .is_small_order()
    });
    points.sort_unstable();
    points.dedup();
    assert_eq!(points.len(), 14);
    points
}

fn no_point() -> [u8; 32] {
    let mut candidates = (0..).map(|index| digest(index).0);
    candidates
        .find(|&bytes| CompressedEdwardsY(bytes).decompress().is_none())
        .unwrap()
}

fn passes_strictly(claim: &Claim) -> bool {
    let key = ed25519_dalek::VerifyingKey::from_bytes(&public(claim.signer).0).unwrap();
    let signature = ed25519_dalek::Signature::from_bytes(&claim.signature.0);
    key.verify_strict(&claim.digest.0, &signature).is_ok()
}

struct Judge {
    set: KeySet,
    honest: Vec<Claim>,
}

impl Judge {
    /// The set has the crafted keys, then the `others`, then four ordinary keys.
    fn new(others: &[PublicKey]) -> Self {
        let ordinary = [1, 2, 3, 4].map(|seed| KeyPair::from_seed([seed; 32]));
        let keys = (0..KEYS).map(public).chain(others.iter().copied());
        let honest = (0..200).map(|index| Claim {
            signer: KEYS + others.len() as u32 + index % 4,
            digest: digest(index),
            signature: ordinary[index as usize % 4].sign(&digest(index)),
        });
        Self {
            set: KeySet::new(keys.chain(ordinary.iter().map(KeyPair::public))),
            honest: honest.collect(),
        }
    }

    /// Whether all the claims hold alone, which every batch with them must confirm.
    fn accepts(&self, claims: &[Claim]) -> bool {
        let holds = |claim: &Claim| {
            self.set
                .verify(claim.signer, &claim.digest, &claim.signature)
        };
        let alone = claims.iter().all(holds);
        for company in COMPANY {
            for place in [0, company / 2, company] {
                let batch = [&self.honest[..place], claims, &self.honest[place..company]].concat();
                assert_eq!(
                    self.set.verify_all(&batch),
                    alone,
                    "{claims:?} at {place} of {company}"
                );
            }
        }
        alone
    }

    fn assert_refuses(&self, claim: Claim) {
        assert!(
            !self.accepts(&[claim]) && !passes_strictly(&claim),
            "{claim:?}"
        );
    }
}

#[test]
fn honest_signatures_hold_in_batches_of_every_size() {
    let judge = Judge::new(&[]);
    for size in 0..=judge.honest.len() {
        assert!(judge.set.verify_all(&judge.honest[..size]), "{size}");
    }
    assert!(judge.accepts(&[judge.honest[0]; 5]));
}

/// For each key, the strict rule accepts about one in eight of these. Stores may hold those.
#[test]
fn points_of_mixed_order_hold_whatever_the_strict_rule_says() {
    let judge = Judge::new(&[]);
    let cases = (0..KEYS).flat_map(|signer| (0..16).map(move |case| (signer, case)));
    let claims: Vec<_> = cases
        .map(|(signer, case)| sign(signer, 16 * signer + case, case as usize % 8))
        .collect();
    for claim in &claims {
        assert!(judge.accepts(&[*claim]));
        let key = VerifyingKey::new(&public(claim.signer)).unwrap();
        let in_a_handshake = key.verify_message(&claim.digest.0, &claim.signature);
        assert_eq!(in_a_handshake, passes_strictly(claim));
    }
    assert!(judge.accepts(&claims));
    let mixed_keys = || claims.iter().filter(|claim| claim.signer > 0);
    assert!(mixed_keys().any(passes_strictly) && !mixed_keys().all(passes_strictly));
}

/// With a nonce of zero, each of these satisfies the equation.
#[test]
fn an_r_of_small_order_is_refused_in_every_encoding() {
    let judge = Judge::new(&[]);
    for r in small_order_points() {
        for signer in [0, 1] {
            judge.assert_refuses(sign_with(signer, digest(0), Scalar::ZERO, r));
        }
    }
}

#[test]
fn an_r_that_is_unreduced_or_no_point_is_refused() {
    let judge = Judge::new(&[]);
    for r in unreduced_points().chain([no_point()]) {
        judge.assert_refuses(sign_with(0, digest(0), Scalar::ONE, r));
    }
}

/// Each of these satisfies the equation, and anyone can make them from a good signature.
#[test]
fn an_s_with_the_groups_order_added_is_refused() {
    let (judge, good) = (Judge::new(&[]), sign(0, 0, 0));
    let order = add((-Scalar::ONE).to_bytes(), Scalar::ONE.to_bytes()).unwrap();
    let (r, s) = parts(&good);
    let larger = std::iter::successors(add(s.to_bytes(), order), |&s| add(s, order));
    assert!(judge.accepts(&[good]) && larger.clone().count() >= 14);
    for s in larger.chain([order]) {
        judge.assert_refuses(Claim {
            signature: signature(r, s),
            ..good
        });
    }
}

/// Under a key of small order, R = sB satisfies the equation for every digest.
#[test]
fn a_key_that_is_of_small_order_or_no_point_or_absent_verifies_nothing() {
    let keys = small_order_points().into_iter().chain([no_point()]);
    let keys: Vec<_> = keys.map(PublicKey).collect();
    for key in &keys {
        assert_eq!(VerifyingKey::new(key), Err(CryptoError::InvalidPublicKey));
    }
    let (judge, s) = (Judge::new(&keys), scalar("nonce", 0));
    let signature = signature(EdwardsPoint::mul_base(&s).compress().0, s.to_bytes());
    let end = KEYS + keys.len() as u32;
    for signer in (KEYS..end).chain([end + 4, u32::MAX]) {
        assert!(!judge.accepts(&[Claim {
            signer,
            digest: digest(0),
            signature
        }]));
    }
}

#[test]
fn any_change_to_a_good_claim_is_refused() {
    let (judge, good) = (Judge::new(&[]), sign(0, 0, 0));
    judge.assert_refuses(Claim { signer: 1, ..good });
    judge.assert_refuses(Claim {
        digest: digest(1),
        ..good
    });
    for byte in 0..64 {
        let mut changed = good;
        changed.signature.0[byte] ^= 1 << (byte % 8);
        judge.assert_refuses(changed);
    }
}

#[test]
fn errors_that_cancel_in_a_plain_sum_are_refused() {
    let (judge, shift) = (Judge::new(&[]), scalar("shift", 0));
    let first = sign(0, 0, 0);
    for second in [first, sign(0, 1, 0), sign(1, 0, 0)] {
        assert!(judge.accepts(&[first, second]));
        assert!(!judge.accepts(&[with_s_shifted(first, shift), with_s_shifted(second, -shift)]));
    }
}
