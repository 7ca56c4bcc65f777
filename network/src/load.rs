//! The load generator behind `benchmark_client` and `mrv-bench`.
//!
//! A transaction is a marker byte (0 for a latency sample, 1 otherwise), a big-endian u64 id and
//! filling. The load is open: a [`Schedule`] fixes when each transaction is due, whatever the
//! receiver does, so a transaction's number alone gives its intended send time. A receiver that
//! stops reading blocks the generator, which then runs late and skips nothing.
//!
//! Frames are laid out once, in a buffer that stays in the CPU's cache. Sending rewrites only the
//! ids, and makes one system call per bufferful.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Write};
use std::net::TcpStream;
use std::ops::ControlFlow;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mrv_config::Address;
use tracing::{info, warn};

/// The marker and the id: the smallest transaction that can be sent.
pub const HEADER_BYTES: usize = 9;
/// The largest transaction that the generator makes.
pub const MAX_TRANSACTION_BYTES: usize = 1 << 28;
/// How often Narwhal's client sends.
pub const DEFAULT_BURSTS_PER_SECOND: u32 = 20;

const LENGTH_BYTES: usize = 4;
const BUFFER_BYTES: usize = 128 * 1024;
const BLOCKED_REPORT_INTERVAL: Duration = Duration::from_millis(100);
const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// When each transaction is due. Bursts differ by at most one transaction, so any rate is exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    rate: u64,
    bursts_per_second: u32,
}

impl Schedule {
    /// `rate` transactions a second. Fails if either argument is zero.
    pub fn new(rate: u64, bursts_per_second: u32) -> io::Result<Self> {
        if rate == 0 || bursts_per_second == 0 {
            return Err(invalid(
                "the rate and the bursts per second must be at least 1".into(),
            ));
        }
        Ok(Self {
            rate,
            bursts_per_second,
        })
    }

    /// The number of the first transaction of `burst`. Both count from 0.
    pub fn first_of(&self, burst: u64) -> u64 {
        (u128::from(burst) * u128::from(self.rate) / u128::from(self.bursts_per_second)) as u64
    }

    /// The burst that holds transaction `number`.
    pub fn burst_of(&self, number: u64) -> u64 {
        let scaled = (u128::from(number) + 1) * u128::from(self.bursts_per_second) - 1;
        (scaled / u128::from(self.rate)) as u64
    }

    /// When `burst` is due, from the start of the load.
    pub fn due(&self, burst: u64) -> Duration {
        let nanos = u128::from(burst) * NANOS_PER_SECOND / u128::from(self.bursts_per_second);
        Duration::from_nanos(nanos as u64)
    }
}

/// What a [`Generator`] tells its observer, which may stop it at any of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// This burst is about to be sent.
    Burst(u64),
    /// The sample with this id, which belongs to this burst, is about to be sent.
    Sample { id: u64, burst: u64 },
    /// This many transactions have been written in full, since the start.
    Sent(u64),
    /// A receiver is not reading. Stopping here may leave it half a frame.
    Blocked,
}

/// Sends transactions on a [`Schedule`], from the calling thread.
#[derive(Debug)]
pub struct Generator {
    schedule: Schedule,
    lanes: Vec<Vec<TcpStream>>,
    next_lane: usize,
    buffer: Vec<u8>,
    frame_bytes: usize,
    first_id: u64,
    next_sample: Option<u64>,
    random_state: Option<u64>,
}

impl Generator {
    /// The load is shared between `lanes`, and every connection of a lane gets the same bytes.
    /// Transaction number k has the id `first_id + k`.
    pub fn new(
        lanes: Vec<Vec<TcpStream>>,
        size: usize,
        schedule: Schedule,
        first_id: u64,
    ) -> io::Result<Self> {
        check_size(size)?;
        if lanes.is_empty() {
            return Err(invalid("the load has nowhere to go".into()));
        }
        for stream in lanes.iter().flatten() {
            stream.set_nodelay(true)?;
            stream.set_write_timeout(Some(BLOCKED_REPORT_INTERVAL))?;
        }
        let frame_bytes = LENGTH_BYTES + size;
        let mut buffer = vec![0; (BUFFER_BYTES / frame_bytes).max(1) * frame_bytes];
        for frame in buffer.chunks_exact_mut(frame_bytes) {
            frame[..LENGTH_BYTES].copy_from_slice(&(size as u32).to_be_bytes());
        }
        Ok(Self {
            schedule,
            lanes,
            next_lane: 0,
            buffer,
            frame_bytes,
            first_id,
            next_sample: None,
            random_state: None,
        })
    }

    /// Makes one transaction of every burst a latency sample. Samples are numbered from 0.
    pub fn with_samples(mut self) -> Self {
        self.next_sample = Some(0);
        self
    }

