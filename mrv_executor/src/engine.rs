//! The ordering state machine, which is the paper's Algorithm 2 with a commit as its step.
//!
//! Every unsealed slice gathers evidence from each commit. Only the oldest unfinished slice
//! releases vertices. A slice's evidence is freed when it seals, and its order when it is out.

use std::collections::VecDeque;
use std::ops::Range;

use serde::Serialize;

use crate::evidence::{PairCounts, Prefix, Slice};
use crate::input::{CheckedVertex, Dag, SlotTable, Thresholds};
use crate::release::Effort;
use crate::unsealed::{OpenSlice, Unsealed};
use crate::{Error, Explanation, Options, Vertex, VertexId};

/// Previews further above the frontier are ignored, which bounds their memory.
const PREVIEW_ROUNDS_ABOVE: u64 = 64;
/// The DAG keeps this many rounds below the frontier even if no slice needs them. The next commit
/// will have vertices there, and their previews are worth keeping.
const PREVIEW_ROUNDS_BELOW: u64 = 8;

/// A vertex whose place in the order is final.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Released {
    /// The commit that the vertex came in.
    pub slice: u64,
    /// The vertex to execute next.
    pub vertex: VertexId,
}

/// A slice whose verdicts have all frozen. Its vertices may be out already, or wait for an
/// earlier slice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SealedSlice {
    /// The commit that the slice came in.
    pub slice: u64,
    /// The commit at which it sealed.
    pub sealed_at: u64,
    /// The number of its vertices.
    pub vertices: u64,
    /// How many of them reached the end of their window unseen by `2f + 1`.
    pub immature: u64,
    /// Its pairs by outcome.
    pub pairs: PairCounts,
    /// Its evidence, if the engine was built [`Engine::with_explanations`].
    pub explanation: Option<Explanation>,
}

/// What one commit decided.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Step {
    /// The next vertices of the final order.
    pub released: Vec<Released>,
    /// The slices that sealed, oldest first. A slice can seal before an earlier one.
    pub sealed: Vec<SealedSlice>,
}

/// Orders the vertices of a sequence of commits. See the [crate] documentation for an example.
///
/// # Calling contract
///
/// - Build it with [`new`](Self::new), and take the builder steps before the first commit or
///   preview. All validators must use the same stakes and [`Options`].
/// - Give every commit to [`commit`](Self::commit) once, in the order of consensus, neither split
///   nor merged: the order depends on where commits end. A vertex comes in the same commit as its
///   children, or in an earlier one, or never.
/// - Execute what `commit` and [`preview`](Self::preview) release, in the order of the calls. Each
///   vertex comes out once, and its place is final. Vertices wait for later commits and never for
///   time, so the last ones stay inside when commits stop.
/// - Previews and the promises [`with_quorum_parents`](Self::with_quorum_parents) and
///   [`with_gc_depth`](Self::with_gc_depth) are optional. While they are true, they change when a
///   vertex comes out, and never the order.
/// - A call that returns an error has changed nothing, and the engine can be used further.
/// - The engine has no I/O, clock, thread or randomness, and stores nothing. To restart it, keep
///   the commits from [`oldest_unfinished_slice`](Self::oldest_unfinished_slice) on, and see
///   [`starting_at`](Self::starting_at).
/// - It sets no limit on a commit's size, and a commit can cost the square of that. The caller
///   bounds input that it does not trust.
#[derive(Clone, Debug)]
pub struct Engine {
    thresholds: Thresholds,
    slot_table: SlotTable,
    dag: Dag,
    unsealed: Unsealed,
    effort: Effort,
    /// The index and order of each sealed slice that waits for an earlier one, oldest first.
    queued: VecDeque<(u64, Vec<VertexId>)>,
    first_slice: u64,
    next_slice: u64,
    /// The slice that is being released.
    releasing: u64,
    /// How many of its vertices are out.
    released: usize,
    /// The slices whose evidence is recorded.
    explained: Range<u64>,
    releases_early: bool,
}

impl Engine {
    /// An engine for validators with these stakes. A creator is an index into them.
    pub fn new(stakes: &[u64], options: Options) -> Result<Self, Error> {
        Ok(Self {
            thresholds: Thresholds::new(stakes, options)?,
            slot_table: SlotTable::default(),
            dag: Dag::default(),
            unsealed: Unsealed::default(),
            effort: Effort::default(),
            queued: VecDeque::new(),
            first_slice: 0,
            next_slice: 0,
            releasing: 0,
            released: 0,
            explained: 0..0,
            releases_early: true,
        })
    }

