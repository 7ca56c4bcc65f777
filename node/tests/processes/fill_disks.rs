//! The test plays validator 0. It pushes batches that it never proposes, and names the same stored
//! ones again and again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use mrv_network::{Credit, Handler};
use mrv_types::{Batch, BatchBuilder, BatchId, BatchList, PrimaryMessage, codec};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::cluster::{Cluster, numbered, size};
use crate::impostor::dial;

const HONEST: [usize; 3] = [1, 2, 3];
const PUSH_BUDGET: u64 = 1 << 20;
const BATCH_BYTES: usize = 128 << 10;
const NAMED_BATCHES: u64 = 2;
/// Three times as many as a charge lasts, so that expired pushes make room for new ones.
const ROUNDS: u64 = 600;

/// Counts the frames that pass its test.
struct Tally(AtomicU64, fn(Bytes) -> bool);

impl Handler for Tally {
    fn connected(&self, _: u32) {}

    fn disconnected(&self, _: u32) {}

    fn frame(&self, _: u32, frame: Bytes, _: Credit) -> Result<(), String> {
        self.0.fetch_add(self.1(frame).into(), Relaxed);
        Ok(())
    }
}

fn batch(sequence: u64) -> Batch {
    let mut builder = BatchBuilder::with_capacity(BATCH_BYTES);
    builder.push(&vec![7; BATCH_BYTES]);
    builder.seal(BatchId {
        author: 0,
        worker: 0,
        sequence,
    })
}

fn stored_bytes(cluster: &Cluster, index: usize) -> u64 {
    size(&cluster.path(&format!("store-{index}/worker-0/batches")))
}

#[test]
fn pushing_and_renaming_fill_no_honest_disk() {
    let parameters = json!({"push_budget": PUSH_BUDGET, "retain_rounds": 20, "gc_depth": 10, "max_header_delay": 5});
    let mut cluster = Cluster::new(4, 1, parameters);
    cluster.start_ready(&HONEST);
    let runtime = Runtime::new().unwrap();
    let ignored = Arc::new(Tally(0.into(), |_| false));
    let vouches = Arc::new(Tally(0.into(), |frame| {
        matches!(codec::decode(&frame), Ok(PrimaryMessage::Vouch(_)))
    }));
    let worker = dial(
        &cluster,
        &runtime,
        mrv_network::Role::Worker(0),
        &HONEST,
        ignored,
    );
    let primary = dial(
        &cluster,
        &runtime,
        mrv_network::Role::Primary,
        &HONEST,
        vouches.clone(),
    );

    // The bound of docs/operations.md, with the part of the reserve that the names use, and a
    // little for the honest batches.
    let frame_bytes = batch(0).reference().frame_bytes();
    let bound = 3 * (PUSH_BUDGET + frame_bytes) + 7 * NAMED_BATCHES * frame_bytes + (64 << 10);
    let named: Vec<_> = (0..NAMED_BATCHES).map(batch).collect();
    let refused =
        |index| cluster.metric(index, r#"mrv_worker_refused_pushes_total{worker="0"}"#) as u64;
    let (mut sent, mut fullest, last_round) = (0, 0, cluster.number(1, "round") + ROUNDS);
    cluster.wait_until(
        "far more than the bound is refused, and the rounds pass",
        || {
            let round = cluster.number(1, "round");
            let naming = PrimaryMessage::VouchRequest(BatchList {
                author: 0,
                last_round: round + 300,
                batches: named.iter().map(|batch| *batch.reference()).collect(),
            });
            let new = batch(NAMED_BATCHES + sent);
            for index in HONEST {
                for pushed in named.iter().chain([&new]) {
                    worker.send(index as u32, pushed.frame().clone());
                }
                primary.send(index as u32, codec::encode(&naming).into());
                fullest = fullest.max(stored_bytes(&cluster, index));
            }
            assert!(fullest <= bound, "{fullest} bytes in round {round}");
            cluster.send(
                HONEST[sent as usize % 3],
                0,
                &numbered(&sent.to_string(), 1),
            );
            sent += 1;
            round >= last_round
                && HONEST
                    .iter()
                    .all(|&index| refused(index) * frame_bytes > 2 * bound)
                && vouches.0.load(Relaxed) >= 30
        },
    );
    println!(
        "offered {} bytes, stored {fullest} at most, bound {bound}",
        sent * frame_bytes
    );
    assert!(fullest >= PUSH_BUDGET);
    for queue in [
        r#"mrv_primary_queue{name="reserved_bytes"}"#,
        r#"mrv_worker_queue{worker="0",name="pushed_bytes"}"#,
    ] {
        assert!(cluster.metric(1, queue) <= (PUSH_BUDGET + frame_bytes) as f64);
    }

    // Blocks are pruned too soon to read them all, but a loss or a repeat shows in the total.
    HONEST
        .into_iter()
        .for_each(|index| cluster.wait_for(index, "transactions", sent));
    cluster.wait_for(1, "commits", cluster.number(1, "commits") + 8);
    assert_eq!(
        HONEST.map(|index| cluster.number(index, "transactions")),
        [sent; 3]
    );
}
