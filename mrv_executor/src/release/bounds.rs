//! Bounds on the verdicts that have not frozen yet. Early release rests on them.
//!
//! Later commits can only fill open slots. For each member and round we know which open slots *may*
//! see it, and which *surely* do if they are filled. That gives the greatest advantage
//! `C_X(t) - C_Y(t)` that a *challenger* X can still get over a *rival* Y:
//!
//! ```text
//! count of X + gain - count of Y - loss
//!
//! gain: the open slots that may see X, and do not surely see Y
//! loss: the open slots that surely see Y, cannot see X, and are sure to be committed in time
//! ```
//!
//! X may lead if this reaches `f + 1` in some round, and must trail if it is `-(f + 1)` or less in
//! a round that is sure to be compared. Four facts narrow the bounds:
//!
//! - A vertex that sees X and not Y needs a parent of the same kind. Once a round can hold none, X
//!   never gains again.
//! - With quorum parents, a vertex surely sees Y if the slots below it that might miss Y are no
//!   quorum.
//! - A previewed vertex's links are known. Only whether it will be committed is in doubt.
//! - In a *GC-safe* round, one that garbage collection cannot reach before the pair is judged, a
//!   parent is always committed with its child. So a vertex surely sees whatever its uncommitted
//!   parents see. With quorum parents, a quorum of that round is also committed as soon as any
//!   higher vertex is.
//!
//! Every bound errs towards doubt, which delays a release and never changes the order.
//!
//! # A worked example
//!
//! Four validators have equal stakes, so a lead takes 2 and a quorum is 3. Both promises are made,
//! with the window and `gc_depth` at 50. The first commit is 1:0, 1:1, 1:2 and their child 2:0. By
//! key, 1:0 goes first. Can 1:1 still lead it?
//!
//! In round 2 both have a count of 1, and slots 1, 2 and 3 are open. Then 2:1 and 2:2 are
//! previewed, each with the parents 0, 1 and 2. The loss is 0 throughout.
//!
//! | previews | open slots of round 2 that surely see 1:0 | advantage in round 2 | in round 3 | edge |
//! |---|---|---|---|---|
//! | none | none | 1 + 3 - 1 = 3 | 4 | possible |
//! | 2:1 | 1 | 1 + 2 - 1 = 2 | 0 | possible |
//! | 2:1, 2:2 | 1, 2 | 1 + 1 - 1 = 1 | 0 | impossible |
//!
//! The first preview settles round 3: two slots of round 2 see 1:0, and no quorum avoids both. The
//! second brings round 2 below the margin. The other pairs fare alike, so the whole slice goes out
//! with that preview, before any member is mature. The test in this file asserts these numbers.

use std::collections::BTreeMap;

use super::effort::MAX_STEPS;
use crate::Rule;
use crate::bits::Bits;
use crate::evidence::{Prefix, Slice};
use crate::input::Thresholds;

/// How far above its own round a member is followed. Anything beyond is in doubt.
const LOOKAHEAD_ROUNDS: u64 = 64;

/// The cost of bounding one member or one pair in one round, in the steps of [`super::effort`].
const STEPS_PER_BOUND: u64 = 16;

/// How sure it is that an edge will be in the final graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edge {
    Possible,
    Certain,
}

/// Who sees a member in one round, and who still can.
struct ViewerBounds {
    /// The committed vertices that see it, and their weight.
    committed: Bits,
    count: u64,
    /// The open slots that may see it.
    may: Bits,
    /// Those among them that see it whatever fills them.
    surely: Bits,
}

/// Whether a member will be mature, and the range of its stopping time if it is.
#[derive(Clone, Copy)]
struct StopBounds {
    earliest: u64,
    latest: u64,
    may_mature: bool,
    must_mature: bool,
}

/// What has been worked out about one member so far.
#[derive(Default)]
struct MemberBounds {
    /// From the member's own round up.
    by_round: Vec<ViewerBounds>,
    stop: Option<StopBounds>,
}

/// The rounds `after + 1 ..= at_least` are compared for sure, and none above `at_most`.
#[derive(Clone, Copy)]
struct ComparedRounds {
    after: u64,
    at_least: u64,
    at_most: u64,
}

/// How a challenger can fare against a rival.
#[derive(Default)]
struct LeadBounds {
    /// In some future the challenger leads the rival.
    may_lead: bool,
    /// In every future that compares the two, the rival leads the challenger.
    must_trail: bool,
}

