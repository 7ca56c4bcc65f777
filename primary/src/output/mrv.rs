//! The one place where MRV meets the validator: commits go in, and slots come out in final order.

use mrv_config::{MrvRule, MrvTieBreak, Round, Settings, Stakes};
use mrv_executor::{Engine, Options, Released, Rule, TieBreak, Vertex};
use mrv_types::{Commit, Header, Slot, StorageError, ValidatorSet};

use crate::{Effects, Event};

const MAX_UNPREVIEWED: usize = 4096;
/// A preview costs the square of the slice whatever it adds, so large committees go in groups.
const PREVIEWS_PER_ROUND: usize = 6;

/// An engine that is told what our DAG guarantees, which lets it release blocks sooner.
pub fn validator_engine(
    stakes: &Stakes,
    options: Options,
    gc_depth: Round,
) -> Result<Engine, mrv_executor::Error> {
    let engine = Engine::new(stakes.as_slice(), options)?;
    Ok(engine.with_quorum_parents().with_gc_depth(gc_depth))
}

/// The engine's options under these settings.
pub fn engine_options(settings: &Settings) -> Options {
    Options {
        rule: match settings.mrv_rule {
            MrvRule::StoppingTime => Rule::StoppingTime,
            MrvRule::FixedWindow => Rule::FixedWindow,
        },
        window: Some(settings.window()),
        f: settings.mrv_f,
        tie_break: match settings.mrv_tie_break {
            MrvTieBreak::Creator => TieBreak::Creator,
            MrvTieBreak::Shuffled => TieBreak::Shuffled,
        },
    }
}

/// A commit as the engine and traces take it.
pub fn engine_vertices(commit: &Commit) -> Vec<Vertex> {
    commit
        .vertices
        .iter()
        .map(|vertex| engine_vertex(vertex.slot, vertex.parents))
        .collect()
}

pub fn engine_vertex(Slot { round, creator }: Slot, parents: ValidatorSet) -> Vertex {
    Vertex {
        round,
        creator,
        parents: parents.iter().collect(),
    }
}

/// Commits come from our own DAG, so only a damaged store or too many faulty validators cause this.
fn refused(cause: mrv_executor::Error) -> StorageError {
    StorageError(format!(
        "the ordering engine refused the stored DAG: {cause}"
    ))
}

pub(super) struct Mrv {
    engine: Engine,
    /// Certified vertices that the engine has not been shown yet.
    unpreviewed: Vec<Vertex>,
    preview_group: usize,
    releases_early: bool,
}

impl Mrv {
    /// `first_slice` is the index of the first commit that it will get.
    pub(super) fn new(
        stakes: &Stakes,
        settings: &Settings,
        first_slice: u64,
    ) -> Result<Self, StorageError> {
        let mut engine = validator_engine(stakes, engine_options(settings), settings.gc_depth)
            .map_err(refused)?;
        if !settings.early_release {
            engine = engine.without_early_release();
        }
        Ok(Self {
            engine: engine.starting_at(first_slice),
            unpreviewed: Vec::new(),
            preview_group: (stakes.len() / PREVIEWS_PER_ROUND).max(1),
            releases_early: settings.early_release,
        })
    }

    /// Notes a certificate before it is committed. It is never evidence, but it rules out every
    /// other content for its slot, which lets the engine prove an order sooner.
    pub(super) fn on_certified(&mut self, header: &Header) {
        if self.releases_early {
            self.unpreviewed
                .push(engine_vertex(header.slot(), header.parents()));
        }
    }

    /// Returns the slots whose places have become final, in order.
    pub(super) fn on_commit(
        &mut self,
        commit: &Commit,
        out: &mut Effects,
    ) -> Result<Vec<Slot>, StorageError> {
        let mut released = self.preview(1)?;
        let step = self
            .engine
            .commit(&engine_vertices(commit))
            .map_err(refused)?;
        for sealed in step.sealed {
            out.report(Event::Sealed(sealed));
        }
        released.extend(step.released.iter().map(slot_of));
        Ok(released)
    }

    /// As [`Self::on_commit`], for this turn's certificates.
    pub(super) fn end_turn(&mut self, blocks_are_waiting: bool) -> Result<Vec<Slot>, StorageError> {
        // With nothing to release, previews can wait for the next commit and go in together.
        self.preview(if blocks_are_waiting {
            self.preview_group
        } else {
            MAX_UNPREVIEWED
        })
    }

    /// Shows the engine the new certificates, if there are at least `fewest`.
    fn preview(&mut self, fewest: usize) -> Result<Vec<Slot>, StorageError> {
        if self.unpreviewed.len() < fewest {
            return Ok(Vec::new());
        }
        let released = self.engine.preview(&std::mem::take(&mut self.unpreviewed));
        Ok(released.map_err(refused)?.iter().map(slot_of).collect())
    }
}

fn slot_of(released: &Released) -> Slot {
    Slot {
        round: released.vertex.round,
        creator: released.vertex.creator,
    }
}
