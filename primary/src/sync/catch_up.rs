//! Fetches whole rounds, oldest first, when the DAG is far behind or has stopped growing.
//!
//! One request is open at a time, and each goes to the next peer. So memory is bounded, the load is
//! spread, and a peer that lies or stays silent costs one timeout.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_consensus::{Committer, Dag};
use mrv_types::{Instant, MAX_FETCH_ROUNDS, PrimaryMessage, RoundSlots, ValidatorSet};

use crate::context::Context;
use crate::sync::CertificateWaiter;
use crate::{Effects, Event};

/// Smaller gaps close through the [`ParentFetcher`](super::ParentFetcher).
pub(crate) const NEAR_ROUNDS: Round = 3;
const SLOTS_PER_REQUEST: usize = 1024;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// After an answer that brought nothing, so that unhelpful peers are not asked in a tight loop.
const FRUITLESS_PAUSE: Duration = Duration::from_millis(100);
const STRANDED_REPORT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct CatchUp {
    /// The highest round of any certificate seen.
    certified_round: Round,
    our_round: Round,
    /// When the DAG will have been still for too long.
    stalls_at: Instant,
    is_stalled: bool,
    last_asked: ValidatorIndex,
    /// Our round when the open request went out.
    open_request: Option<Round>,
    next_request_at: Instant,
    /// The peers that have pruned a round without which the DAG cannot grow, with the oldest they keep.
    pruned: BTreeMap<ValidatorIndex, Round>,
    /// The peers that we have asked in vain since the DAG last grew.
    tried: ValidatorSet,
    next_report_at: Instant,
}

impl CatchUp {
    pub(crate) fn new(dag: &Dag, context: &Context, now: Instant) -> Self {
        let our_round = dag.highest_round();
        Self {
            our_round,
            last_asked: context.me,
            stalls_at: now + stall_delay(context),
            ..Self::default()
        }
    }

    /// The peer that gave us a checkpoint's state keeps the rounds that follow, so it is asked first.
    pub(crate) fn on_rejoined(
        &mut self,
        peer: ValidatorIndex,
        dag: &Dag,
        context: &Context,
        now: Instant,
    ) {
        let validators = context.membership.stakes.len() as ValidatorIndex;
        *self = Self {
            certified_round: self.certified_round,
            last_asked: (peer + validators - 1) % validators,
            // The rounds to fetch can be too few for us to count as behind.
            stalls_at: now,
            ..Self::new(dag, context, now)
        };
    }

    pub(crate) fn on_certificate(&mut self, round: Round) {
        self.certified_round = self.certified_round.max(round);
    }

    pub(crate) fn is_behind(&self, dag: &Dag) -> bool {
        self.certified_round > dag.highest_round() + NEAR_ROUNDS
    }

    /// Peers may keep different numbers of rounds, and one that has ours is enough. So each is tried,
    /// and its answer has time to arrive.
    pub(crate) fn is_stranded(&self, context: &Context) -> bool {
        let pruned: ValidatorSet = self.pruned.keys().copied().collect();
        self.is_stalled
            && context.membership.is_validity(pruned)
            && (context.connected - pruned - self.tried).is_empty()
    }

    pub(crate) fn deadline(&self, dag: &Dag) -> Instant {
        if self.is_behind(dag) {
            self.next_request_at.min(self.stalls_at)
        } else {
            self.stalls_at
        }
    }

    pub(crate) fn on_answer(
        &mut self,
        peer: ValidatorIndex,
        oldest_round: Round,
        dag: &Dag,
        certificate_waiter: &CertificateWaiter,
        now: Instant,
    ) {
        if let Some(asked_at_round) = self.open_request.take_if(|_| peer == self.last_asked) {
            self.next_request_at = if dag.highest_round() > asked_at_round {
                now
            } else {
                self.tried.insert(peer);
                now + FRUITLESS_PAUSE
            };
        }
        if oldest_round > certificate_waiter.needed_round(dag) {
            self.pruned.insert(peer, oldest_round);
        }
    }

    /// Returns whether the DAG has stalled, in which case the caller repeats its own messages too.
    pub(crate) fn request_due(
        &mut self,
        committer: &Committer,
        certificate_waiter: &CertificateWaiter,
        context: &Context,
        now: Instant,
        out: &mut Effects,
    ) -> bool {
        let dag = committer.dag();
        let has_grown = dag.highest_round() > self.our_round;
        if has_grown {
            self.our_round = dag.highest_round();
            (self.pruned, self.tried) = Default::default();
        }
        let has_stalled = !has_grown && now >= self.stalls_at;
        if has_grown || has_stalled {
            (self.stalls_at, self.is_stalled) = (now + stall_delay(context), has_stalled);
        }
        if (has_stalled || self.is_behind(dag)) && now >= self.next_request_at {
            self.next_request_at = now + ANSWER_TIMEOUT;
            if self.open_request == Some(self.our_round) {
                self.tried.insert(self.last_asked);
            }
            if let Some(peer) = context.connected.rotation(self.last_asked).next() {
                (self.last_asked, self.open_request) = (peer, Some(self.our_round));
                out.send(
                    peer,
                    PrimaryMessage::Fetch(next_rounds(
                        committer,
                        has_stalled,
                        certificate_waiter,
                        context,
                    )),
                );
            }
        }
        self.report_if_stranded(context, now, out);
        has_stalled
    }

    fn report_if_stranded(&mut self, context: &Context, now: Instant, out: &mut Effects) {
        if let Some(&oldest_round) = self.pruned.values().min()
            && now >= self.next_report_at
            && self.is_stranded(context)
        {
            self.next_report_at = now + STRANDED_REPORT_INTERVAL;
            out.report(Event::Stranded {
                our_round: self.our_round,
                oldest_round,
            });
        }
    }

    pub(crate) fn on_connected(&mut self, now: Instant) {
        if self.open_request.is_none() {
            self.next_request_at = self.next_request_at.min(now + FRUITLESS_PAUSE);
        }
    }
}

fn stall_delay(context: &Context) -> Duration {
    Duration::from_millis(1000 + context.settings.max_header_delay)
}

fn next_rounds(
    committer: &Committer,
    has_stalled: bool,
    certificate_waiter: &CertificateWaiter,
    context: &Context,
) -> Vec<RoundSlots> {
    let dag = committer.dag();
    let everyone = context.membership.everyone();
    let span = (SLOTS_PER_REQUEST / everyone.len()).clamp(8, MAX_FETCH_ROUNDS);
    let first = dag
        .highest_round()
        .saturating_sub(1)
        .max(dag.gc_round() + 1);
    let lacking = |round| RoundSlots {
        round,
        creators: everyone - dag.creators(round) - certificate_waiter.creators(round),
    };
    // A header may wait for room in its author's reserve, from a commit that the author has made and
    // we have not. The certificates that it took for that may be in no header's history.
    let uncommitted = (committer.last_leader_round() + 1..first).rev();
    let earlier = uncommitted.take(if has_stalled { span / 2 } else { 0 });
    let first = earlier.last().unwrap_or(first);
    (first..)
        .take(span)
        .map(lacking)
        .filter(|slots| !slots.creators.is_empty())
        .collect()
}
