//! What the hardware and the network are like. `docs/simulation.md` says what is left out.

use std::time::Duration;

use mrv_config::Allotment;

use crate::regions;

/// Every validator has a host of its own, which its primary and workers share.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Model {
    /// The median one-way delays between sites. Validator i is at site i modulo their number.
    pub delays: Vec<Vec<Duration>>,
    /// The mean of the exponential part of a one-way delay, but at most half the delay.
    pub jitter: Duration,
    /// A host's link, in each direction.
    pub bandwidth_bytes_per_s: u64,
    /// The most that a connection carries in a round trip.
    pub window_bytes: u64,
    /// A connection closes when this much is sent and not yet read, as the node's do.
    pub send_queue_bytes: u64,
    pub cores: u64,
    pub disk_bytes_per_s: u64,
    /// What a flush takes once the bytes are written.
    pub flush: Duration,
    pub costs: Costs,
}

/// Processor time. Each default is a median on one core of an AMD EPYC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Costs {
    pub sign_ns: u64,
    /// One signature alone, and also what any batch of them costs at the least.
    pub verify_ns: u64,
    /// In a batch: for each signature, and for each validator that signed any.
    pub batch_ns_per_signature: u64,
    pub batch_ns_per_signer: u64,
    pub hash_ns_per_kb: u64,
    /// At each end of a link.
    pub frame_ns: u64,
    pub link_ns_per_kb: u64,
    /// Copying into the page cache.
    pub write_ns_per_kb: u64,
    pub cipher_ns_per_kb: u64,
    /// Sealing or opening a blind batch: for each validator, and for each addition that deals a share.
    pub envelope_ns_per_validator: u64,
    pub addition_ns: u64,
}

impl Default for Costs {
    fn default() -> Self {
        Self {
            // `cargo bench -p mrv-crypto`
            sign_ns: 26_000,
            verify_ns: 41_000,
            batch_ns_per_signature: 9_000,
            batch_ns_per_signer: 3_000,
            hash_ns_per_kb: 177,
            // `cargo bench -p mrv-network`, halved because it times both ends
            frame_ns: 4_700,
            link_ns_per_kb: 310,
            // Appends of 500 KB to a file, on the same machine
            write_ns_per_kb: 560,
            // `cargo bench -p mrv-blind`
            cipher_ns_per_kb: 53,
            envelope_ns_per_validator: 1_000,
            addition_ns: 5,
        }
    }
}

impl Costs {
    /// Sending or receiving one frame.
    pub fn link_ns(&self, bytes: u64) -> u64 {
        self.frame_ns + bytes * self.link_ns_per_kb / 1000
    }

    /// Checking signatures together, or one by one if that is cheaper.
    pub fn batch_ns(&self, signatures: u64, signers: u64) -> u64 {
        let parts = signatures * self.batch_ns_per_signature + signers * self.batch_ns_per_signer;
        (self.verify_ns + parts).min(signatures * self.verify_ns)
    }

    pub fn hash_ns(&self, bytes: u64) -> u64 {
        bytes * self.hash_ns_per_kb / 1000
    }

    /// Sealing or opening a blind batch.
    pub fn envelope_ns(&self, bytes: u64, allotment: &Allotment) -> u64 {
        let additions = allotment.total_shares() * allotment.threshold();
        bytes * self.cipher_ns_per_kb / 1000
            + allotment.validators() as u64 * self.envelope_ns_per_validator
            + additions as u64 * self.addition_ns
    }

    pub fn write_ns(&self, bytes: u64) -> u64 {
        bytes * self.write_ns_per_kb / 1000
    }
}

impl Model {
    /// The paper's testbed: four cores a validator, in five regions.
    pub fn five_regions() -> Self {
        let sites = 0..regions::NAMES.len();
        let row = |from| {
            sites
                .clone()
                .map(|to| regions::one_way_delay(from, to))
                .collect()
        };
        Self {
            delays: sites.clone().map(row).collect(),
            // Puts a round trip's 90th percentile 6 ms above its median; 3 to 10 are published.
            jitter: Duration::from_millis(3),
            bandwidth_bytes_per_s: 1_250_000_000,
            window_bytes: 4_000_000,
            send_queue_bytes: 64 << 20,
            cores: 4,
            // The disk of the machine that gave the costs.
            disk_bytes_per_s: 425_000_000,
            flush: Duration::from_micros(2_400),
            costs: Costs::default(),
        }
    }

    /// The same hosts, all at this one-way delay from one another.
    pub fn one_site(delay: Duration) -> Self {
        Self {
            delays: vec![vec![delay]],
            ..Self::five_regions()
        }
    }

    pub(crate) fn delay_us(&self, from: u32, to: u32) -> u64 {
        let sites = self.delays.len();
        self.delays[from as usize % sites][to as usize % sites].as_micros() as u64
    }
}
