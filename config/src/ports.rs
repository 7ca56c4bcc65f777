//! Free loopback ports for local committees and tests.
//!
//! The ports lie below the ephemeral range, so no outgoing connection takes one while its node is
//! down. A process claims a block of TCP ports by holding the UDP port of the block's first number
//! until it exits. So two processes never get the same port, and nothing is left behind.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use socket2::{Domain, Socket, Type};

const BLOCK_PORTS: u16 = 64;
const LOWEST_PORT: u16 = 10_240;
/// Linux's default start of the ephemeral range. Other systems start higher.
const EPHEMERAL_START: u16 = 32_768;

struct Claims {
    held: Vec<UdpSocket>,
    unused: Range<u16>,
}

static CLAIMS: Mutex<Claims> = Mutex::new(Claims {
    held: Vec::new(),
    unused: 0..0,
});

/// TCP ports of 127.0.0.1 on which nothing listens. Each is given out once, and to one process only
/// while that process lives. The iterator ends when all of about 22,000 are taken.
pub fn free_ports() -> impl Iterator<Item = u16> {
    std::iter::from_fn(|| {
        let mut claims = CLAIMS.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            if let Some(port) = claims.unused.find(|&port| is_free(port)) {
                return Some(port);
            }
            let (first, claim) = claim_block()?;
            claims.held.push(claim);
            claims.unused = first..first + BLOCK_PORTS;
        }
    })
}

fn claim_block() -> Option<(u16, UdpSocket)> {
    let blocks = (ports_end() - LOWEST_PORT) / BLOCK_PORTS;
    // Processes start at different blocks, so a block is seldom reused soon after its owner exits.
    let start = (std::process::id() % u32::from(blocks)) as u16;
    (0..blocks).find_map(|step| {
        let first = LOWEST_PORT + (start + step) % blocks * BLOCK_PORTS;
        Some((first, UdpSocket::bind((Ipv4Addr::LOCALHOST, first)).ok()?))
    })
}

/// Where the ephemeral range starts, unless it was widened so far that it cannot be avoided.
fn ports_end() -> u16 {
    std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range")
        .ok()
        .and_then(|range| range.split_whitespace().next()?.parse().ok())
        .filter(|&start| start >= LOWEST_PORT + 64 * BLOCK_PORTS)
        .map_or(EPHEMERAL_START, |start: u16| start.min(EPHEMERAL_START))
}

/// Binds without listening, so a copy of the probe in a child that is just starting blocks nobody.
fn is_free(port: u16) -> bool {
    let probe = || {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())
    };
    probe().is_ok()
}
