//! The limits that validators hold each other to. They are part of the protocol: a header cannot be
//! replaced, so an honest one must never exceed what an honest voter allows.

use std::time::Duration;

/// The most batches in one header, granted ones included. The rest wait for the next round.
pub const MAX_HEADER_BATCHES: usize = 1024;

/// The most that a header's grants may hold together, as [charged](crate::BatchRef::charge).
pub const MAX_GRANTED_BYTES: u64 = 256 << 20;

/// What a validator will fetch or keep of one worker's uncommitted batches, for votes and vouches.
pub const RESERVE_BYTES: u64 = 320 << 20;

/// How much of that an honest author uses. It names its oldest batches first, and the margin is for
/// those that a restarted primary hears of out of order.
pub const PROPOSABLE_BYTES: u64 = 256 << 20;

/// A small batch is charged as this much, since its records cost memory and disk too.
pub const MIN_CHARGE_BYTES: u64 = 16 << 10;

/// A batch's file may be kept this many rounds longer than the batch itself was stored for.
pub const MAX_EXTENSION_ROUNDS: u64 = 128;

/// The most lists for which one author collects vouches at a time.
pub const MAX_OPEN_LISTS: usize = 4;

/// How far ahead a validator vouches, in time at the committee's pace.
pub const MAX_VOUCH_AHEAD: Duration = Duration::from_secs(30);

/// The signatures that all peers together may have a primary handle each second beyond what rounds
/// need. At about 45 µs each, a faulty third gets a sixth of a core.
pub const SPARE_SIGNATURES_PER_SECOND: u64 = 10_000;

/// The same as [`MAX_HEADER_BATCHES`], for blind batches. Each costs every validator work that grows with
/// the committee, however small it is.
pub fn max_blind_header_batches(validators: usize) -> usize {
    (4096 / validators).clamp(64, MAX_HEADER_BATCHES)
}

/// The most grants in one header. Each has a quorum's signatures, so large committees get fewer.
pub fn max_header_grants(validators: usize) -> usize {
    (64 / validators).clamp(1, 4)
}

/// How often a validator vouches for one author. Checking a proof costs each of n validators n
/// signatures, so large committees wait longer.
pub fn vouch_interval(validators: usize) -> Duration {
    Duration::from_micros(200 * (validators * validators) as u64).max(Duration::from_millis(100))
}
