//! What a signature and a batch's digest cost: `cargo bench -p mrv-crypto`.

use divan::counter::BytesCount;
use divan::{Bencher, black_box};
use mrv_crypto::{Digest, Domain, KeyPair, VerifyingKey};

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
