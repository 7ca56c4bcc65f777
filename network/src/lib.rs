//! Authenticated links between nodes: framing, bounded queues and reconnection.
//!
//! Two endpoints share one session: TCP, then mutual TLS 1.3 with the committee's ed25519 keys,
//! then a hello each way, then frames in both directions. A frame is a 4-byte big-endian length and
//! that many bytes.
//!
//! Inside a session, frames arrive in order and without gaps. Whatever would lose one ends the
//! session, and nothing is kept for the next: the protocol above sends again what still matters
//! when it hears [`Handler::connected`].

mod accept;
mod bind;
mod ending;
mod frames;
mod handshake;
mod identity;
mod links;
mod pause;
mod peer;
mod rivalry;
mod send_queue;
mod session;
mod socket;
mod stats;
mod suite;
#[cfg(test)]
mod tests;
mod tls;

pub use bind::bind;
pub use frames::{Credit, MIN_FRAME_CHARGE_BYTES};
pub use links::{Handler, Limits, LinkConfig, Links, Peer, Role};
pub use socket::tune_socket;
pub use stats::{PeerStats, Stats};

/// Why an endpoint cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetworkError {
    #[error(
        "cannot listen on {address}: the port is in use; stop the process that holds it, or choose another port"
    )]
    PortInUse { address: std::net::SocketAddr },
    #[error("cannot listen on {address}: {cause}")]
    Listen {
        address: std::net::SocketAddr,
        cause: std::io::Error,
    },
    #[error(
        "cannot listen on {address}: the name does not resolve ({cause}); correct it, or choose an interface with --bind"
    )]
    Resolve {
        address: mrv_config::Address,
        cause: std::io::Error,
    },
    #[error("cannot start the links: {0}")]
    Setup(String),
}