    /// Numbers the commits from `first_slice`.
    ///
    /// A slice's order depends on no earlier commit, provided that none reached a higher round than
    /// it does. So a restart replays its commits one by one from [`Self::oldest_unfinished_slice`].
    /// That slice is released again from its first vertex, and the caller skips those that it has
    /// executed.
    #[must_use]
    pub fn starting_at(mut self, first_slice: u64) -> Self {
        (self.first_slice, self.next_slice, self.releasing) =
            (first_slice, first_slice, first_slice);
        self
    }

    /// Promises that every vertex above round 1 links to more than two thirds of the stake, and
    /// lists all its parents, committed or not. Vertices are released earlier, in the same order.
    /// A vertex that breaks the promise is refused.
    #[must_use]
    pub fn with_quorum_parents(mut self) -> Self {
        self.thresholds.quorum_parents = true;
        self
    }

    /// Promises that a commit leaves out an uncommitted parent only if the parent's round plus
    /// `gc_depth` is at most the highest round of the earlier commits. Vertices are released
    /// earlier, in the same order, above all with [`Self::preview`] and a window of at most
    /// `gc_depth`. An engine that started at slice 0 refuses a commit that breaks the promise.
    #[must_use]
    pub fn with_gc_depth(mut self, gc_depth: u64) -> Self {
        self.thresholds.gc_depth = Some(gc_depth);
        self
    }

    /// Releases a slice only once it has sealed, as the paper does. The order is the same, and
    /// previews and promises then gain nothing.
    #[must_use]
    pub fn without_early_release(mut self) -> Self {
        self.releases_early = false;
        self
    }

    /// Attaches an [`Explanation`] to every sealed slice, at a cost per incomparable pair.
    #[must_use]
    pub fn with_explanations(mut self) -> Self {
        self.explained = 0..u64::MAX;
        self
    }

    /// Attaches an [`Explanation`] to one slice, and to no other that is still to come. Unlike the
    /// other builder steps, it may be called at any time before that slice's commit.
    #[must_use]
    pub fn explaining_only(mut self, slice: u64) -> Self {
        self.explained = slice..slice.saturating_add(1);
        self
    }

    /// Adds the next commit, whose vertices may be in any order.
    pub fn commit(&mut self, vertices: &[Vertex]) -> Result<Step, Error> {
        let mut commit = self.check(vertices)?;
        commit.sort_by_cached_key(|vertex| self.thresholds.tie_break.key(vertex.id));
        if commit.is_empty() {
            return Err(Error::EmptyCommit);
        }
        self.slot_table.check_slots(&commit)?;
        // An engine that started late cannot check this: a parent may be in a commit it never saw.
        if let Some(gc_depth) = self.thresholds.gc_depth.filter(|_| self.first_slice == 0) {
            self.slot_table
                .check_history(&commit, gc_depth, &self.thresholds)?;
        }
        let index = self.next_slice;
        self.next_slice = index.checked_add(1).ok_or(Error::SliceOverflow)?;
        self.slot_table.record(&commit, &self.thresholds);
        self.dag.commit(&commit, &self.slot_table, &self.thresholds);

        let sealed = self.advance_slices(&commit);
        self.effort.earn(commit.len());
        let released = self.release();

        self.slot_table.forget_old_rounds();
        self.dag.forget_below(self.lowest_needed_round());
        Ok(Step { released, sealed })
    }

    /// Shows the engine certified vertices that are not committed yet, and returns the vertices
    /// that this releases. Like [`Step::released`], they continue the final order.
    ///
    /// A creator has at most one certified vertex in a round, so a preview rules out any other
    /// parents for it. That often proves a slice's order as soon as it is committed. Previews never
    /// count as evidence: validators that preview different vertices, or none, get the same order.
    ///
    /// A previewed vertex need not ever be committed. Repeats, committed vertices and vertices far
    /// from the frontier are ignored.
    pub fn preview(&mut self, vertices: &[Vertex]) -> Result<Vec<Released>, Error> {
        let near = self.lowest_needed_round()
            ..=self
                .slot_table
                .frontier()
                .saturating_add(PREVIEW_ROUNDS_ABOVE);
        let mut news = 0;
        for vertex in self.check(vertices)? {
            if near.contains(&vertex.id.round) {
                news += usize::from(self.dag.preview(vertex, &self.slot_table, &self.thresholds));
            }
        }
        self.effort.earn(news);
        Ok(if news > 0 { self.release() } else { Vec::new() })
    }

