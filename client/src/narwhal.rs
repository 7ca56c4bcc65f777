//! The client as Narwhal's scripts expect it: one target, and log lines for their parser.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::TcpStream;
use std::ops::ControlFlow;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mrv_config::Address;
use tracing::{info, warn};

use crate::generator::check_size;
use crate::{DEFAULT_BURSTS_PER_SECOND, Event, Generator, Schedule};

/// Narwhal's `benchmark_client`: waits until `target` and all `nodes` accept connections, then
/// sends `rate` transactions a second to `target` and logs the lines that Narwhal's parser reads.
/// Blocks until the worker goes away, which is how every run ends and so is not an error.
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
    // Narwhal's parser discards a run if a client's log has the word `Error`.
    if let Err(cause) = outcome {
        warn!("Stopped, since {target} takes no more transactions: {cause}");
    }
    Ok(())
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
    use super::*;

    #[test]
    fn a_size_without_room_for_the_id_is_refused() {
        let worker = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let target = worker.local_addr().unwrap().into();
        let error = run_narwhal_client(&target, 8, 100, &[]).unwrap_err();
        assert!(error.to_string().contains("from 9"), "{error}");
    }
}
