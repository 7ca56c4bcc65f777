//! Our own batches, from `Sealed` until a commit holds them.
//!
//! A batch is proposed again as soon as its header looks lost. The output drops repeats, so a wrong
//! guess costs a few bytes. The workers' sequence window bounds all that is here.

use std::collections::{BTreeMap, VecDeque};

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_consensus::{Committer, Dag};
use mrv_types::limits::PROPOSABLE_BYTES;
use mrv_types::{BatchId, BatchRef, Commit, Header, ValidatorSet};

/// A header that a leader this many rounds above it leaves out is taken as lost.
const COMMIT_PATIENCE_ROUNDS: Round = 4;
/// Batches are handed over after this many lost headers in a row, or this many losses of one batch.
const MISSES_BEFORE_HAND_OVER: u32 = 3;
/// And so is one of this age that is in no header, as when we are behind and propose nothing.
const AGE_BEFORE_HAND_OVER_ROUNDS: Round = 8;

struct Own {
    batch: BatchRef,
    /// The committee's round when it became live, and then when it became ready.
    since: Round,
    /// Whether a quorum has it, which a header waits for unless it is proposed early. A request for
    /// vouches need not.
    is_ready: bool,
    /// Whether its worker has said that it is safe from power loss.
    is_flushed: bool,
    losses: u32,
    is_proposed: bool,
    is_handed_over: bool,
}

#[derive(Default)]
struct WorkersShare {
    live_bytes: u64,
    /// Committed, but perhaps not at our peers, whose reserves would then still hold them.
    unbacked_bytes: u64,
    /// By sequence number, each with whether it is ready. Only the oldest [`PROPOSABLE_BYTES`] are
    /// live, so whatever we name, before and after a restart, fits our reserve at every peer.
    held_back: BTreeMap<u64, (BatchRef, bool)>,
}

#[derive(Default)]
pub(crate) struct OwnBatches {
    /// Every batch that may be named and is not committed. The lists below may still name committed ones.
    live: BTreeMap<BatchId, Own>,
    shares: BTreeMap<WorkerId, WorkersShare>,
    waiting: VecDeque<BatchRef>,
    /// Our headers whose fate is open, empty ones too.
    proposed: BTreeMap<Round, Vec<BatchRef>>,
    misses: u32,
    /// The commits, and the backed ones, for which room was last made.
    progress: (u64, u64),
    /// After a restart, until the commits whose headers it lost are backed.
    is_room_unknown: bool,
    /// Whether a batch has become live, while our headers keep missing, since this was last taken.
    has_news: bool,
}

impl OwnBatches {
    /// `round` is the committee's.
    pub(crate) fn add(&mut self, batch: BatchRef, is_ready: bool, round: Round) {
        match self.live.get_mut(&batch.id) {
            Some(own) if is_ready && !own.is_ready => {
                (own.is_ready, own.since) = (true, round);
                self.waiting.extend((!own.is_proposed).then_some(own.batch));
            }
            Some(_) => {}
            None => {
                let share = self.shares.entry(batch.id.worker).or_default();
                let held = share.held_back.entry(batch.id.sequence);
                held.or_insert((batch, false)).1 |= is_ready;
                self.let_in(round);
            }
        }
    }

    pub(crate) fn on_flushed(&mut self, worker: WorkerId) {
        for (id, own) in &mut self.live {
            own.is_flushed |= id.worker == worker;
        }
    }

    /// The bytes that no quorum has acknowledged, and the round since which the oldest of them wait.
    pub(crate) fn unacknowledged(&self) -> (u64, Option<Round>) {
        let lacking = self.live.values().filter(|own| !own.is_ready);
        let bytes = lacking.clone().map(|own| own.batch.frame_bytes()).sum();
        (bytes, lacking.map(|own| own.since).min())
    }

    pub(crate) fn withdraw(&mut self, id: BatchId) {
        self.remove(id);
        self.unlist(|batch| batch.id == id);
    }

