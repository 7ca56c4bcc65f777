//! Turns what a primary reports into its status, its metrics and its log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use mrv_config::Round;
use mrv_executor::PairCounts;
use mrv_network::Links;
use mrv_primary::{Event, ResumePoint, Status};
use mrv_types::{BatchId, BatchRef, Block, Commit, Header, Instant, ToPrimary};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tokio::sync::watch;

use super::health::Vitals;
use super::histories;
use crate::Config;
use crate::runtime::metrics::{counter, on_demand, seconds};
use crate::runtime::narwhal_log;

const OUTCOMES: [&str; 6] = [
    "causal",
    "edge",
    "enforced",
    "truncated",
    "conflict",
    "no_signal",
];
/// Times of headers and batches that never reach their next stage are forgotten beyond this many.
const MAX_TIMED: usize = 4096;

/// MRV's pairs by outcome, in the slices sealed since the start.
#[derive(Clone, Default)]
pub(crate) struct Pairs([Counter; OUTCOMES.len()]);

impl Pairs {
    pub(crate) fn by_outcome(&self) -> impl Iterator<Item = (&'static str, u64)> {
        OUTCOMES.into_iter().zip(self.0.iter().map(Counter::get))
    }

    fn add(&self, pairs: &PairCounts) {
        let counts = [
            pairs.causal,
            pairs.edge,
            pairs.enforced,
            pairs.truncated,
            pairs.conflict,
            pairs.no_signal,
        ];
        for (total, count) in self.0.iter().zip(counts) {
            total.inc_by(count);
        }
    }
}

pub(super) struct Observer {
    pub status: watch::Sender<Status>,
    pub resume_point: watch::Sender<ResumePoint>,
    pub is_outvoted: watch::Sender<bool>,
    pub has_unknown_vote: watch::Sender<bool>,
    pub vitals: watch::Sender<Vitals>,
    pub pairs: Pairs,
    config: Arc<Config>,
    ready_at: BTreeMap<BatchId, Instant>,
    proposed_at: BTreeMap<Round, Instant>,
    /// When each slice that is not wholly output was committed.
    committed_at: VecDeque<(u64, Instant)>,
    /// When each block that waits for its blind batches got its place.
    placed_at: BTreeMap<u64, Instant>,
    header_wait: Histogram,
    certification: Histogram,
    commit: Histogram,
    ordering_wait: Histogram,
    ordering_wait_commits: Histogram,
    opening_wait: Histogram,
    void_batches: Counter,
    skipped_blocks: Counter,
    equivocations: Counter,
}

impl Observer {
    pub(super) fn new(config: Arc<Config>, status: Status, registry: &mut Registry) -> Self {
        let ordering_wait_commits = Histogram::new([0.0, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0]);
        registry.register(
            "ordering_wait_commits",
            "Commits between a block's own and its output",
            ordering_wait_commits.clone(),
        );
        Self {
            resume_point: watch::Sender::new(status.readable),
            is_outvoted: watch::Sender::new(status.is_outvoted),
            has_unknown_vote: watch::Sender::new(status.has_unknown_vote),
            vitals: watch::Sender::default(),
            status: watch::Sender::new(status),
            pairs: Pairs::default(),
            config,
            ready_at: BTreeMap::new(),
            proposed_at: BTreeMap::new(),
            committed_at: VecDeque::new(),
            placed_at: BTreeMap::new(),
            header_wait: seconds(
                registry,
                "header_wait_seconds",
                "From a batch's quorum to its first header",
            ),
            certification: seconds(
                registry,
                "certification_seconds",
                "From our header to its certificate",
            ),
            commit: seconds(registry, "commit_seconds", "From our header to its commit"),
            ordering_wait: seconds(
                registry,
                "ordering_wait_seconds",
                "From a block's commit to its output",
            ),
            ordering_wait_commits,
            opening_wait: seconds(
                registry,
                "opening_wait_seconds",
                "From a block's final place until its blind batches are open or void",
            ),
            void_batches: counter(
                registry,
                "void_batches",
                "Blind batches in the output that were void",
            ),
            skipped_blocks: counter(
                registry,
                "skipped_blocks",
                "Blocks that peers pruned before they came out here",
            ),
            equivocations: counter(
                registry,
                "equivocations",
                "Second headers offered for a slot in which we had voted",
            ),
        }
    }