/// The bounds for one slice, worked out on demand. They hold until the next commit or preview.
pub(crate) struct Bounds<'a> {
    slice: &'a Slice,
    prefix: Prefix<'a>,
    known: Vec<MemberBounds>,
    /// The viewers in a round below the member's own: nobody.
    unseen: ViewerBounds,
    /// By round, the open slots that are committed once the next round has a weight of `2f + 1`,
    /// because too many of its previewed vertices link to them.
    unavoidable: BTreeMap<u64, Bits>,
    /// The work of this attempt so far, which its other parts add to.
    pub steps: u64,
}

impl<'a> Bounds<'a> {
    pub(crate) fn new(slice: &'a Slice, prefix: Prefix<'a>) -> Self {
        let thresholds = prefix.thresholds;
        Self {
            slice,
            prefix,
            known: slice
                .members
                .iter()
                .map(|_| MemberBounds::default())
                .collect(),
            unseen: ViewerBounds::settled(thresholds.nobody.clone(), thresholds),
            unavoidable: BTreeMap::new(),
            steps: STEPS_PER_BOUND * slice.members.len() as u64,
        }
    }

    /// Whether the attempt should end. From then on every unjudged edge counts as possible.
    #[inline]
    pub(crate) fn is_exhausted(&self) -> bool {
        self.steps >= MAX_STEPS
    }

    /// Whether an unjudged edge can be certain. That takes a waiting member that is sure to mature.
    pub(crate) fn knows_certain_edges(&self) -> bool {
        let thresholds = self.prefix.thresholds;
        thresholds.rule == Rule::FixedWindow
            || thresholds.quorum_parents && thresholds.gc_depth.is_some()
    }

    /// Whether `member` is sure to get no further edge from anybody. This spares asking pair by pair.
    pub(crate) fn is_out_of_reach(&mut self, member: usize) -> bool {
        self.cannot_be_led(member) || !self.stop(member).may_mature
    }

    /// Whether so few slots can miss `member` that nobody can lead it.
    fn cannot_be_led(&mut self, member: usize) -> bool {
        let Prefix {
            thresholds, dag, ..
        } = self.prefix;
        let mut round = self.slice.members[member].round;
        let highest_rival = self.highest_rival_round(member);
        while let Some(above) = round.checked_add(1)
            && self.follow_to(member, above)
        {
            round = above;
            let viewers = self.viewers(member, round);
            let slots = dag.round(round).map_or(thresholds.total, |round| {
                thresholds.weigh(&round.committed) + thresholds.weigh(&round.open)
            });
            let may_miss = slots - viewers.count - thresholds.weigh(&viewers.surely);
            // This whole round sees `member`. A higher vertex can see a rival only through this
            // round, and then sees `member` too.
            if may_miss == 0 && round >= highest_rival {
                return true;
            }
            if may_miss >= thresholds.margin || dag.round(round).is_none() {
                break;
            }
        }
        false
    }

    /// The evidence edge that an unjudged, incomparable pair may get from `from` to `to`: Algorithm
    /// 1, on bounds in place of counts.
    pub(crate) fn edge(&mut self, from: usize, to: usize) -> Option<Edge> {
        if self.is_exhausted() {
            return Some(Edge::Possible);
        }
        self.steps += 1;
        let (one, other) = (self.stop(from), self.stop(to));
        if !(one.may_mature && other.may_mature) {
            return None;
        }
        let after = self.slice.members[from.max(to)].round;
        let (at_least, at_most) = match self.prefix.thresholds.rule {
            Rule::StoppingTime => (
                one.earliest.max(other.earliest),
                one.latest.max(other.latest),
            ),
            Rule::FixedWindow => (
                self.prefix.thresholds.window_end(after),
                self.prefix.thresholds.window_end(after),
            ),
        };
        let compared = ComparedRounds {
            after,
            at_least,
            at_most,
        };
        let attack = self.lead_bounds(from, to, compared, false);
        if !attack.may_lead || attack.must_trail {
            return None;
        }
        let is_certain = one.must_mature && other.must_mature && {
            let defence = self.lead_bounds(to, from, compared, true);
            defence.must_trail && !defence.may_lead
        };
        Some(if is_certain {
            Edge::Certain
        } else {
            Edge::Possible
        })
    }

