//! The paper's five AWS regions, and the published round trips between them.

use std::time::Duration;

/// Validator i is in region i mod 5.
pub const NAMES: [&str; 5] = [
    "us-east-1",
    "us-west-1",
    "ap-southeast-2",
    "eu-north-1",
    "ap-northeast-1",
];

/// Medians from cloudping.co, as stored in commonwarexyz/monorepo in July 2025.
const ROUND_TRIP_MS: [[u64; 5]; 5] = [
    [4, 64, 200, 113, 150],
    [64, 4, 139, 173, 108],
    [200, 139, 4, 272, 106],
    [113, 173, 272, 4, 247],
    [150, 108, 106, 247, 4],
];

/// Half the round trip between the regions of two validators.
pub fn one_way_delay(from: usize, to: usize) -> Duration {
    Duration::from_micros(ROUND_TRIP_MS[from % NAMES.len()][to % NAMES.len()] * 500)
}
