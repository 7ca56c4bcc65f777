//! The time and memory of checking a proof, by its length. Four validators, with a small batch a block.

#[path = "../tests/proving/world.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod world;

use std::io::Cursor;
use std::time::Duration;

use peak_alloc::PeakAlloc;
use rustix::time::{ClockId, clock_gettime};
use world::{World, encode};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

fn main() {
    let world = World::new(r#"{"retain_rounds": 200000}"#, 112_000);
    println!("| blocks | proof | CPU | peak heap |\n|---:|---:|---:|---:|");
    for blocks in [1, 4_000, 40_000, 400_000] {
        let proof = encode(&world.prove(0..=blocks - 1).unwrap());
        let heap = HEAP.current_usage();
        HEAP.reset_peak_usage();
        let mut times = [(); 5].map(|()| {
            let start = cpu_time();
            mrv_proof::verify(Cursor::new(&proof), &world.trusted, &mut ()).unwrap();
            cpu_time() - start
        });
        times.sort();
        let (kib, peak_kib) = (proof.len() >> 10, (HEAP.peak_usage() - heap) >> 10);
        println!(
            "| {blocks} | {kib} KiB | {:.1} ms | {peak_kib} KiB |",
            times[2].as_secs_f64() * 1e3
        );
    }
}
