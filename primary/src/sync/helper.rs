//! Answers peers' requests for certificates, within a budget for each peer.

use mrv_config::{Round, ValidatorIndex};
use mrv_consensus::Dag;
use mrv_types::{Budget, Instant, PrimaryMessage, RoundSlots, StorageError};

use crate::{Effects, Storage};

/// Shared equally among the peers, so that a third of any committee costs the same.
const SLOTS_PER_SECOND: u64 = 65_536;
const BYTES_PER_SECOND: u64 = 64 << 20;
/// An answer ends early at this size, well within a link's send queue. The peer asks for the rest.
const MAX_ANSWER_BYTES: u64 = 4 << 20;

#[derive(Clone)]
struct Budgets {
    slots: Budget,
    bytes: Budget,
}

pub(crate) struct Helper {
    budgets: Vec<Budgets>,
    /// Admitted in this turn.
    requests: Vec<(ValidatorIndex, Vec<RoundSlots>)>,
}

impl Helper {
    pub(crate) fn new(validators: usize) -> Self {
        let [slots, bytes] = [SLOTS_PER_SECOND, BYTES_PER_SECOND]
            .map(|all| Budget::per_second(all / validators as u64));
        Self {
            budgets: vec![Budgets { slots, bytes }; validators],
            requests: Vec::new(),
        }
    }

    /// A request beyond the peer's budget is dropped.
    pub(crate) fn on_request(
        &mut self,
        peer: ValidatorIndex,
        rounds: Vec<RoundSlots>,
        dag: &Dag,
        now: Instant,
    ) {
        // The store reads a round at a time, whichever of its slots are wanted.
        let cost = |slots: &RoundSlots| match slots.round > dag.gc_round() {
            true => (slots.creators & dag.creators(slots.round)).len().max(1),
            false => self.budgets.len(),
        };
        let cost = rounds.iter().map(cost).sum::<usize>().max(1) as u64;
        if self
            .budgets
            .get_mut(peer as usize)
            .is_some_and(|budgets| budgets.slots.try_spend(cost, now))
        {
            self.requests.push((peer, rounds));
        }
    }

    /// For a certificate that is served in another way. Returns whether the peer's budget allows it.
    pub(crate) fn charge(&mut self, peer: ValidatorIndex, bytes: u64, now: Instant) -> bool {
        let budgets = &mut self.budgets[peer as usize];
        budgets.slots.try_spend(1, now) && budgets.bytes.try_spend(bytes, now)
    }

    pub(crate) fn answer(
        &mut self,
        dag: &Dag,
        storage: &dyn Storage,
        oldest_round: Round,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        for (peer, rounds) in self.requests.drain(..) {
            let (budget, mut bytes) = (&mut self.budgets[peer as usize].bytes, 0);
            for RoundSlots { round, creators } in rounds {
                let held = match round {
                    _ if round < oldest_round
                        || bytes > MAX_ANSWER_BYTES
                        || budget.is_spent(now) =>
                    {
                        continue;
                    }
                    _ if round > dag.gc_round() => dag.round(round).cloned().collect(),
                    _ => storage.certificates(round..=round)?,
                };
                for certificate in held {
                    let (is_wanted, size) = (
                        creators.contains(certificate.header.author()),
                        certificate.approximate_bytes(),
                    );
                    // What the store had to read costs the peer, wanted or not.
                    let is_charged = is_wanted || round <= dag.gc_round();
                    if is_charged
                        && bytes <= MAX_ANSWER_BYTES
                        && budget.try_spend(size, now)
                        && is_wanted
                    {
                        bytes += size;
                        out.send(peer, PrimaryMessage::Certificate(certificate));
                    }
                }
            }
            out.send(peer, PrimaryMessage::FetchEnd { oldest_round });
        }
        Ok(())
    }
}
