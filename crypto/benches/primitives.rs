//! What a signature and a batch's digest cost: `cargo bench -p mrv-crypto`.

use divan::counter::{BytesCount, ItemsCount};
use divan::{Bencher, black_box};
use mrv_crypto::{Claim, Digest, Domain, KeyPair, KeySet, VerifyingKey};

const BATCH_BYTES: usize = 500_000;

fn main() {
    divan::main();
}

#[divan::bench]
fn sign(bencher: Bencher) {
    let (keys, digest) = (KeyPair::from_seed([1; 32]), Digest([2; 32]));
    bencher.bench(|| keys.sign(black_box(&digest)));
}

#[divan::bench]
fn verify(bencher: Bencher) {
    let (keys, digest) = (KeyPair::from_seed([1; 32]), Digest([2; 32]));
    let (key, signature) = (
        VerifyingKey::new(&keys.public()).unwrap(),
        keys.sign(&digest),
    );
    bencher.bench(|| assert!(key.verify(black_box(&digest), black_box(&signature))));
}

/// The members of a committee sign in rotation.
#[divan::bench(consts = [10, 50, 100], args = [3, 7, 34, 67, 256, 512])]
fn verify_together<const VALIDATORS: u8>(bencher: Bencher, signatures: u32) {
    let keys: Vec<_> = (0..VALIDATORS)
        .map(|seed| KeyPair::from_seed([seed; 32]))
        .collect();
    let claim = |index: u32| {
        let signer = index % u32::from(VALIDATORS);
        let digest = Digest::of(Domain::Vote, &index.to_le_bytes());
        Claim {
            signer,
            digest,
            signature: keys[signer as usize].sign(&digest),
        }
    };
    let claims: Vec<_> = (0..signatures).map(claim).collect();
    let set = KeySet::new(keys.iter().map(KeyPair::public));
    bencher
        .counter(ItemsCount::new(signatures))
        .bench(|| assert!(set.verify_all(black_box(&claims))));
}

#[divan::bench]
fn hash_500_kb(bencher: Bencher) {
    let batch = vec![7; BATCH_BYTES];
    bencher
        .counter(BytesCount::new(BATCH_BYTES))
        .bench(|| Digest::of(Domain::Batch, black_box(&batch)));
}

#[divan::bench]
fn hash_500_kb_after_a_prefix(bencher: Bencher) {
    let batch = vec![7; BATCH_BYTES];
    bencher
        .counter(BytesCount::new(BATCH_BYTES))
        .bench(|| Digest::of_parts(Domain::Batch, &[&[1; 16], black_box(&batch)]));
}
