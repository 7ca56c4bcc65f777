//! Who leads each even round.
//!
//! Each validator owns a run of tickets as long as its weight, and the leader rounds step through
//! all tickets before any repeats. There is no common coin: the schedule is public.

use mrv_config::{Round, Stakes, ValidatorIndex};
use mrv_types::Slot;
use num_integer::gcd;

/// 2^64 over the golden ratio.
const GOLDEN_FRACTION: u128 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone, Debug)]
pub struct Leaders {
    /// Where each validator's tickets end.
    ticket_ends: Vec<u64>,
    tickets: u64,
    stride: u64,
}

impl Leaders {
    pub fn new(stakes: &Stakes) -> Self {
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
            stride = ((u128::from(tickets) * GOLDEN_FRACTION) >> 64) as u64;
            while gcd(stride, tickets) != 1 {
                stride += 1;
            }
        }
        Self {
            ticket_ends,
            tickets,
            stride,
        }
    }

    /// The leader's slot in an even round.
    pub fn slot(&self, round: Round) -> Slot {
        // Counting leader rounds, not rounds, lets every member of an even committee lead.
        let ticket =
            (u128::from(round / 2) * u128::from(self.stride) % u128::from(self.tickets)) as u64;
        let creator = self.ticket_ends.partition_point(|&end| end <= ticket) as ValidatorIndex;
        Slot { round, creator }
    }
}
