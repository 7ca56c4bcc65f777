//! No proof causes a panic, also if a quorum has signed it, and none gives a transaction outside its range.

#![no_main]

#[path = "../../proof/tests/proving/forgery.rs"]
mod forgery;

use std::io::{self, Cursor};
use std::sync::{Arc, LazyLock};

use mrv_crypto::{Digest, Signature};
use mrv_proof::format::{Entry, FIRST_LINE, Reader, Record};
use mrv_proof::{Place, Sink, Trusted, verify};
use mrv_types::Keyring;

struct AnyKeys;

impl Keyring for AnyKeys {
    fn verify(&self, _: u32, _: &Digest, _: &Signature) -> bool {
        true
    }
}

struct Places(Vec<u64>);

impl Sink for Places {
    fn transaction(&mut self, place: Place, _: &[u8]) -> io::Result<()> {
        self.0.push(place.block);
        Ok(())
    }
}

static COMMITTEES: LazyLock<[Trusted; 2]> = LazyLock::new(|| {
    let committee = include_bytes!("../../proof/tests/proofs/committee.json");
    ["{}", r#"{"blind_batches": true}"#].map(|parameters| {
        let trusted = Trusted::from_bytes(committee, parameters.as_bytes());
        trusted.unwrap().with_keys(Arc::new(AnyKeys))
    })
});

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    for trusted in &*COMMITTEES {
        let _ = verify(Cursor::new(file), trusted, &mut ());
    }
    // A changed header breaks the chain, and would never reach MRV.
    let Ok(mut reader) = Reader::new(file) else {
        return;
    };
    let mut records: Vec<_> = std::iter::from_fn(|| reader.next_record().ok()?).collect();
    let statement = forgery::chain_again(&mut records);
    let (Some(statement), Some(Record::Entry(Entry::Claim(claim)))) =
        (statement, records.first_mut())
    else {
        return;
    };
    claim.checkpoint.statement = statement;
    let (claimed, mut signed) = (claim.from..=claim.to, FIRST_LINE.to_vec());
    records
        .iter()
        .for_each(|record| record.append_to(&mut signed));
    for trusted in &*COMMITTEES {
        let mut places = Places(Vec::new());
        if let Ok(proved) = verify(Cursor::new(&signed), trusted, &mut places) {
            assert!(places.0.is_sorted() && places.0.iter().all(|block| claimed.contains(block)));
            assert!(places.0.len() as u64 == proved.transactions);
            assert!(*proved.slices.end() <= statement.commit);
        }
    }
});