    /// Fills every transaction with fresh pseudo-random bytes, in place of zeros.
    pub fn with_random_filling(mut self, seed: u64) -> Self {
        self.random_state = Some(seed);
        self
    }

    /// Sends the schedule that began at `start`, until `observe` breaks or a connection fails.
    pub fn run(
        &mut self,
        start: Instant,
        mut observe: impl FnMut(Event) -> ControlFlow<()>,
    ) -> io::Result<()> {
        for burst in 0.. {
            sleep((start + self.schedule.due(burst)).saturating_duration_since(Instant::now()));
            if observe(Event::Burst(burst)).is_break()
                || self.send_burst(burst, &mut observe)?.is_break()
            {
                break;
            }
        }
        Ok(())
    }

    fn send_burst(
        &mut self,
        burst: u64,
        observe: &mut impl FnMut(Event) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        let (mut next, end) = (
            self.schedule.first_of(burst),
            self.schedule.first_of(burst + 1),
        );
        let count = end.saturating_sub(next);
        let capacity = (self.buffer.len() / self.frame_bytes) as u64;
        // Every lane gets the same number of writes, or their shares would differ.
        let lanes = self.lanes.len() as u64;
        let step = count.div_ceil(count.div_ceil(lanes * capacity).max(1) * lanes);
        // A burst can span several batches, so a sample at a fixed place would bias the latency.
        let sample_at = next + mix(burst) % count.max(1);
        while next < end {
            let frames = step.min(end - next);
            self.fill(next, frames as usize);
            if let Some(id) = self
                .next_sample
                .filter(|_| (next..next + frames).contains(&sample_at))
            {
                let at = (sample_at - next) as usize * self.frame_bytes;
                write_header(&mut self.buffer[at..], 0, id);
                self.next_sample = Some(id + 1);
                if observe(Event::Sample { id, burst }).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            let bytes = &self.buffer[..frames as usize * self.frame_bytes];
            for stream in &mut self.lanes[self.next_lane] {
                if write_patiently(stream, bytes, observe)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            self.next_lane = (self.next_lane + 1) % self.lanes.len();
            next += frames;
            if observe(Event::Sent(next)).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn fill(&mut self, first_number: u64, frames: usize) {
        let slots = self.buffer.chunks_exact_mut(self.frame_bytes).take(frames);
        for (frame, number) in slots.zip(first_number..) {
            write_header(frame, 1, self.first_id.wrapping_add(number));
            if let Some(state) = &mut self.random_state {
                let mut next_word = || {
                    *state = state.wrapping_add(1);
                    mix(*state).to_le_bytes()
                };
                let (words, rest) = frame[LENGTH_BYTES + HEADER_BYTES..].as_chunks_mut::<8>();
                words.fill_with(&mut next_word);
                rest.copy_from_slice(&next_word()[..rest.len()]);
            }
        }
    }
}

fn write_header(frame: &mut [u8], marker: u8, id: u64) {
    frame[LENGTH_BYTES] = marker;
    frame[LENGTH_BYTES + 1..LENGTH_BYTES + HEADER_BYTES].copy_from_slice(&id.to_be_bytes());
}

/// SplitMix64: consecutive inputs give unrelated outputs.
fn mix(counter: u64) -> u64 {
    let mut word = counter.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

fn write_patiently(
    stream: &mut TcpStream,
    mut bytes: &[u8],
    observe: &mut impl FnMut(Event) -> ControlFlow<()>,
) -> io::Result<ControlFlow<()>> {
    use ErrorKind::{Interrupted, TimedOut, WouldBlock};
    while !bytes.is_empty() {
        match stream.write(bytes) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(error) if matches!(error.kind(), WouldBlock | TimedOut | Interrupted) => {
                if observe(Event::Blocked).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(ControlFlow::Continue(()))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message)
}

fn check_size(size: usize) -> io::Result<()> {
    if (HEADER_BYTES..=MAX_TRANSACTION_BYTES).contains(&size) {
        return Ok(());
    }
    Err(invalid(format!(
        "the transaction size must be from {HEADER_BYTES} to {MAX_TRANSACTION_BYTES} bytes, not {size}"
    )))
}

/// Narwhal's `benchmark_client`: waits until `target` and all `nodes` accept connections, then
/// sends `rate` transactions a second to `target` and logs the lines that Narwhal's parser reads.
/// Blocks, and returns only on a bad argument or when the connection fails.
pub fn run_narwhal_client(
    target: &Address,
    size: usize,
    rate: u64,
    nodes: &[Address],
) -> io::Result<()> {
    check_size(size)?;
    let schedule = Schedule::new(rate, DEFAULT_BURSTS_PER_SECOND)?;
    info!("Transactions size: {size} B");
    info!("Transactions rate: {rate} tx/s");
    for node in nodes {
        connect_when_up(node);
    }
    // Ids of its own keep this client's transactions apart from every other client's.
    let first_id = RandomState::new().hash_one(());
    let lanes = vec![vec![connect_when_up(target)]];
    let mut generator = Generator::new(lanes, size, schedule, first_id)?.with_samples();
    info!("Start sending transactions");
    let start = Instant::now();
    let outcome = generator.run(start, |event| {
        match event {
            Event::Burst(burst) if start.elapsed() > schedule.due(burst + 1) => {
                warn!("Transaction rate too high for this client");
            }
            Event::Sample { id, .. } => info!("Sending sample transaction {id}"),
            _ => {}
        }
        ControlFlow::Continue(())
    });
    outcome
        .map_err(|cause| io::Error::new(cause.kind(), format!("cannot send to {target}: {cause}")))
}

fn connect_when_up(address: &Address) -> TcpStream {
    let mut announced = false;
    loop {
        if let Ok(stream) = TcpStream::connect(address.to_string()) {
            return stream;
        }
        if !std::mem::replace(&mut announced, true) {
            info!("Waiting for {address} to accept connections");
        }
        sleep(Duration::from_millis(20));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::io::Read;
    use std::net::TcpListener;
    use std::thread;

    use super::*;

    const SIZE: usize = 20;

    /// Runs ten bursts and returns the transactions that each connection received.
    fn received(
        lane_widths: &[usize],
        rate: u64,
        configure: fn(Generator) -> Generator,
    ) -> Vec<Vec<Vec<u8>>> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut readers = Vec::new();
        let mut connect = || {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (mut accepted, _) = listener.accept().unwrap();
            readers.push(thread::spawn(move || {
                let mut bytes = Vec::new();
                accepted.read_to_end(&mut bytes).unwrap();
                let unframe = |frame: &[u8]| {
                    assert_eq!(frame[..4], (SIZE as u32).to_be_bytes());
                    frame[4..].to_vec()
                };
                bytes.chunks(4 + SIZE).map(unframe).collect()
            }));
            stream
        };
        let lanes = lane_widths
            .iter()
            .map(|&n| (0..n).map(|_| connect()).collect())
            .collect();
        let schedule = Schedule::new(rate, 1000).unwrap();
        let stop_at_tenth = |event| match event {
            Event::Burst(10) => ControlFlow::Break(()),
            _ => ControlFlow::Continue(()),
        };
        configure(Generator::new(lanes, SIZE, schedule, 500).unwrap())
            .run(Instant::now(), stop_at_tenth)
            .unwrap();
        readers
            .into_iter()
            .map(|reader| reader.join().unwrap())
            .collect()
    }

    fn id(transaction: &[u8]) -> u64 {
        u64::from_be_bytes(transaction[1..9].try_into().unwrap())
    }

    #[test]
    fn every_transaction_lies_in_the_burst_that_its_number_gives() {
        for rate in [1, 7, 20, 33, 12_501] {
            let schedule = Schedule::new(rate, 20).unwrap();
            assert_eq!(schedule.first_of(20), rate);
            for burst in 0..45 {
                for number in schedule.first_of(burst)..schedule.first_of(burst + 1) {
                    assert_eq!(schedule.burst_of(number), burst);
                }
            }
        }
    }

    #[test]
    fn lanes_share_the_load_and_a_lane_repeats_it() {
        let streams = received(&[2, 1], 20_000_000, |generator| generator);
        assert_eq!(streams[0], streams[1]);
        assert_eq!(streams[1].len(), streams[2].len());
        let ids: BTreeSet<u64> = streams[1..].iter().flatten().map(|tx| id(tx)).collect();
        assert_eq!(ids, (500..200_500).collect());
        assert!(streams[2].iter().all(|tx| tx[0] == 1 && tx[9..] == [0; 11]));
    }

    #[test]
    fn each_burst_has_one_sample_numbered_from_zero() {
        let stream = received(&[1], 30_000, Generator::with_samples).remove(0);
        assert_eq!(stream.len(), 300);
        for (burst, transactions) in stream.chunks(30).enumerate() {
            let samples = transactions.iter().filter(|tx| tx[0] == 0);
            assert_eq!(samples.map(|tx| id(tx)).collect::<Vec<_>>(), [burst as u64]);
        }
    }

    #[test]
    fn random_filling_never_repeats() {
        let stream = received(&[1], 30_000, |generator| generator.with_random_filling(1)).remove(0);
        let fillings: BTreeSet<&[u8]> = stream.iter().map(|tx| &tx[9..]).collect();
        assert_eq!(fillings.len(), 300);
    }

    #[test]
    fn a_size_without_room_for_the_id_is_refused() {
        let target = "127.0.0.1:1".parse().unwrap();
        let error = run_narwhal_client(&target, 8, 100, &[]).unwrap_err();
        assert!(error.to_string().contains("from 9"), "{error}");
    }
}
