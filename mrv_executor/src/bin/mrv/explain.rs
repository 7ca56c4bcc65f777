//! `mrv explain`: why one block goes before another.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use mrv_executor::{Explanation, MemberEvidence, PairEvidence, Verdict, Vertex, VertexId};

use crate::replay::{Replay, TraceArguments};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    trace: TraceArguments,
    /// A block as ROUND:CREATOR, such as 5:2
    #[arg(value_parser = block)]
    a: VertexId,
    /// Another block [default: each of A's neighbours in its slice]
    #[arg(value_parser = block)]
    b: Option<VertexId>,
}

/// Also takes the forms in which the other commands print a block.
fn block(text: &str) -> Result<VertexId, &'static str> {
    let parse = || {
        let (round, creator) = text
            .trim_matches(['[', ']', '(', ')', '*', ' '])
            .split_once([':', ','])?;
        Some(VertexId {
            round: round.trim().parse().ok()?,
            creator: creator.trim().parse().ok()?,
        })
    };
    parse().ok_or("expected ROUND:CREATOR, such as 5:2")
}

pub(crate) fn run(&Arguments { ref trace, a, b }: &Arguments, out: &mut impl Write) -> Result<()> {
    ensure!(Some(a) != b, "both blocks are {a}: name two different ones");
    let blocks: Vec<_> = [a].into_iter().chain(b).collect();
    let mut replay = Replay::open(trace)?;
    let mut found: Vec<(VertexId, u64)> = Vec::new();
    let mut shared_commit = Vec::new();
    let mut explanation = None;
    while explanation.is_none()
        && let Some(vertices) = replay.read()?
    {
        let slice = replay.engine.next_slice();
        let named = |vertex: &&Vertex| blocks.contains(&vertex.id());
        if vertices.iter().filter(named).count() == blocks.len() {
            replay.engine = replay.engine.explaining_only(slice);
            shared_commit.clone_from(&vertices);
        }
        explanation = replay
            .commit(&vertices)?
            .sealed
            .into_iter()
            .find_map(|sealed| sealed.explanation);
        found.extend(
            vertices
                .iter()
                .filter(named)
                .map(|vertex| (vertex.id(), slice)),
        );
        if let [(first, early), (second, late)] = found[..]
            && early != late
        {
            writeln!(out, "{first} goes before {second}, because of consensus.")?;
            writeln!(
                out,
                "{first} is in slice {early} and {second} in slice {late}. Slices go out in commit order."
            )?;
            return Ok(());
        }
    }
    for &block in &blocks {
        ensure!(
            found.iter().any(|&(id, _)| id == block),
            "{}: no commit holds block {block}",
            replay.name
        );
    }
    let slice = explanation
        .or_else(|| replay.engine.explain_unsealed(found[0].1))
        .with_context(|| format!("{}: the slice of {a} holds a block twice", replay.name))?;
    ensure!(
        slice.lists_every_pair,
        "slice {} has too many incomparable pairs to explain",
        slice.slice
    );
    let story = Story::new(&slice, &shared_commit);
    match b {
        Some(b) => Ok(story.tell(a, b, out)?),
        None => Ok(story.tell_place(a, out)?),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Link {
    Parent,
    Evidence,
}

/// One slice's graph and order.
struct Story<'a> {
    slice: &'a Explanation,
    members: BTreeMap<VertexId, &'a MemberEvidence>,
    places: BTreeMap<VertexId, usize>,
    predecessors: BTreeMap<VertexId, Vec<(VertexId, Link)>>,
}

impl<'a> Story<'a> {
    fn new(slice: &'a Explanation, commit: &[Vertex]) -> Self {
        let members: BTreeMap<_, _> = slice
            .members
            .iter()
            .map(|member| (member.vertex, member))
            .collect();
        let mut predecessors = BTreeMap::<_, Vec<_>>::new();
        for vertex in commit {
            let parents = vertex.parents.iter().map(|&creator| VertexId {
                round: vertex.round - 1,
                creator,
            });
            let in_slice = parents.filter(|parent| members.contains_key(parent));
            predecessors.insert(
                vertex.id(),
                in_slice.map(|parent| (parent, Link::Parent)).collect(),
            );
        }
        for edge in slice
            .verdicts
            .iter()
            .filter(|pair| pair.verdict == Verdict::Edge)
        {
            predecessors
                .entry(edge.b)
                .or_default()
                .push((edge.a, Link::Evidence));
        }
        Self {
            slice,
            members,
            places: slice.order.iter().copied().zip(0..).collect(),
            predecessors,
        }
    }

    fn tell_place(&self, block: VertexId, out: &mut impl Write) -> io::Result<()> {
        let Explanation { slice, order, .. } = self.slice;
        let Some(&place) = self.places.get(&block) else {
            return writeln!(
                out,
                "The place of {block} is not final: the trace ends too soon."
            );
        };
        let (number, size) = (place + 1, self.members.len());
        writeln!(
            out,
            "{block} is block {number} of {size} in slice {slice}. Slices go out in commit order."
        )?;
        let near = &order[place.saturating_sub(1)..order.len().min(place + 2)];
        near.windows(2).try_for_each(|pair| {
            writeln!(out)?;
            self.tell(pair[0], pair[1], out)
        })
    }

    fn tell(&self, a: VertexId, b: VertexId, out: &mut impl Write) -> io::Result<()> {
        let pair = self
            .slice
            .verdicts
            .iter()
            .find(|pair| [(a, b), (b, a)].contains(&(pair.a, pair.b)));
        let Some(pair) = pair else {
            let (first, second) = (a.min(b), a.max(b));
            writeln!(out, "{first} goes before {second}, because of ancestry.")?;
            return write_path(self.path(|start| start == first, second, false), out);
        };
        let (first, second) = if self.place(a) < self.place(b) {
            (a, b)
        } else {
            (b, a)
        };
        if !self.places.contains_key(&first) {
            writeln!(
                out,
                "The order of {a} and {b} is not final: the trace ends too soon."
            )?;
        } else if pair.enforced {
            writeln!(out, "{first} goes before {second}, because of evidence.")?;
        } else if pair.verdict == Verdict::Pending {
            writeln!(
                out,
                "{first} goes before {second}, whichever verdict later commits can still bring."
            )?;
        } else {
            self.write_indirect_reason(first, second, out)?;
        }
        self.write_verdict(pair, out)
    }

    fn write_indirect_reason(
        &self,
        first: VertexId,
        second: VertexId,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let because = |reason| format!("{first} goes before {second}, because of {reason}.");
        let (ours, theirs) = (self.component(first), self.component(second));
        let tie_break = self.slice.options.tie_break;
        let chain = self.path(|start| start == first, second, true);
        if ours == theirs {
            writeln!(out, "{}", because("a cycle"))?;
            writeln!(
                out,
                "Each must go before the other, so the smaller key goes first (tie-break {tie_break})."
            )?;
            write_path(chain, out)?;
            return write_path(self.path(|start| start == second, first, true), out);
        }
        if !chain.is_empty() {
            writeln!(out, "{}", because("a chain of evidence"))?;
            return write_path(chain, out);
        }
        if tie_break.key(ours) < tie_break.key(theirs) {
            writeln!(out, "{}", because("the tie-break"))?;
            for (block, smallest) in [(first, ours), (second, theirs)]
                .into_iter()
                .filter(|(block, smallest)| block != smallest)
            {
                writeln!(
                    out,
                    "{block} is on a cycle with {smallest}, and takes its key."
                )?;
            }
            return if ours.round == theirs.round {
                writeln!(
                    out,
                    "Nothing else orders them, and tie-break {tie_break} puts {ours} before {theirs}."
                )
            } else {
                writeln!(
                    out,
                    "Nothing else orders them, and {ours} has the lower round."
                )
            };
        }
        // `second` has the smaller key and still went later. So it waited for a predecessor whose
        // component has a larger key than `first`'s.
        let loses_to_first = |start| {
            tie_break.key(self.component(start)) > tie_break.key(ours)
                && self.place(start) > self.place(first)
        };
        let delay = self.path(loses_to_first, second, true);
        writeln!(out, "{}", because("evidence on another pair"))?;
        match delay.first() {
            Some((holder, ..)) => writeln!(
                out,
                "{second} would win the tie-break, but it waits for {holder}, which loses it to {first}."
            )?,
            None => writeln!(
                out,
                "{second} would win the tie-break, but it waits for an edge that is sure to come."
            )?,
        }
        write_path(delay, out)
    }

    fn write_verdict(&self, pair: &PairEvidence, out: &mut impl Write) -> io::Result<()> {
        let (
            Explanation {
                slice,
                threshold,
                margin,
                ..
            },
            PairEvidence { a, b, .. },
        ) = (self.slice, pair);
        writeln!(
            out,
            "\nBoth are in slice {slice}, and neither is an ancestor of the other."
        )?;
        for block in [a, b] {
            let member = self.members[block];
            match (member.stopping_time, member.mature) {
                (Some(round), true) => writeln!(
                    out,
                    "{block} is mature: its count reached {threshold} in round {round}."
                )?,
                (Some(round), false) => writeln!(
                    out,
                    "{block} is immature: its count stayed below {threshold} up to round {round}."
                )?,
                (None, _) => writeln!(out, "{block} has no stopping time yet.")?,
            }
        }
        let Some(commit) = pair.frozen_at else {
            return Ok(());
        };
        let verdict = match pair.verdict {
            Verdict::Edge => format!("an edge, since only {a} leads by {margin} or more"),
            Verdict::Conflict => {
                format!("conflict, since each leads by {margin} or more in some round")
            }
            Verdict::NoSignal => format!("no signal, since neither leads by {margin} or more"),
            Verdict::Truncated | Verdict::Pending => {
                "truncated, since an immature block is not compared".into()
            }
        };
        writeln!(out, "The verdict froze at commit {commit}: {verdict}.")?;
        if !pair.counts.is_empty() {
            writeln!(out, "\n{:>8} {a:>10} {b:>10}", "round")?;
        }
        for (&[of_a, of_b], round) in pair.counts.iter().zip(pair.first_round..=u64::MAX) {
            write!(out, "{round:>8} {of_a:>10} {of_b:>10}")?;
            if of_a.abs_diff(of_b) >= *margin {
                write!(
                    out,
                    "   {} leads by {}",
                    if of_a > of_b { a } else { b },
                    of_a.abs_diff(of_b)
                )?;
            }
            writeln!(out)?;
        }
        Ok(())
    }

    fn place(&self, block: VertexId) -> usize {
        self.places.get(&block).copied().unwrap_or(usize::MAX)
    }

    fn component(&self, block: VertexId) -> VertexId {
        self.members[&block].component.unwrap_or(block)
    }

    /// The links of a shortest path to `end` from another block that `is_start`, or none.
    fn path(
        &self,
        is_start: impl Fn(VertexId) -> bool,
        end: VertexId,
        with_evidence: bool,
    ) -> Vec<(VertexId, Link, VertexId)> {
        let mut onward = BTreeMap::new();
        let mut queue = VecDeque::from([end]);
        while let Some(to) = queue.pop_front() {
            if to != end && is_start(to) {
                let step = |from: &VertexId| onward.get(from).copied();
                return std::iter::successors(step(&to), |(_, _, next)| step(next)).collect();
            }
            for &(from, link) in &self.predecessors[&to] {
                if from != end
                    && (with_evidence || link == Link::Parent)
                    && !onward.contains_key(&from)
                {
                    onward.insert(from, (from, link, to));
                    queue.push_back(from);
                }
            }
        }
        Vec::new()
    }
}

fn write_path(path: Vec<(VertexId, Link, VertexId)>, out: &mut impl Write) -> io::Result<()> {
    path.into_iter()
        .try_for_each(|(from, link, to)| match link {
            Link::Parent => writeln!(out, "  {from} is a parent of {to}"),
            Link::Evidence => writeln!(out, "  {from} has an evidence edge to {to}"),
        })
}
