//! A proof's size does not decide how much memory it takes. One test, since the heap is the process's.

#[path = "proving/world.rs"]
#[expect(dead_code, reason = "the other tests use the rest")]
mod world;

use std::io::{self, Cursor, Read, Seek, SeekFrom};

use mrv_proof::format::{Entry, Record};
use mrv_proof::{Refusal, verify};
use peak_alloc::PeakAlloc;
use world::{World, encode};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

struct Stream<R>(R);

impl<R: Read> Read for Stream<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl<R> Seek for Stream<R> {
    fn seek(&mut self, _: SeekFrom) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

fn peak_of<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let before = HEAP.current_usage();
    HEAP.reset_peak_usage();
    (work(), HEAP.peak_usage() - before)
}

#[test]
fn long_proofs_and_endless_ones_take_little_memory() {
    // The engine remembers the last thousand rounds, so both are longer than that.
    let world = World::new(r#"{"retain_rounds": 20000}"#, 12_100);
    let [short, long] = [4_200, 42_000].map(|blocks| {
        let proof = encode(&world.prove(0..=blocks).unwrap());
        peak_of(|| verify(Cursor::new(&proof), &world.trusted, &mut ()).unwrap()).1
    });
    assert!(
        long < short * 5 / 4 && long < 1 << 20,
        "{short} and {long} bytes"
    );

    let claim = world.prove(0..=0).unwrap().remove(0);
    let huge_slice = encode(&[claim.clone(), Record::Entry(Entry::Slice(u32::MAX))]);
    let after_claim = |bytes: &[u8]| [&encode(std::slice::from_ref(&claim)), bytes].concat();
    // A claim whose first list declares 2^32 bytes.
    let huge_list = [
        &encode(&[])[..],
        &[0, 0, 0, 0, 10, 0, 253, 0, 0, 0, 0, 1, 0, 0, 0],
    ]
    .concat();
    let starts = [
        huge_slice,
        after_claim(&[0, 0, 16, 0, 1]),
        after_claim(&[1, 255, 255, 255, 255]),
        huge_list,
    ];
    for start in starts {
        let mut endless = start.chain(io::repeat(0)).take(u64::MAX);
        let (refusal, peak) =
            peak_of(|| verify(Stream(&mut endless), &world.trusted, &mut ()).unwrap_err());
        assert!(
            matches!(refusal, Refusal::TooLarge(_) | Refusal::Malformed { .. }),
            "{refusal}"
        );
        assert!(
            peak < 1 << 20 && u64::MAX - endless.limit() < 1 << 16,
            "{refusal}: {peak} bytes"
        );
    }
}
