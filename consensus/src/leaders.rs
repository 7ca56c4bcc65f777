//! Who leads which round: every even one, or under Shoal every one.
//!
//! Each validator owns a run of tickets as long as its weight, and the leader rounds step through
//! all tickets before any repeats. There is no common coin: the schedule is public.
//!
//! Under Shoal only validators with a recently committed vertex are in the *rotation*, and they share
//! the turns of the others by stake. It follows from the committed vertices above the
//! garbage-collection round, so whatever restores those restores it too.

use mrv_config::{Consensus, Round, Stakes, ValidatorIndex};
use mrv_types::{Slot, ValidatorSet};
use num_integer::gcd;

use crate::Dag;

/// 2^64 over the golden ratio.
const GOLDEN_FRACTION: u64 = 0x9E37_79B9_7F4A_7C15;
/// One committed vertex in this many rounds, or in `gc_depth` if that is less, keeps a validator in
/// the rotation. More of them earn nothing, so being well connected is not rewarded.
const RECENT_ROUNDS: Round = 10;

#[derive(Clone, Debug)]
pub(crate) struct Leaders {
    stakes: Stakes,
    is_shoal: bool,
    rotation: ValidatorSet,
    /// Where each validator's tickets end.
    ticket_ends: Vec<u64>,
    tickets: u64,
    stride: u64,
}

impl Leaders {
    pub(crate) fn new(stakes: &Stakes, consensus: Consensus) -> Self {
        let unit = stakes.as_slice().iter().copied().fold(0, gcd);
        let mut tickets = 0;
        let ticket_ends = stakes.as_slice().iter().map(|stake| {
            tickets += stake / unit;
            tickets
        });
        let ticket_ends: Vec<_> = ticket_ends.collect();
        // With unequal stakes a stride of 1 would let one validator lead, or stall, for a whole run.
        let mut stride = 1;
        if tickets > stakes.len() as u64 {
            stride = fraction_of(tickets, GOLDEN_FRACTION);
            while gcd(stride, tickets) != 1 {
                stride += 1;
            }
        }
        Self {
            stakes: stakes.clone(),
            is_shoal: consensus == Consensus::Shoal,
            rotation: ValidatorSet::all(stakes.len()),
            ticket_ends,
            tickets,
            stride,
        }
    }

    /// The rounds from one leader to the next.
    pub(crate) fn interval(&self) -> Round {
        if self.is_shoal { 1 } else { 2 }
    }

    /// Whether no commit ever changes them.
    pub(crate) fn is_fixed(&self) -> bool {
        !self.is_shoal
    }

    pub(crate) fn rotation(&self) -> ValidatorSet {
        self.rotation
    }

    /// The leader of `round`, or of the round before if it has none.
    pub(crate) fn slot(&self, round: Round) -> Slot {
        // Counting leader rounds, not rounds, lets every member of an even committee lead.
        let turn = round / self.interval();
        let ticket = (u128::from(turn) * u128::from(self.stride) % u128::from(self.tickets)) as u64;
        let owner = self.ticket_ends.partition_point(|&end| end <= ticket) as ValidatorIndex;
        Slot {
            round: turn * self.interval(),
            creator: if self.rotation.contains(owner) {
                owner
            } else {
                self.substitute(turn).unwrap_or(owner)
            },
        }
    }

    /// For a DAG whose last commit was of `frontier`, and whose garbage is collected.
    pub(crate) fn on_commit(&mut self, dag: &Dag, frontier: Round) {
        // From round 2 on, the leader's own parents keep a quorum in the rotation. Until a whole
        // span has passed, a validator may only be slow to start.
        if self.is_shoal && frontier >= RECENT_ROUNDS {
            self.rotation = dag.committed_creators_above(frontier - RECENT_ROUNDS);
        }
    }

    /// Only an absent validator's turns move, so proposers that are a commit apart mostly wait for
    /// the same leader. Multiples of the golden ratio spread evenly, whichever turns those are.
    fn substitute(&self, turn: u64) -> Option<ValidatorIndex> {
        let total = self.rotation.stake(&self.stakes);
        let (point, mut end) = (fraction_of(total, turn.wrapping_mul(GOLDEN_FRACTION)), 0);
        self.rotation.iter().find(|&validator| {
            end += self.stakes.of(validator);
            point < end
        })
    }
}

/// `whole` times `fraction` over 2^64.
fn fraction_of(whole: u64, fraction: u64) -> u64 {
    ((u128::from(whole) * u128::from(fraction)) >> 64) as u64
}