    /// The index that the next commit will get.
    pub fn next_slice(&self) -> u64 {
        self.next_slice
    }

    /// The first slice with a vertex still to release, or else [`Self::next_slice`].
    pub fn oldest_unfinished_slice(&self) -> u64 {
        self.releasing
    }

    /// The options in force, with `window` and `f` filled in.
    pub fn options(&self) -> Options {
        self.thresholds.options()
    }

    /// The highest committed round.
    pub fn frontier(&self) -> u64 {
        self.slot_table.frontier()
    }

    /// The evidence so far of a slice that the engine explains and that has not sealed.
    pub fn explain_unsealed(&self, slice: u64) -> Option<Explanation> {
        let OpenSlice { slice, placement } = self.unsealed.get(slice)?;
        Some(
            slice
                .recorder
                .clone()?
                .explain(slice, placement, self.prefix()),
        )
    }

    fn check(&self, vertices: &[Vertex]) -> Result<Vec<CheckedVertex>, Error> {
        let mut checked = Vec::with_capacity(vertices.len());
        for vertex in vertices {
            let vertex = CheckedVertex::new(vertex, &self.thresholds)?;
            self.dag.check_against_preview(&vertex)?;
            checked.push(vertex);
        }
        Ok(checked)
    }

    fn prefix(&self) -> Prefix<'_> {
        Prefix {
            thresholds: &self.thresholds,
            dag: &self.dag,
            frontier: self.slot_table.frontier(),
            commit: self.next_slice.saturating_sub(1),
        }
    }

    fn lowest_needed_round(&self) -> u64 {
        let recent = self
            .slot_table
            .frontier()
            .saturating_sub(PREVIEW_ROUNDS_BELOW);
        recent.min(self.unsealed.lowest_round)
    }

    /// Takes the decisions that the latest commit allows, and seals the slices that this completes
    /// (Algorithm 2, lines 7 to 20).
    fn advance_slices(&mut self, commit: &[CheckedVertex]) -> Vec<SealedSlice> {
        let (mut unsealed, mut queued) = (
            std::mem::take(&mut self.unsealed),
            std::mem::take(&mut self.queued),
        );
        let prefix = self.prefix();
        let slice = Slice::new(commit, prefix, self.explained.contains(&prefix.commit));
        let mut sealed = Vec::new();
        for OpenSlice { slice, placement } in &mut unsealed.advance(commit, slice, prefix) {
            placement.complete(slice);
            slice.pairs.enforced = placement.enforced(slice);
            sealed.push(SealedSlice {
                slice: slice.index,
                sealed_at: prefix.commit,
                vertices: slice.members.len() as u64,
                immature: (slice.members.len() - slice.mature.len()) as u64,
                pairs: slice.pairs,
                explanation: slice
                    .recorder
                    .take()
                    .map(|recorder| recorder.explain(slice, placement, prefix)),
            });
            if slice.index >= self.releasing {
                let place = queued.partition_point(|(index, _)| *index < slice.index);
                queued.insert(place, (slice.index, placement.vertices(slice, 0).collect()));
            }
        }
        (self.unsealed, self.queued) = (unsealed, queued);
        sealed
    }

    /// Hands out every further vertex whose place is final, slice by slice (Algorithm 2, line 21).
    fn release(&mut self) -> Vec<Released> {
        let mut out = Vec::new();
        let (mut unsealed, mut effort) = (std::mem::take(&mut self.unsealed), self.effort);
        loop {
            let (index, before) = (self.releasing, out.len());
            let label = |vertex| Released {
                slice: index,
                vertex,
            };
            if let Some((_, order)) = self.queued.pop_front_if(|(queued, _)| *queued == index) {
                out.extend(order.into_iter().skip(self.released).map(label));
            } else if self.releases_early
                && let Some(OpenSlice { slice, placement }) = unsealed.get_mut(index)
            {
                if effort.is_allowed() {
                    effort.spend(placement.extend(slice, self.prefix()));
                }
                out.extend(placement.vertices(slice, self.released).map(label));
                self.released += out.len() - before;
                if self.released < slice.members.len() {
                    break;
                }
            } else {
                break;
            }
            (self.releasing, self.released) = (index + 1, 0);
        }
        (self.unsealed, self.effort) = (unsealed, effort);
        out
    }
}
