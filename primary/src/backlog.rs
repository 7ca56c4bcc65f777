//! Our own batches, from `Ready` until a commit holds them.
//!
//! A batch is proposed again as soon as its header looks lost. The output drops repeats, so a wrong
//! guess costs a few bytes. The workers' sequence window bounds all that is here.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use mrv_config::{Round, ValidatorIndex};
use mrv_consensus::Dag;
use mrv_types::{BatchId, BatchRef, Commit, Header, ValidatorSet};

/// A header that a leader this many rounds above it leaves out is taken as lost.
const COMMIT_PATIENCE_ROUNDS: Round = 4;
/// The same for batches handed to another validator, counted from the hand-over.
const GRANT_PATIENCE_ROUNDS: Round = 8;
/// After this many lost headers in a row, batches are handed over.
const MISSES_BEFORE_HAND_OVER: u32 = 3;

#[derive(Default)]
pub(crate) struct Backlog {
    /// Every batch that is not committed. The lists below may still name committed ones.
    live: BTreeSet<BatchId>,
    waiting: VecDeque<BatchRef>,
    /// Our headers whose fate is open, empty ones too.
    proposed: BTreeMap<Round, Vec<BatchRef>>,
    granted: BTreeMap<Round, Vec<BatchRef>>,
    misses: u32,
}

impl Backlog {
    pub fn add(&mut self, batch: BatchRef) {
        if self.live.insert(batch.id) {
            self.waiting.push_back(batch);
        }
    }

    pub fn size(&self) -> usize {
        self.live.len()
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn keeps_missing(&self) -> bool {
        self.misses >= MISSES_BEFORE_HAND_OVER
    }

    /// Takes the oldest waiting batches. The caller then records where they went.
    pub fn take(&mut self, most: usize) -> Vec<BatchRef> {
        let live = std::iter::from_fn(|| self.waiting.pop_front())
            .filter(|batch| self.live.contains(&batch.id));
        live.take(most).collect()
    }

    pub fn on_proposed(&mut self, header: &Header) {
        self.proposed
            .insert(header.round(), header.own_batches().to_vec());
    }

    pub fn on_granted(&mut self, round: Round, batches: Vec<BatchRef>) {
        self.granted.entry(round).or_default().extend(batches);
    }

    /// Gives up on our headers that a header with these parents in `round` would not reach.
    pub fn before_proposing(
        &mut self,
        me: ValidatorIndex,
        round: Round,
        parents: ValidatorSet,
        dag: &Dag,
    ) {
        let oldest = self
            .proposed
            .keys()
            .next()
            .map_or(round + 1, |&oldest| oldest.max(dag.gc_round()));
        let mut reached = parents;
        for round in (oldest..=round).rev() {
            if !reached.contains(me)
                && let Some(batches) = self.proposed.remove(&round)
            {
                self.misses = self.misses.saturating_add(1);
                self.retry(batches);
            }
            reached = dag.parents_of(round, reached);
        }
    }

    pub fn on_commit(&mut self, me: ValidatorIndex, commit: &Commit, headers: &[Header]) {
        for header in headers {
            for batch in header.batches().filter(|batch| batch.id.author == me) {
                self.live.remove(&batch.id);
            }
            if header.author() == me {
                self.proposed.remove(&header.round());
                self.misses = 0;
            }
        }
        let overdue = |lists: &mut BTreeMap<Round, Vec<BatchRef>>, patience: Round| {
            let recent = lists.split_off(&(commit.leader.round + 1).saturating_sub(patience));
            std::mem::replace(lists, recent).into_values().rev()
        };
        for batches in overdue(&mut self.proposed, COMMIT_PATIENCE_ROUNDS) {
            self.misses = self.misses.saturating_add(1);
            self.retry(batches);
        }
        for batches in overdue(&mut self.granted, GRANT_PATIENCE_ROUNDS) {
            self.retry(batches);
        }
    }

    fn retry(&mut self, batches: Vec<BatchRef>) {
        for batch in batches
            .into_iter()
            .rev()
            .filter(|batch| self.live.contains(&batch.id))
        {
            self.waiting.push_front(batch);
        }
    }
}