    pub(super) fn register_status(
        &self,
        registry: &mut Registry,
        [peers, control, data]: [Links; 3],
    ) {
        let (status, pairs) = (self.status.subscribe(), self.pairs.clone());
        let makes_checkpoints = self.config.settings.makes_checkpoints();
        on_demand(registry, move |page| {
            let status = status.borrow().clone();
            page.gauge("round", "The highest round in the DAG", status.round)?;
            page.gauge(
                "frontier",
                "The round of the last committed leader",
                status.frontier,
            )?;
            page.gauge(
                "oldest_round",
                "The lowest round kept",
                status.resume_point.horizon.round,
            )?;
            page.gauge(
                "behind",
                "Whether it is catching up",
                status.is_behind.into(),
            )?;
            page.gauge(
                "stranded",
                "Whether its peers have pruned what it needs",
                status.is_stranded.into(),
            )?;
            page.gauge(
                "dissenters",
                "Peers that hold another history",
                status.dissenters.len() as u64,
            )?;
            page.gauge(
                "outvoted",
                "Whether those have stopped its output",
                status.is_outvoted.into(),
            )?;
            page.gauge(
                "unknown_vote",
                "Whether its key has signed what its store does not know",
                status.has_unknown_vote.into(),
            )?;
            if makes_checkpoints {
                page.gauge(
                    "checkpoint_blocks",
                    "The blocks that the newest checkpoint covers",
                    (status.checkpoint.as_ref()).map_or(0, |newest| newest.statement.blocks),
                )?;
            }
            page.counter("commits", "Leaders committed", status.resume_point.commits)?;
            page.counter("blocks", "Blocks output", status.readable.blocks)?;
            page.family(
                "pairs",
                "MRV's verdicts",
                MetricType::Counter,
                "outcome",
                pairs.by_outcome(),
            )?;
            page.queues(&status.queues)?;
            page.links(&peers, [&control, &data])
        });
    }

    /// Call it once the turn's writes can be read.
    pub(super) fn publish(&self, status: Status) {
        let (resume_point, is_outvoted) = (status.readable, status.is_outvoted);
        if resume_point.blocks > self.resume_point.borrow().blocks {
            self.vitals.send_modify(Vitals::on_output);
        }
        let has_unknown_vote = status.has_unknown_vote;
        self.status.send_replace(status);
        publish_change(&self.resume_point, resume_point);
        publish_change(&self.is_outvoted, is_outvoted);
        publish_change(&self.has_unknown_vote, has_unknown_vote);
    }

    pub(super) fn on_worker(&mut self, message: &ToPrimary, now: Instant) {
        match message {
            ToPrimary::Ready(batch) => remember(&mut self.ready_at, batch.id, now),
            ToPrimary::DiskLow => self.on_disk_low(),
            _ => {}
        }
    }

    pub(super) fn on_disk_low(&self) {
        self.vitals.send_modify(Vitals::on_disk_low);
    }