    /// Walks up the rounds until both answers are known. Once the challenger cannot lead, the walk
    /// ends, and may miss `must_trail`, unless `find_trail` is set.
    fn lead_bounds(
        &mut self,
        challenger: usize,
        rival: usize,
        compared: ComparedRounds,
        find_trail: bool,
    ) -> LeadBounds {
        let thresholds = self.prefix.thresholds;
        let mut found = LeadBounds::default();
        // Whether the previous round can hold a vertex that sees the challenger and not the rival.
        let mut can_gain = true;
        let mut round = self.slice.members[challenger].round;
        while round < compared.at_most {
            round += 1;
            self.steps += STEPS_PER_BOUND;
            if !(self.follow_to(challenger, round) && self.follow_to(rival, round)) {
                found.may_lead |= can_gain;
                break;
            }
            let loss = if round > compared.after {
                self.unavoidable_loss(challenger, rival, round, compared)
            } else {
                0
            };
            let (ours, theirs) = (self.viewers(challenger, round), self.viewers(rival, round));
            let gain = if can_gain {
                self.greatest_gain(challenger, rival, round)
            } else {
                0
            };
            if round > compared.after {
                let (best, against) = (ours.count + gain, theirs.count + loss);
                found.may_lead |= best.saturating_sub(against) >= thresholds.margin;
                found.must_trail |=
                    round <= compared.at_least && against.saturating_sub(best) >= thresholds.margin;
            }
            // If the rival has stopped and any gain makes the challenger mature here, a gain ends
            // the comparison, and cannot be built on in the next round.
            let gain_is_last = thresholds.rule == Rule::StoppingTime
                && self.slice.stopped.contains(rival)
                && self.slice.stopping_times[rival] <= round
                && ours.count.saturating_add(thresholds.lightest) >= thresholds.maturity;
            can_gain = (gain > 0 && !gain_is_last) || !ours.committed.is_subset(&theirs.committed);
            let lead_is_known = found.may_lead || !can_gain;
            let trail_is_known =
                found.must_trail || round >= compared.at_least || !(found.may_lead || find_trail);
            if lead_is_known && trail_is_known {
                break;
            }
        }
        found
    }

    /// The most weight that can be added to `round` and see the challenger but not the rival.
    #[inline]
    fn greatest_gain(&self, challenger: usize, rival: usize, round: u64) -> u64 {
        let (ours, theirs) = (self.viewers(challenger, round), self.viewers(rival, round));
        self.prefix
            .thresholds
            .weigh_words(ours.may.minus(&theirs.surely))
    }

    /// The least weight of `round` that will be committed before the pair is judged, sees the
    /// rival, and cannot see the challenger.
    fn unavoidable_loss(
        &mut self,
        challenger: usize,
        rival: usize,
        round: u64,
        compared: ComparedRounds,
    ) -> u64 {
        let thresholds = self.prefix.thresholds;
        if round >= compared.at_least || !self.gets_a_quorum(round, compared.after) {
            return 0;
        }
        let only_rival = self
            .viewers(rival, round)
            .surely
            .without(&self.viewers(challenger, round).may);
        if only_rival.is_empty() {
            return 0;
        }
        // Whether the next round will have a weight of `2f + 1` when the pair is judged. Either a
        // member matures in it, or a higher vertex is committed and brings a quorum of it.
        let next_is_populous =
            thresholds.rule == Rule::StoppingTime || round + 1 < compared.at_least;
        let by_quorum = thresholds.in_every_quorum(thresholds.weigh(&only_rival));
        if !next_is_populous {
            return by_quorum;
        }
        let dag = self.prefix.dag;
        let unavoidable = self.unavoidable.entry(round).or_insert_with(|| {
            let (Some(here), Some(above)) = (dag.round(round), dag.round(round + 1)) else {
                return thresholds.nobody.clone();
            };
            let is_unavoidable = |&creator: &usize| {
                let children =
                    above.children_of(&thresholds.only(creator as u32), &above.previewed);
                thresholds.total - thresholds.weigh(&children) < thresholds.maturity
            };
            Bits::of(
                thresholds.validators(),
                here.open.iter().filter(is_unavoidable),
            )
        });
        by_quorum.max(
            thresholds.weigh(&only_rival) - thresholds.weigh_words(only_rival.minus(unavoidable)),
        )
    }

    /// The highest round of `member` and those that it is incomparable with.
    fn highest_rival_round(&self, member: usize) -> u64 {
        self.slice.members[self.slice.graph.last_incomparable(member)].round
    }