    /// Removes the batches that came out in blocks which we never saw, and returns them.
    pub(crate) fn take_all(&mut self, is_output: impl Fn(BatchId) -> bool) -> Vec<BatchRef> {
        let live = self.live.values().map(|own| own.batch);
        let held_back = self
            .shares
            .values()
            .flat_map(|share| share.held_back.values());
        let all = live.chain(held_back.map(|&(batch, _)| batch));
        let output: Vec<_> = all.filter(|batch| is_output(batch.id)).collect();
        output.iter().for_each(|batch| self.remove(batch.id));
        self.unlist(|batch| is_output(batch.id));
        output
    }

    /// A restarted worker may have lost batches, and tells us again of those that it has. Returns
    /// those that we knew.
    pub(crate) fn forget_worker(&mut self, worker: WorkerId) -> Vec<BatchRef> {
        self.unlist(|batch| batch.id.worker == worker);
        let share = self.shares.entry(worker).or_default();
        let held_back = std::mem::take(&mut share.held_back);
        share.live_bytes = 0;
        let live = self.live.extract_if(.., |id, _| id.worker == worker);
        live.map(|(_, own)| own.batch)
            .chain(held_back.into_values().map(|(batch, _)| batch))
            .collect()
    }

    /// Whether a batch has become overdue without a round passing.
    pub(crate) fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    pub(crate) fn size(&self) -> usize {
        self.live.len()
            + self
                .shares
                .values()
                .map(|share| share.held_back.len())
                .sum::<usize>()
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub(crate) fn is_live(&self, id: BatchId) -> bool {
        self.live.contains_key(&id)
    }

    /// Whether all of one worker's batches below `next` are committed or in our open headers. Right
    /// after [`Self::before_proposing`], those are all in the history of the next header.
    pub(crate) fn has_proposed_all_below(&self, next: BatchId) -> bool {
        let held_back = self
            .shares
            .get(&next.worker)
            .and_then(|share| share.held_back.keys().next());
        let mut live = self.live.range(
            BatchId {
                sequence: 0,
                ..next
            }..next,
        );
        held_back.is_none_or(|&oldest| oldest >= next.sequence)
            && live.all(|(_, own)| own.is_proposed)
    }

    /// The batches that our own headers seem unable to get committed, and that no grant holds.
    pub(crate) fn overdue(&self, round: Round) -> Vec<BatchRef> {
        let is_overdue = |own: &&Own| {
            // Our empty headers may commit while the ones with batches keep missing.
            let keeps_missing = self.misses.max(own.losses) >= MISSES_BEFORE_HAND_OVER;
            let is_left_behind = own.is_ready
                && !own.is_proposed
                && round >= own.since + AGE_BEFORE_HAND_OVER_ROUNDS;
            !own.is_handed_over && (keeps_missing || is_left_behind)
        };
        let mut overdue: Vec<_> = self.live.values().filter(is_overdue).collect();
        overdue.sort_by_key(|own| own.since);
        overdue.iter().map(|own| own.batch).collect()
    }

    /// We go on proposing batches that are handed over, since our header may yet be first.
    pub(crate) fn set_handed_over(&mut self, batches: &[BatchRef], is_handed_over: bool) {
        for batch in batches {
            if let Some(own) = self.live.get_mut(&batch.id) {
                own.is_handed_over = is_handed_over;
            }
        }
    }

    /// Takes the oldest waiting batches for our header in `round`, and if it `is_early`, then the
    /// flushed ones that no quorum has yet.
    pub(crate) fn propose(&mut self, round: Round, most: usize, is_early: bool) -> Vec<BatchRef> {
        let live = std::iter::from_fn(|| self.waiting.pop_front()).filter_map(|batch| {
            self.live.get_mut(&batch.id)?.is_proposed = true;
            Some(batch)
        });
        let mut batches: Vec<_> = live.take(most).collect();
        if is_early {
            let is_due = |own: &&mut Own| own.is_flushed && !own.is_ready && !own.is_proposed;
            let room = most - batches.len();
            for own in self.live.values_mut().filter(is_due).take(room) {
                own.is_proposed = true;
                batches.push(own.batch);
            }
        }
        self.proposed.insert(round, batches.clone());
        batches
    }

    /// Gives up on our headers that a header with these parents in `round` would not reach.
    pub(crate) fn before_proposing(
        &mut self,
        me: ValidatorIndex,
        round: Round,
        parents: ValidatorSet,
        dag: &Dag,
    ) {
        self.retry_below(dag.gc_round() + 1);
        let oldest = self
            .proposed
            .keys()
            .next()
            .map_or(round + 1, |&oldest| oldest);
        let mut reached = parents;
        for round in (oldest..=round).rev() {
            if !reached.contains(me)
                && let Some(batches) = self.proposed.remove(&round)
            {
                self.retry(batches);
            }
            reached = dag.parents_of(round, reached);
        }
    }

    /// Call [`Self::make_room`] after a turn's commits.
    pub(crate) fn on_commit(&mut self, me: ValidatorIndex, commit: &Commit, headers: &[Header]) {
        for header in headers {
            for batch in header.batches().filter(|batch| batch.id.author == me) {
                self.remove(batch.id);
            }
            if header.author() == me {
                self.proposed.remove(&header.round());
                self.misses = 0;
            }
        }
        self.retry_below((commit.leader.round + 1).saturating_sub(COMMIT_PATIENCE_ROUNDS));
        // While we are behind and propose nothing, grants may commit what waits here.
        self.waiting
            .retain(|batch| self.live.contains_key(&batch.id));
    }

    /// Lets more batches take the place of the committed ones, but not of those in commits that our
    /// peers may be unable to make. `round` is the committee's.
    pub(crate) fn make_room(&mut self, me: ValidatorIndex, committer: &Committer, round: Round) {
        let progress = (committer.commits(), committer.backed_commits());
        if std::mem::replace(&mut self.progress, progress) == progress {
            return;
        }
        for share in self.shares.values_mut() {
            share.unbacked_bytes = 0;
        }
        let headers = committer.unbacked_headers();
        self.is_room_unknown = headers.is_none();
        let unbacked = headers.into_iter().flatten().flat_map(Header::batches);
        for batch in unbacked.filter(|batch| batch.id.author == me) {
            let share = self.shares.entry(batch.id.worker).or_default();
            share.unbacked_bytes += batch.charge();
        }
        self.let_in(round);
    }

    fn remove(&mut self, id: BatchId) {
        let share = self.shares.entry(id.worker).or_default();
        share.held_back.remove(&id.sequence);
        share.live_bytes -= self.live.remove(&id).map_or(0, |own| own.batch.charge());
    }

    fn unlist(&mut self, is_gone: impl Fn(&BatchRef) -> bool) {
        self.waiting.retain(|batch| !is_gone(batch));
        for batches in self.proposed.values_mut() {
            batches.retain(|batch| !is_gone(batch));
        }
    }

    fn let_in(&mut self, round: Round) {
        if self.is_room_unknown {
            return;
        }
        for share in self.shares.values_mut() {
            while let Some(oldest) = share.held_back.first_entry()
                && share.live_bytes + share.unbacked_bytes + oldest.get().0.charge()
                    <= PROPOSABLE_BYTES
            {
                let (batch, is_ready) = oldest.remove();
                share.live_bytes += batch.charge();
                let own = Own {
                    batch,
                    since: round,
                    is_ready,
                    is_flushed: false,
                    losses: 0,
                    is_proposed: false,
                    is_handed_over: false,
                };
                self.live.insert(batch.id, own);
                self.waiting.extend(is_ready.then_some(batch));
                self.has_news |= self.misses >= MISSES_BEFORE_HAND_OVER;
            }
        }
    }

    /// Takes our open headers below `round` as lost.
    fn retry_below(&mut self, round: Round) {
        let recent = self.proposed.split_off(&round);
        for batches in std::mem::replace(&mut self.proposed, recent)
            .into_values()
            .rev()
        {
            self.retry(batches);
        }
    }

    /// For the batches of a header that looks lost.
    fn retry(&mut self, batches: Vec<BatchRef>) {
        self.misses = self.misses.saturating_add(1);
        for batch in batches.into_iter().rev() {
            if let Some(own) = self.live.get_mut(&batch.id) {
                (own.losses, own.is_proposed) = (own.losses.saturating_add(1), false);
                if own.is_ready {
                    self.waiting.push_front(batch);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use mrv_crypto::Digest;
    use mrv_types::Slot;

    use super::*;

    fn batch(sequence: u64, bytes: u32) -> BatchRef {
        let id = BatchId {
            author: 0,
            worker: 0,
            sequence,
        };
        BatchRef {
            id,
            transactions: 1,
            bytes,
            digest: Digest::default(),
        }
    }

    /// Commits a header of ours, as the leader.
    fn commit(own_batches: &mut OwnBatches, round: Round, batches: Vec<BatchRef>) {
        let leader = Slot { round, creator: 0 };
        let header = Header::new(leader, Default::default(), Vec::new(), batches);
        let commit = Commit {
            index: 0,
            leader,
            gc_round: 0,
            first_block: 0,
            vertices: Vec::new(),
        };
        own_batches.on_commit(0, &commit, &[header]);
        own_batches.let_in(round);
    }

    #[test]
    fn a_batch_that_keeps_missing_is_handed_over_though_our_empty_headers_commit() {
        let mut own_batches = OwnBatches::default();
        own_batches.add(batch(0, 1), true, 0);
        for round in [10, 20, 30] {
            own_batches.propose(round, 1, false);
            assert_eq!(own_batches.overdue(round), []);
            commit(&mut own_batches, round + COMMIT_PATIENCE_ROUNDS, Vec::new());
        }
        own_batches.propose(40, 1, false);
        assert_eq!(own_batches.overdue(40), [batch(0, 1)]);
    }

    #[test]
    fn while_headers_keep_missing_a_batch_is_handed_over_as_soon_as_it_is_sealed() {
        let mut own_batches = OwnBatches::default();
        for round in 1..=3 {
            own_batches.propose(round, 1, false);
        }
        own_batches.retry_below(4);
        own_batches.add(batch(0, 1), false, 4);
        assert!(own_batches.take_news());
        assert_eq!(own_batches.overdue(4), [batch(0, 1)]);
        assert_eq!(own_batches.propose(4, 1, false), []);
        own_batches.add(batch(0, 1), true, 4);
        assert_eq!(own_batches.propose(5, 1, false), [batch(0, 1)]);
    }

    #[test]
    fn age_alone_hands_over_a_batch_that_was_never_proposed() {
        let mut own_batches = OwnBatches::default();
        own_batches.add(batch(0, 1), true, 100);
        assert_eq!(own_batches.overdue(107), []);
        assert_eq!(own_batches.overdue(108), [batch(0, 1)]);
    }

    #[test]
    fn only_the_oldest_batches_that_fit_the_reserve_are_named_until_some_commit() {
        let (mut own_batches, large) =
            (OwnBatches::default(), |sequence| batch(sequence, 10 << 20));
        (0..40).for_each(|sequence| own_batches.add(large(sequence), true, 1));
        assert_eq!(
            own_batches.propose(1, 100, false),
            (0..25).map(large).collect::<Vec<_>>()
        );
        assert_eq!(own_batches.propose(2, 100, false), []);
        assert!(!own_batches.has_proposed_all_below(large(26).id));
        commit(&mut own_batches, 2, vec![large(3)]);
        assert_eq!(own_batches.propose(3, 100, false), [large(25)]);
        assert!(own_batches.has_proposed_all_below(large(26).id));
    }
}