    pub(super) fn on_event(&mut self, event: Event, now: Instant) {
        if self.config.narwhal_log {
            narwhal_log::primary_event(&event, &self.config);
        }
        match event {
            Event::Proposed(header) => {
                remember(&mut self.proposed_at, header.round(), now);
                for batch in header.own_batches() {
                    observe(&self.header_wait, self.ready_at.remove(&batch.id), now);
                }
            }
            Event::Certified(header) => observe(
                &self.certification,
                self.proposed_at.get(&header.round()).copied(),
                now,
            ),
            Event::Committed { commit, headers } => self.on_commit(&commit, &headers, now),
            Event::Output(block) => self.on_output(&block, now),
            Event::Opened { block, void } => self.on_opened(&block, &void, now),
            Event::Skipped(blocks) => {
                self.skipped_blocks.inc_by(blocks.end - blocks.start);
                tracing::error!(
                    "Skipped blocks {} to {}: the peers pruned them before their blind batches were opened \
                     here. Readers go on from block {}, and all before it is pruned (see docs/blind.md)",
                    blocks.start,
                    blocks.end - 1,
                    blocks.end
                );
            }
            Event::Sealed(slice) => self.pairs.add(&slice.pairs),
            Event::Stranded {
                our_round,
                oldest_round,
            } => {
                let remedy = match self.config.settings.makes_checkpoints() {
                    true => "It asks them for the state at a checkpoint",
                    false => "Stop it, and run `mrv-node adopt` with a copy of a peer's store",
                };
                tracing::warn!(
                    "Cannot catch up: this validator is at round {our_round}, and its peers have pruned the rounds below \
                     {oldest_round}. {remedy} (see docs/operations.md)"
                )
            }
            Event::Rejoined(blocks) => {
                self.skipped_blocks.inc_by(blocks.end - blocks.start);
                (self.committed_at, self.placed_at) = Default::default();
                tracing::warn!(
                    "Rejoined at a checkpoint. Its output had reached block {}, and goes on from block {}. Readers must \
                     get earlier blocks elsewhere",
                    blocks.start,
                    blocks.end
                );
            }
            Event::SilentThrough(round) => tracing::warn!(
                "Lost store: this validator neither votes nor proposes through round {round}. That is on disk now, so \
                 leave --lost-store out of later starts"
            ),
            Event::Stated(_) => {}
            Event::Diverged(divergence) => histories::log_divergence(&divergence),
            Event::TwoHistories {
                conflict,
                is_outvoted,
            } => histories::log_conflict(&conflict, is_outvoted),
            Event::UnknownVote(slot) => histories::log_unknown_vote(slot),
            Event::Equivocation(slot) => {
                // A faulty validator must not be able to flood the log.
                if (self.equivocations.inc() + 1).is_power_of_two() {
                    tracing::warn!(
                        "Validator {} offered a second header for round {}",
                        slot.creator,
                        slot.round
                    );
                }
            }
        }
    }

    fn on_commit(&mut self, commit: &Commit, headers: &[Header], now: Instant) {
        tracing::debug!(
            "Commit {}: {} blocks under the leader of round {}",
            commit.index,
            headers.len(),
            commit.leader.round
        );
        self.committed_at.push_back((commit.index, now));
        for header in headers
            .iter()
            .filter(|header| header.author() == self.config.me)
        {
            observe(&self.commit, self.proposed_at.remove(&header.round()), now);
        }
    }

    fn on_opened(&mut self, block: &Block, void: &[BatchRef], now: Instant) {
        observe(&self.opening_wait, self.placed_at.remove(&block.index), now);
        for batch in void {
            if (self.void_batches.inc() + 1).is_power_of_two() {
                tracing::warn!(
                    "Validator {} made a void batch, in block {}",
                    batch.id.author,
                    block.index
                );
            }
        }
    }

    fn on_output(&mut self, block: &Block, now: Instant) {
        if self.config.settings.blind_batches && !block.batches.is_empty() {
            remember(&mut self.placed_at, block.index, now);
        }
        while self
            .committed_at
            .pop_front_if(|&mut (slice, _)| slice < block.slice)
            .is_some()
        {}
        if let Some(&(_, at)) = self
            .committed_at
            .front()
            .filter(|&&(slice, _)| slice == block.slice)
        {
            observe(&self.ordering_wait, Some(at), now);
            self.ordering_wait_commits
                .observe((self.committed_at.len() - 1) as f64);
        }
    }
}

/// Wakes those who wait only if the value is new.
fn publish_change<T: Copy + PartialEq>(sender: &watch::Sender<T>, value: T) {
    sender.send_if_modified(|last| std::mem::replace(last, value) != value);
}

fn remember<K: Ord>(times: &mut BTreeMap<K, Instant>, key: K, now: Instant) {
    times.entry(key).or_insert(now);
    if times.len() > MAX_TIMED {
        times.pop_first();
    }
}

fn observe(histogram: &Histogram, since: Option<Instant>, now: Instant) {
    if let Some(since) = since {
        histogram.observe((now - since).as_secs_f64());
    }
}
