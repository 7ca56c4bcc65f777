//! A token bucket, which bounds the work that one peer can ask for.

use crate::Instant;

/// Refills at a fixed rate and holds one second's worth.
#[derive(Clone, Debug)]
pub struct Budget {
    per_second: u64,
    /// The time at which everything spent so far has been earned back.
    repaid_at: Instant,
}

impl Budget {
    const SECOND_US: u64 = 1_000_000;

    pub fn per_second(per_second: u64) -> Self {
        Self {
            per_second: per_second.max(1),
            repaid_at: Instant::default(),
        }
    }

    pub fn is_spent(&self, now: Instant) -> bool {
        self.repaid_at.0 >= now.0.saturating_add(Self::SECOND_US)
    }

    /// Spends `cost` unless the bucket is empty. One purchase may overdraw it, so that no cost is
    /// too large for ever.
    pub fn try_spend(&mut self, cost: u64, now: Instant) -> bool {
        if self.is_spent(now) {
            return false;
        }
        let cost_us = cost
            .saturating_mul(Self::SECOND_US)
            .div_ceil(self.per_second);
        self.repaid_at = Instant(self.repaid_at.max(now).0.saturating_add(cost_us));
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_one_seconds_worth_and_refills_at_the_rate() {
        let mut budget = Budget::per_second(100);
        let mut spend_all = |now| (0..1_000).filter(|_| budget.try_spend(1, now)).count();
        assert_eq!(spend_all(Instant(0)), 100);
        assert_eq!(spend_all(Instant(500_000)), 50);
        assert_eq!(spend_all(Instant(60_000_000)), 100);
    }
}