    /// Whether `round` is GC-safe until the members up to the round `top` have stopped.
    ///
    /// They have once the frontier is a window above `top`. The commit that takes it there starts at
    /// least a round lower, and leaves out parents only `gc_depth` or more below where it starts.
    fn is_gc_safe(&self, round: u64, top: u64) -> bool {
        let thresholds = self.prefix.thresholds;
        let top = match thresholds.rule {
            Rule::StoppingTime => top,
            Rule::FixedWindow => self.slice.highest_round(),
        };
        (top.checked_add(thresholds.window).zip(thresholds.gc_depth))
            .is_some_and(|(stopped_by, depth)| round >= stopped_by.saturating_sub(depth))
    }

    /// Whether, until then, a quorum of `round` is committed as soon as any higher vertex is.
    fn gets_a_quorum(&self, round: u64, top: u64) -> bool {
        self.prefix.thresholds.quorum_parents && self.is_gc_safe(round, top)
    }

    #[inline]
    fn stop(&mut self, member: usize) -> StopBounds {
        if let Some(stop) = self.known[member].stop {
            return stop;
        }
        let stop = if self.slice.stopped.contains(member) {
            let (round, mature) = (
                self.slice.stopping_times[member],
                self.slice.mature.contains(member),
            );
            StopBounds {
                earliest: round,
                latest: round,
                may_mature: mature,
                must_mature: mature,
            }
        } else {
            self.bound_stop(member)
        };
        *self.known[member].stop.insert(stop)
    }

    /// Bounds the stopping time of a member that has none yet.
    fn bound_stop(&mut self, member: usize) -> StopBounds {
        let thresholds = self.prefix.thresholds;
        let own_round = self.slice.members[member].round;
        let end = thresholds.window_end(own_round);
        let mut stop = StopBounds {
            earliest: own_round,
            latest: end,
            may_mature: false,
            must_mature: false,
        };
        for round in own_round..=end {
            if !self.follow_to(member, round) {
                stop.may_mature = true;
                break;
            }
            let viewers = self.viewers(member, round);
            if !stop.may_mature {
                stop.earliest = round;
                stop.may_mature =
                    viewers.count + thresholds.weigh(&viewers.may) >= thresholds.maturity;
            }
            let sure_viewers = viewers.count + thresholds.weigh(&viewers.surely);
            let is_due = round < end
                && self.gets_a_quorum(round, own_round)
                && thresholds.in_every_quorum(sure_viewers) >= thresholds.maturity;
            if viewers.count >= thresholds.maturity || is_due {
                (stop.latest, stop.must_mature) = (round, true);
                break;
            }
            // Higher rounds can tell no more if nobody can see the member here, or if nothing is
            // known of this round.
            let is_unseen = viewers.count == 0 && viewers.may.is_empty();
            if is_unseen || stop.may_mature && self.prefix.dag.round(round).is_none() {
                break;
            }
        }
        stop
    }

    /// Works out `member`'s viewers up to `round`. Returns false if that is too far ahead.
    #[inline]
    fn follow_to(&mut self, member: usize, round: u64) -> bool {
        let Some(height) = round.checked_sub(self.slice.members[member].round) else {
            return true;
        };
        if height > LOOKAHEAD_ROUNDS {
            return false;
        }
        while self.known[member].by_round.len() as u64 <= height {
            let viewers = self.next_viewers(member);
            // The next round's viewers take a set of children for each of these.
            let sets = (viewers.committed.len() + viewers.may.len()) as u64;
            self.steps += 2 * STEPS_PER_BOUND + sets * viewers.may.words().len() as u64 / 4;
            self.known[member].by_round.push(viewers);
        }
        true
    }

    /// The viewers in a round that `member` has been followed to.
    #[inline]
    fn viewers(&self, member: usize, round: u64) -> &ViewerBounds {
        match round.checked_sub(self.slice.members[member].round) {
            Some(height) => &self.known[member].by_round[height as usize],
            None => &self.unseen,
        }
    }

