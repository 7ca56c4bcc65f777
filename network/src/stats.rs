//! What an endpoint has counted since it started.

use std::sync::atomic::{AtomicU64, Ordering};

/// An endpoint's counts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// In the order of their ids.
    pub peers: Vec<PeerStats>,
    /// Connections, accepted or dialled, that did not become a session.
    pub rejected_handshakes: u64,
    /// Frames that were too long, cut short, undecryptable, or refused by the protocol above.
    pub bad_frames: u64,
    /// Sessions ended because a frame did not fit the send queue or the frame limit.
    pub overflows: u64,
}

/// One peer's counts. Bytes are those of frames, without length prefixes and TLS.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerStats {
    pub id: u32,
    pub connected: bool,
    pub queued_bytes: usize,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub frames_in: u64,
    pub frames_out: u64,
}

#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct PeerCounters {
    pub(crate) bytes_in: Counter,
    pub(crate) bytes_out: Counter,
    pub(crate) frames_in: Counter,
    pub(crate) frames_out: Counter,
    pub(crate) bad_frames: Counter,
    pub(crate) overflows: Counter,
}
