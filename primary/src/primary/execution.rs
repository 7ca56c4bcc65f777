//! What follows from commits: the output, pruning, and the point from which a restart resumes.

use mrv_config::{Round, WorkerId};
use mrv_types::{Instant, StorageError, ToWorker};

use super::Primary;
use crate::output::Openings;
use crate::{Effects, Event, ResumePoint, Storage, Write};

impl Primary {
    pub(super) fn output(
        &mut self,
        storage: &dyn Storage,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        self.sequencer.complete(self.committer.take_states());
        for (commit, headers) in std::mem::take(&mut self.commits) {
            (self.proposer.own_batches).on_commit(self.context.me, &commit, &headers);
            self.proposer
                .granted_batches
                .on_commit(|id| self.availability.is_committed(id));
            self.sequencer.on_commit(&commit, &headers, out)?;
            self.parent_fetcher
                .collect_garbage(self.committer.gc_round_after(&commit));
            out.writes.push(Write::Commit(commit.clone()));
            out.report(Event::Committed { commit, headers });
        }
        self.make_room();
        let frontier = self.committer.last_leader_round();
        self.batch_sync.repeat_due(frontier, now, out);
        self.batch_sync.refill(
            storage,
            self.resume_point.blocks,
            frontier,
            &mut self.availability.stored,
            out,
        )?;
        let placed = self.sequencer.end_turn(out)?;
        for block in &placed {
            self.batch_sync
                .on_block(block, frontier, &mut self.availability.stored, out);
            for batch in block
                .batches
                .iter()
                .filter(|batch| batch.id.author == self.context.me)
            {
                out.release(*batch);
            }
            out.writes.push(Write::Block(block.clone()));
            out.report(Event::Output(block.clone()));
        }
        match &mut self.openings {
            Some(openings) => {
                openings.end_turn(storage, self.resume_point.blocks, &placed, now, out)
            }
            None => Ok(()),
        }
    }

    pub(super) fn make_room(&mut self) {
        let own_batches = &mut self.proposer.own_batches;
        own_batches.make_room(self.context.me, &self.committer, self.pace.round());
    }

    pub(super) fn readable(&self) -> ResumePoint {
        match self.openings.as_ref().map(Openings::point) {
            Some(open) => ResumePoint {
                blocks: open.blocks,
                transactions: open.transactions,
                chain: open.chain,
                ..self.resume_point
            },
            None => self.resume_point,
        }
    }

    /// Prunes if it is time, and writes the resume point with the turn's other writes.
    pub(super) fn save(
        &mut self,
        storage: &dyn Storage,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        let (commits, frontier) = (self.committer.commits(), self.committer.last_leader_round());
        let (open_slice, needed_above) = self
            .sequencer
            .oldest_open()
            .unwrap_or((commits, self.dag().gc_round()));
        let stored = &self.resume_point;
        let rounds = match &mut self.openings {
            Some(openings) => openings.prunable(storage, stored, needed_above, &self.context)?,
            None => 0..=needed_above,
        };
        // Readers get `retain_rounds` behind the blocks that they can read, also after a long wait.
        let frontier = match self.openings {
            Some(_) => frontier.min(rounds.end() + self.context.settings.gc_depth),
            None => frontier,
        };
        let rejoined_above = match self.context.settings.makes_checkpoints() {
            true => self.keeper.needed_above(),
            false => Round::MAX..=Round::MAX,
        };
        let pruned = (self.retention).next_horizon(
            storage,
            stored,
            frontier,
            rounds,
            rejoined_above,
            now,
        )?;
        if let Some(openings) = &mut self.openings {
            if let Some(horizon) = pruned {
                openings.on_pruned(horizon, storage, out)?;
            }
            openings.save(out);
        }
        if let Some(horizon) = pruned {
            self.batch_sync.on_pruned(horizon.block);
            self.availability.on_pruned(horizon.round);
            // Workers delete batches on our word, so a power cut must not take us back before it.
            out.write_durably(Write::Prune(horizon));
        }
        if !out.writes.is_empty() {
            let (blocks, transactions, chain) = self.sequencer.position();
            let horizon = pruned.unwrap_or(self.resume_point.horizon);
            let blocks_held = self.batch_sync.blocks_held();
            let resume_point = ResumePoint {
                commits,
                open_slice,
                blocks,
                transactions,
                chain,
                blocks_held,
                horizon,
            };
            if std::mem::replace(&mut self.resume_point, resume_point) != resume_point {
                out.writes.push(Write::ResumePoint(resume_point));
            }
        }
        let progress = (self.dag().highest_round(), self.resume_point.horizon.round);
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.context
                .membership
                .workers
                .iter()
                .for_each(|&worker| self.tell_progress(worker, out));
        }
        Ok(())
    }

    pub(super) fn tell_progress(&self, worker: WorkerId, out: &mut Effects) {
        let horizon = (self.availability.stored).workers_horizon(self.resume_point.horizon.round);
        let round = self.dag().highest_round();
        out.tell_worker(worker, ToWorker::Progress { round, horizon });
        if let Some(openings) = &self.openings {
            let blocks = self.resume_point.horizon.block..openings.point().blocks;
            out.tell_worker(worker, ToWorker::OpenedBlocks(blocks));
        }
    }
}