    /// The viewers in the first round that `member` has not been followed to.
    fn next_viewers(&self, member: usize) -> ViewerBounds {
        let Prefix {
            thresholds, dag, ..
        } = self.prefix;
        let (vertex, by_round) = (self.slice.members[member], &self.known[member].by_round);
        let Some(below) = by_round.last() else {
            return ViewerBounds::settled(thresholds.only(vertex.creator), thresholds);
        };
        let number = vertex.round + by_round.len() as u64;
        let mut possible_parents = below.committed.clone();
        possible_parents.add(&below.may);
        let mut sure_parents = below.committed.clone();
        if self.is_gc_safe(number - 1, self.highest_rival_round(member)) {
            sure_parents.add(&below.surely);
        }
        let mut viewers = ViewerBounds::settled(thresholds.nobody.clone(), thresholds);
        // The open slots without a preview, whose parents could be any.
        let mut unknown = thresholds.everyone.clone();
        if let Some(round) = dag.round(number) {
            viewers = ViewerBounds::settled(
                round.children_of(&below.committed, &round.committed),
                thresholds,
            );
            unknown = round.open.without(&round.previewed);
            if unknown != round.open {
                let previewed = round.open.without(&unknown);
                viewers.may = round.children_of(&possible_parents, &previewed);
                viewers.surely = round.children_of(&sure_parents, &previewed);
            }
        }
        if !possible_parents.is_empty() {
            viewers.may.add(&unknown);
        }
        if thresholds.quorum_parents
            && thresholds.in_every_quorum(thresholds.weigh(&sure_parents)) > 0
        {
            viewers.surely.add(&unknown);
        }
        viewers
    }
}

impl ViewerBounds {
    fn settled(committed: Bits, thresholds: &Thresholds) -> Self {
        Self {
            count: thresholds.weigh(&committed),
            committed,
            may: thresholds.nobody.clone(),
            surely: thresholds.nobody.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::{CheckedVertex, Dag, SlotTable};
    use crate::{Engine, Options, Vertex};

    /// The members' numbers, in key order.
    const RIVAL: usize = 0;
    const CHALLENGER: usize = 1;

    fn vertex(round: u64, creator: u32) -> Vertex {
        let parents = if round == 1 { vec![] } else { vec![0, 1, 2] };
        Vertex {
            round,
            creator,
            parents,
        }
    }

    /// A row of the example's table.
    fn row(commit: &[Vertex], previews: &[Vertex]) -> (Vec<usize>, [u64; 2], Option<Edge>) {
        let mut thresholds = Thresholds::new(&[1; 4], Options::default()).unwrap();
        (thresholds.quorum_parents, thresholds.gc_depth) = (true, Some(50));
        let check = |vertex| CheckedVertex::new(vertex, &thresholds).unwrap();
        let commit: Vec<_> = commit.iter().map(check).collect();
        let (mut slot_table, mut dag) = (SlotTable::default(), Dag::default());
        slot_table.record(&commit, &thresholds);
        dag.commit(&commit, &slot_table, &thresholds);
        for vertex in previews {
            assert!(dag.preview(check(vertex), &slot_table, &thresholds));
        }
        let prefix = Prefix {
            thresholds: &thresholds,
            dag: &dag,
            frontier: 2,
            commit: 0,
        };
        let slice = Slice::new(&commit, prefix, false);
        let mut bounds = Bounds::new(&slice, prefix);
        assert!(bounds.follow_to(CHALLENGER, 3) && bounds.follow_to(RIVAL, 3));
        let compared = ComparedRounds {
            after: 1,
            at_least: 4,
            at_most: 4,
        };
        let advantages = [(2, 1), (3, 0)].map(|(round, count)| {
            let counts = [CHALLENGER, RIVAL].map(|member| bounds.viewers(member, round).count);
            assert_eq!(counts, [count; 2]);
            assert_eq!(
                bounds.unavoidable_loss(CHALLENGER, RIVAL, round, compared),
                0
            );
            bounds.greatest_gain(CHALLENGER, RIVAL, round)
        });
        let surely = bounds.viewers(RIVAL, 2).surely.iter().collect();
        (surely, advantages, bounds.edge(CHALLENGER, RIVAL))
    }

    #[test]
    fn the_worked_example_is_true() {
        let commit = [vertex(1, 0), vertex(1, 1), vertex(1, 2), vertex(2, 0)];
        let previews = [vertex(2, 1), vertex(2, 2)];
        assert_eq!(
            [0, 1, 2].map(|count| row(&commit, &previews[..count])),
            [
                (vec![], [3, 4], Some(Edge::Possible)),
                (vec![1], [2, 0], Some(Edge::Possible)),
                (vec![1, 2], [1, 0], None),
            ]
        );

        let engine = Engine::new(&[1; 4], Options::default()).unwrap();
        let mut engine = engine.with_quorum_parents().with_gc_depth(50);
        assert_eq!(engine.commit(&commit).unwrap().released, []);
        assert_eq!(engine.preview(&previews[..1]).unwrap(), []);
        let released = engine.preview(&previews[1..]).unwrap();
        let order: Vec<_> = released.iter().map(|block| block.vertex).collect();
        assert_eq!(order, commit.map(|vertex| vertex.id()));
    }
}
