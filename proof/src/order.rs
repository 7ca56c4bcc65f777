//! Orders a proof's slices again, and compares.
//!
//! The engine gets no previews and no promises, so the order rests on the signed commits alone.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use mrv_config::{Ordering, Round};
use mrv_consensus::tusk_order;
use mrv_executor::{Engine, Vertex, VertexId};
use mrv_primary::engine_vertex;
use mrv_types::{CommittedVertex, Slot, ValidatorSet};

use crate::{Refusal, Trusted};

pub(crate) struct Order {
    /// Absent when commits go out in Tusk's order.
    engine: Option<Engine>,
    rule: &'static str,
    gc_depth: Round,
    /// The last leader's round, unless this is the first slice.
    frontier: Option<Round>,
    /// The proof's blocks above the garbage-collection round, by round.
    committed: BTreeMap<Round, ValidatorSet>,
    /// Below this round, blocks may have come in slices before the proof's first.
    whole_from: Round,
    unsealed: BTreeSet<u64>,
    /// The blocks that the engine has not released yet, each with its index.
    waiting: VecDeque<(u64, VertexId)>,
}

/// The prover's must be the same, or it could end a proof too soon.
pub(crate) fn engine(trusted: &Trusted, first_slice: u64) -> Option<Engine> {
    let engine = trusted.trace_header(first_slice).engine();
    (trusted.settings.ordering == Ordering::Mrv).then(|| engine.expect("the settings are checked"))
}

pub(crate) fn vertex_id(Slot { round, creator }: Slot) -> VertexId {
    VertexId { round, creator }
}

impl Order {
    pub(crate) fn new(trusted: &Trusted, first_slice: u64) -> Self {
        Self {
            engine: engine(trusted, first_slice),
            rule: trusted.rule(),
            gc_depth: trusted.settings.gc_depth,
            frontier: None,
            committed: BTreeMap::new(),
            whole_from: 1,
            unsealed: BTreeSet::new(),
            waiting: VecDeque::new(),
        }
    }

    /// Takes a slice in the order of its blocks, and returns it as a trace has it.
    pub(crate) fn on_slice(
        &mut self,
        (slice, first_block): (u64, u64),
        blocks: &[CommittedVertex],
    ) -> Result<Vec<Vertex>, Refusal> {
        let refusal = |cause: &dyn ToString| Refusal::Slice {
            slice,
            cause: cause.to_string(),
        };
        let commit = tusk_order(blocks)
            .ok_or_else(|| refusal(&"its blocks are not one leader and its ancestors"))?;
        self.check_history(slice, &commit)
            .map_err(|cause| refusal(&cause))?;
        let vertex = |vertex: &CommittedVertex| engine_vertex(vertex.slot, vertex.parents);
        let commit: Vec<_> = commit.iter().map(vertex).collect();
        let ids = blocks.iter().map(|block| vertex_id(block.slot));
        self.waiting.extend((first_block..).zip(ids));
        let order: Vec<_> = match &mut self.engine {
            Some(engine) => {
                let step = engine.commit(&commit).map_err(|cause| refusal(&cause))?;
                self.unsealed.insert(slice);
                for sealed in &step.sealed {
                    self.unsealed.remove(&sealed.slice);
                }
                step.released.iter().map(|next| next.vertex).collect()
            }
            None => commit.iter().map(Vertex::id).collect(),
        };
        for (expected, (block, found)) in order.iter().zip(self.waiting.drain(..order.len())) {
            if *expected != found {
                return Err(Refusal::Order {
                    rule: self.rule,
                    block,
                    found,
                    expected: *expected,
                });
            }
        }
        Ok(commit)
    }

    /// Fails unless the slices up to this one have sealed, and so all their blocks are released.
    pub(crate) fn finish(&self, last_slice: u64) -> Result<(), Refusal> {
        match self.unsealed.first() {
            Some(&slice) if slice <= last_slice => Err(Refusal::Unsettled { slice }),
            _ => Ok(()),
        }
    }

    /// Whether the commit has each of its leader's ancestors that is due, and no block again.
    fn check_history(&mut self, slice: u64, commit: &[CommittedVertex]) -> Result<(), String> {
        let (lowest, leader) = (commit[0].slot.round, commit[commit.len() - 1].slot.round);
        let last = self.frontier.replace(leader);
        let gc_round = last.unwrap_or(0).saturating_sub(self.gc_depth);
        // This also bounds how many slices the engine holds at a time.
        if last >= Some(leader) || lowest <= gc_round {
            return Err("its rounds do not follow the last leader's".into());
        }
        if last.is_none() && slice > 0 {
            self.whole_from = leader;
        }
        self.whole_from = self.whole_from.max(gc_round + 1);
        self.committed = self.committed.split_off(&(gc_round + 1));
        for &CommittedVertex { slot, parents } in commit {
            let (id, round) = (vertex_id(slot), slot.round - 1);
            let missing = parents - self.committed.get(&round).copied().unwrap_or_default();
            if let Some(creator) = missing.iter().next().filter(|_| round >= self.whole_from) {
                return Err(format!("it leaves out {round}:{creator}, a parent of {id}"));
            }
            if !self
                .committed
                .entry(slot.round)
                .or_default()
                .insert(slot.creator)
            {
                return Err(format!("{id} is in an earlier slice too"));
            }
        }
        Ok(())
    }
}
