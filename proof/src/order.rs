//! Orders a proof's slices again, and compares.
//!
//! The engine gets no previews and no promises, so the order rests on the signed commits alone.

use std::collections::VecDeque;

use mrv_config::{Ordering, Round};
use mrv_consensus::tusk_order;
use mrv_executor::{Engine, Vertex, VertexId};
use mrv_primary::engine_vertex;
use mrv_types::{CommittedVertex, Slot};

use crate::{Refusal, Trusted};

pub(crate) struct Order {
    /// Absent when commits go out in Tusk's order.
    engine: Option<Engine>,
    rule: &'static str,
    gc_depth: Round,
    /// The last leader's round, unless this is the first slice.
    frontier: Option<Round>,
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
        let (lowest, leader) = (commit[0].slot.round, commit[commit.len() - 1].slot.round);
        // This also bounds how many slices the engine holds at a time.
        if (self.frontier.replace(leader))
            .is_some_and(|last| leader <= last || lowest + self.gc_depth <= last)
        {
            return Err(refusal(&"its rounds do not follow the last leader's"));
        }
        let vertex = |vertex: &CommittedVertex| engine_vertex(vertex.slot, vertex.parents);
        let commit: Vec<_> = commit.iter().map(vertex).collect();
        let ids = blocks.iter().map(|block| vertex_id(block.slot));
        self.waiting.extend((first_block..).zip(ids));
        let order: Vec<_> = match &mut self.engine {
            Some(engine) => {
                let step = engine.commit(&commit).map_err(|cause| refusal(&cause))?;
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

    /// Fails unless the order is confirmed up to this block.
    pub(crate) fn finish(&self, last_block: u64) -> Result<(), Refusal> {
        match (&self.engine, self.waiting.front()) {
            (Some(engine), Some(&(block, _))) if block <= last_block => Err(Refusal::Unsettled {
                slice: engine.oldest_unfinished_slice(),
            }),
            _ => Ok(()),
        }
    }
}
