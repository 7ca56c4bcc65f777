//! One slice's evidence: stopping times and frozen verdicts (steps 1 to 3 of the rule).
//!
//! A pair is judged in the commit that gives its second member a stopping time, so no per-pair
//! state is kept but the edges themselves.

use serde::{Deserialize, Serialize};

use crate::ancestry::Ancestry;
use crate::bits::{Bits, ones};
use crate::dag::Dag;
use crate::explain::{Record, Verdict};
use crate::ledger::Checked;
use crate::params::Params;
use crate::visibility::{Counts, Viewers, leads};
use crate::{Rule, VertexId};

/// A slice's pairs by outcome. Each pair is in one count, except that `edge` includes `enforced`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PairCounts {
    /// One member is an ancestor of the other.
    pub causal: u64,
    /// Exactly one member leads.
    pub edge: u64,
    /// Edges that lie on no cycle, and so hold in the order.
    pub enforced: u64,
    /// A member is immature.
    pub truncated: u64,
    /// Each member leads in some round.
    pub conflict: u64,
    /// Neither member leads.
    pub no_signal: u64,
}

impl PairCounts {
    /// The pairs that ancestry does not order.
    pub fn incomparable(&self) -> u64 {
        self.edge + self.truncated + self.conflict + self.no_signal
    }
}

impl std::ops::AddAssign for PairCounts {
    fn add_assign(&mut self, other: Self) {
        self.causal += other.causal;
        self.edge += other.edge;
        self.enforced += other.enforced;
        self.truncated += other.truncated;
        self.conflict += other.conflict;
        self.no_signal += other.no_signal;
    }
}

/// What the rule reads: the parameters and the present prefix.
#[derive(Clone, Copy)]
pub(crate) struct Prefix<'a> {
    pub params: &'a Params,
    pub dag: &'a Dag,
    pub frontier: u64,
    /// The index of the latest commit.
    pub commit: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Slice {
    pub index: u64,
    /// In key order. A member's number is its place here.
    pub members: Vec<VertexId>,
    pub ancestry: Ancestry,
    /// The stopping times, which mean something for the `stopped` members only.
    pub stopping_times: Vec<u64>,
    pub stopped: Bits,
    pub mature: Bits,
    /// For each member, those with an evidence edge to it.
    pub led_by: Vec<Vec<u32>>,
    pub pairs: PairCounts,
    pub record: Option<Record>,
    waiting: Vec<(usize, Viewers)>,
}

impl Slice {
    pub fn new(commit: &[Checked], prefix: Prefix<'_>, explain: bool) -> Self {
        let members: Vec<VertexId> = commit.iter().map(|vertex| vertex.id).collect();
        let ancestry = Ancestry::new(commit, prefix.dag, prefix.params);
        let size = members.len();
        Self {
            index: prefix.commit,
            stopping_times: vec![0; size],
            stopped: Bits::empty(size),
            mature: Bits::empty(size),
            led_by: vec![Vec::new(); size],
            pairs: PairCounts {
                causal: ancestry.causal_pairs(),
                ..PairCounts::default()
            },
            record: explain.then(Record::default),
            waiting: members
                .iter()
                .map(|&id| Viewers::own_round(id, prefix.params))
                .enumerate()
                .collect(),
            ancestry,
            members,
        }
    }

    pub fn lowest_round(&self) -> u64 {
        self.members[0].round
    }

    pub fn highest_round(&self) -> u64 {
        self.members[self.members.len() - 1].round
    }

    pub fn is_sealed(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Takes the decisions due after a commit whose lowest round is `changed_from`.
    pub fn advance(&mut self, prefix: Prefix<'_>, changed_from: u64) {
        let params = prefix.params;
        if params.rule == Rule::FixedWindow
            && !params.window_has_passed(self.highest_round(), prefix.frontier)
        {
            return;
        }
        let fresh = self.stop_members(prefix, changed_from);
        if !fresh.is_empty() {
            self.freeze_verdicts(&fresh, prefix);
        }
    }

    /// Step 1. Returns the members that have just got their stopping time.
    fn stop_members(&mut self, prefix: Prefix<'_>, changed_from: u64) -> Bits {
        let Prefix {
            params,
            dag,
            frontier,
            ..
        } = prefix;
        let mut fresh = Bits::empty(self.members.len());
        self.waiting.retain_mut(|(member, bookmark)| {
            let vertex = self.members[*member];
            self.stopping_times[*member] =
                match bookmark.find_maturity(vertex, changed_from, dag, params) {
                    Some(round) => {
                        self.mature.insert(*member);
                        round
                    }
                    None if params.window_has_passed(vertex.round, frontier) => {
                        params.window_end(vertex.round)
                    }
                    None => return true,
                };
            fresh.insert(*member);
            if let Some(record) = &mut self.record {
                record.stop(
                    vertex,
                    self.stopping_times[*member],
                    self.mature.contains(*member),
                    prefix,
                );
            }
            false
        });
        self.stopped.add(&fresh);
        fresh
    }

    /// Step 2, for the pairs that the `fresh` members complete.
    fn freeze_verdicts(&mut self, fresh: &Bits, prefix: Prefix<'_>) {
        let Prefix { params, dag, .. } = prefix;
        let mut counts: Vec<Counts> = self
            .members
            .iter()
            .map(|&id| Counts::new(id, params))
            .collect();
        for a in self.stopped.iter() {
            let partners = if fresh.contains(a) {
                &self.stopped
            } else {
                fresh
            };
            let mature = if self.mature.contains(a) { u64::MAX } else { 0 };
            for (position, incomparable) in self.ancestry.row(a) {
                let due = incomparable & partners.words()[position];
                let comparable = due & mature & self.mature.words()[position];
                self.pairs.truncated += u64::from((due & !comparable).count_ones());
                if let Some(record) = &mut self.record {
                    for b in ones(position, due & !comparable) {
                        record.freeze(
                            [self.members[a], self.members[b]],
                            Verdict::Truncated,
                            [&[], &[]],
                            prefix,
                        );
                    }
                }
                for b in ones(position, comparable) {
                    let after = self.members[b].round;
                    let last = match params.rule {
                        Rule::StoppingTime => self.stopping_times[a].max(self.stopping_times[b]),
                        Rule::FixedWindow => params.window_end(after),
                    };
                    counts[a].extend_to(last, dag, params);
                    counts[b].extend_to(last, dag, params);
                    let (of_a, of_b) = (
                        counts[a].between(after, last),
                        counts[b].between(after, last),
                    );
                    let (a_leads, b_leads) = (leads(of_a, of_b, params), leads(of_b, of_a, params));
                    let (first, second) = if b_leads && !a_leads { (b, a) } else { (a, b) };
                    let (verdict, tally) = match (a_leads, b_leads) {
                        (false, false) => (Verdict::NoSignal, &mut self.pairs.no_signal),
                        (true, true) => (Verdict::Conflict, &mut self.pairs.conflict),
                        _ => {
                            self.led_by[second].push(first as u32);
                            (Verdict::Edge, &mut self.pairs.edge)
                        }
                    };
                    *tally += 1;
                    if let Some(record) = &mut self.record {
                        let pair = [first, second];
                        let compared = pair.map(|member| counts[member].between(after, last));
                        record.freeze(
                            pair.map(|member| self.members[member]),
                            verdict,
                            compared,
                            prefix,
                        );
                    }
                }
            }
        }
    }
}
