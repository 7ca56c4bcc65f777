//! CPU time per byte of a link, beside its floor: `cargo bench -p mrv-network` (Linux).
//!
//! Both ends run on one thread over loopback, so each figure is sending plus receiving, with the
//! kernel's share. The floor is plain TCP into a reused buffer, plus sealing and opening in place.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use mrv_config::{Agreement, Authority, Committee, Settings};
use mrv_crypto::{AesGcm, KeyPair};
use mrv_network::{Credit, Handler, Limits, LinkConfig, Links, Peer, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

const BATCH_BYTES: usize = 500_000;
const BATCHES: usize = 50;
const RECORD_BYTES: usize = 16 << 10;
const VOTE_BYTES: usize = 128;
const VOTES: usize = 1000;
const RUNS: usize = 5;
/// The cases take turns, so that a busy spell of the machine does not fall on one alone.
const TURNS: usize = 12;
/// A worker keeps batches for a while, which decides how the allocator reuses their memory.
const KEPT_FRAMES: usize = 16;

fn thread_cpu_ns() -> f64 {
    // Yielding brings the kernel's count up to date.
    std::thread::yield_now();
    let counts = std::fs::read_to_string("/proc/thread-self/schedstat").expect("this needs Linux");
    counts.split(' ').next().unwrap().parse().unwrap()
}

/// The least CPU time of `work`, in nanoseconds for each of its `units`.
async fn measure(units: usize, mut work: impl AsyncFnMut()) -> f64 {
    let mut least = f64::INFINITY;
    for _ in 0..RUNS {
        let start = thread_cpu_ns();
        work().await;
        least = least.min((thread_cpu_ns() - start) / units as f64);
    }
    least
}

async fn plain_tcp() -> f64 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut sender = TcpStream::connect(listener.local_addr().unwrap())
        .await
        .unwrap();
    sender.set_nodelay(true).unwrap();
    let mut receiver = listener.accept().await.unwrap().0;
    let (batch, mut copy) = (vec![7; BATCH_BYTES], vec![0; BATCH_BYTES]);
    measure(BATCHES * BATCH_BYTES, async || {
        for _ in 0..BATCHES {
            tokio::try_join!(sender.write_all(&batch), receiver.read_exact(&mut copy)).unwrap();
        }
    })
    .await
}

async fn seal_and_open() -> f64 {
    let key = AesGcm::new(&[1; 16]).unwrap();
    let mut record = vec![7; RECORD_BYTES];
    let records = BATCHES * BATCH_BYTES / RECORD_BYTES;
    measure(records * RECORD_BYTES, async || {
        for _ in 0..records {
            let tag = key.seal([0; 12], &[], &mut record).unwrap();
            record.extend(tag);
            key.open([0; 12], &[], &mut record).unwrap();
            record.truncate(RECORD_BYTES);
        }
    })
    .await
}

/// Has one permit for each session begun and each frame received.
struct Sink {
    events: Semaphore,
    kept: Mutex<VecDeque<Bytes>>,
}

impl Sink {
    async fn wait(&self) {
        self.events.acquire().await.unwrap().forget();
    }
}

impl Handler for Sink {
    fn connected(&self, _: u32) {
        self.events.add_permits(1);
    }

    fn disconnected(&self, _: u32) {
        self.events.close();
    }

    fn frame(&self, _: u32, frame: Bytes, _: Credit) -> Result<(), String> {
        let mut kept = self.kept.lock().unwrap();
        kept.push_front(frame);
        kept.truncate(KEPT_FRAMES);
        self.events.add_permits(1);
        Ok(())
    }
}

/// Nanoseconds per frame, with one frame in flight.
async fn link(frame_bytes: usize, frames: usize) -> f64 {
    let keys = KeyPair::from_seed([1; 32]);
    let authority = Authority::on_host(keys.public(), 1, "127.0.0.1", 1, &mut (1..)).unwrap();
    let agreement = Agreement::new(
        &Committee::new(vec![authority]).unwrap(),
        &Settings::default(),
    );
    let sink = Arc::new(Sink {
        events: Semaphore::new(0),
        kept: Mutex::default(),
    });
    let start = |role, other, listener, dial| {
        let config = LinkConfig {
            keys: keys.clone(),
            agreement: agreement.clone(),
            role,
            listener,
            peers: vec![Peer {
                id: 0,
                key: keys.public(),
                role: other,
                dial,
            }],
            limits: Limits {
                max_frame_bytes: 1 << 20,
                send_queue_bytes: 8 << 20,
                receive_queue_bytes: 8 << 20,
                spare_handshakes: 0,
            },
        };
        Links::start(config, sink.clone()).unwrap()
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    let _receiver = start(Role::Primary, Role::Worker(0), Some(listener), None);
    let sender = start(Role::Worker(0), Role::Primary, None, Some(address));
    tokio::join!(sink.wait(), sink.wait());
    let frame = Bytes::from(vec![7; frame_bytes]);
    measure(frames, async || {
        for _ in 0..frames {
            sender.send(0, frame.clone());
            sink.wait().await;
        }
    })
    .await
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [mut tcp, mut cipher, mut batches, mut votes] = [f64::INFINITY; 4];
    for _ in 0..TURNS {
        tcp = tcp.min(plain_tcp().await);
        cipher = cipher.min(seal_and_open().await);
        batches = batches.min(link(BATCH_BYTES, BATCHES).await / BATCH_BYTES as f64);
        votes = votes.min(link(VOTE_BYTES, VOTES).await);
    }
    println!("plain TCP             {tcp:.3} ns/B");
    println!("AES-128-GCM           {cipher:.3} ns/B");
    println!(
        "link, 500 KB frames   {batches:.3} ns/B, {:.2} times the floor",
        batches / (tcp + cipher)
    );
    println!("link, 128 B frames    {:.1} µs a frame", votes / 1000.0);
}
