//! What checkpoints do to the rest of a primary: stopping it, or moving it ahead.

use mrv_config::ValidatorIndex;
use mrv_consensus::Committer;
use mrv_types::{BatchId, Header, Instant, PrimaryMessage, StorageError, ToWorker};

use super::Primary;
use crate::checkpoint::{Attester, Snapshot, Verdict};
use crate::output::{BatchSync, Sequencer};
use crate::sync::{CertificateWaiter, ParentFetcher};
use crate::{Effects, Event, LastVote, Write};

impl Primary {
    /// For the slices that this turn has finished, and the signatures that it has brought.
    pub(super) fn attest(&mut self, now: Instant, out: &mut Effects) {
        for (state, transactions, chain) in self.sequencer.take_states() {
            let statement = state.statement(&self.context.membership, transactions, chain);
            out.report(Event::Stated(Box::new(statement)));
            let may_sign = self.may_sign();
            self.attester
                .on_statement((statement, state), may_sign, &self.context, now);
        }
        let open_slice = (self.openings.as_ref()).map_or(u64::MAX, |open| open.point().slice);
        self.keeper.on_opened(open_slice, out);
        for verdict in self.attester.take_verdicts() {
            match verdict {
                Verdict::Signed(snapshot) => self.keeper.on_checkpoint(snapshot, open_slice, out),
                Verdict::Diverged(divergence) => self.histories.on_divergence(divergence, out),
            }
        }
    }

    pub(super) fn request_state_if_stranded(&mut self, now: Instant, out: &mut Effects) {
        if self.context.settings.makes_checkpoints() {
            let ours = (self.committer.dag(), &self.certificate_waiter);
            let is_stranded = self.catch_up.is_stranded(&self.context);
            let committee_round = self.pace.proposed_round();
            self.rejoin
                .request_due(ours, is_stranded, committee_round, &self.context, now, out);
        }
    }

    /// Goes on from the snapshot that this turn has fetched, if it is one that we may take.
    pub(super) fn rejoin_if_fetched(
        &mut self,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        let Some((peer, snapshot)) = self.rejoin.take_fetched() else {
            return Ok(());
        };
        let commit = snapshot.checkpoint.statement.commit;
        // A batch that no honest validator has opened may need our shares, so we must not skip it.
        let is_open = (self.openings.as_ref())
            .is_none_or(|openings| openings.history.is_opened_elsewhere(commit, &self.context));
        if is_open && commit >= self.committer.commits() && !self.histories.is_outvoted() {
            self.skip_to(snapshot, out)?;
            self.rejoin.stop_asking();
            self.catch_up
                .on_rejoined(peer, self.committer.dag(), &self.context, now);
        }
        Ok(())
    }

    /// Replaces consensus and the output, in one write. Our votes and our last header stay.
    fn skip_to(&mut self, snapshot: Snapshot, out: &mut Effects) -> Result<(), StorageError> {
        let (context, state) = (&self.context, &snapshot.state);
        let resume_point = snapshot.resume_point(context.settings.gc_depth);
        let horizon = resume_point.horizon;
        let skipped = self.readable().blocks..horizon.block;

        let mut committer = Committer::new(context.membership.clone(), &context.settings);
        committer.resume(&state.consensus);
        let dag = self.committer.dag();
        let still_needed = (horizon.round..=dag.highest_round()).flat_map(|round| dag.round(round));
        committer.restore(&[], still_needed.cloned().collect());
        let dedups = state.dedups.clone();
        let mut sequencer = Sequencer::new(
            &context.membership,
            &context.settings,
            &resume_point,
            dedups,
        )?;
        for certificate in committer.dag().uncommitted() {
            sequencer.on_certified(&certificate.header);
        }
        self.committer = committer;
        self.availability.on_rejoined(state.dedups.clone());
        let earlier = std::mem::replace(&mut self.sequencer, sequencer);
        self.release_skipped(earlier.waiting_headers(), out);
        self.batch_sync = BatchSync::new(horizon.block);
        self.certificate_waiter = CertificateWaiter::default();
        self.parent_fetcher = ParentFetcher::default();
        self.voter.on_dag_changed();
        self.if_blind(|openings| openings.give_up_below(horizon, resume_point.chain));
        self.resume_point = resume_point;

        out.writes
            .extend(state.dedups.iter().map(|(&(author, worker), dedup)| {
                let dedup = Box::new(dedup.clone());
                Write::Dedup {
                    author,
                    worker,
                    dedup,
                }
            }));
        out.writes.push(Write::ResumePoint(resume_point));
        // Workers delete batches on our word, so a power cut must not take us back before it.
        out.write_durably(Write::Prune(horizon));
        out.report(Event::Rejoined(skipped));
        // Its statements are for earlier slices, whose snapshots must not replace this one.
        self.attester = Attester::new(&self.context);
        self.keeper.on_checkpoint(snapshot, u64::MAX, out);
        Ok(())
    }

    /// Tells our workers which of their batches came out in the blocks that we skip. The rest are
    /// proposed as before. `unplaced` are committed here, and were not output yet.
    fn release_skipped<'a>(
        &mut self,
        unplaced: impl Iterator<Item = &'a Header>,
        out: &mut Effects,
    ) {
        let (me, availability) = (self.context.me, &self.availability);
        let is_output = |id: BatchId| availability.is_committed(id);
        let mut ours = self.proposer.own_batches.take_all(is_output);
        let of_this_turn = self.commits.drain(..).flat_map(|(_, headers)| headers);
        for header in unplaced.cloned().chain(of_this_turn) {
            ours.extend(header.batches().filter(|batch| batch.id.author == me));
        }
        ours.sort();
        ours.dedup();
        ours.into_iter().for_each(|batch| out.release(batch));
        for &worker in &self.context.membership.workers {
            let used_below = availability.committed_below(me, worker);
            out.tell_worker(worker, ToWorker::Resume { used_below });
        }
        self.proposer.granted_batches.on_commit(is_output);
    }

    /// We cannot tell how far we once were while our own store is lost, or our DAG is empty after rejoining.
    pub(super) fn tell_highest(&mut self, peer: ValidatorIndex, now: Instant, out: &mut Effects) {
        let dag = self.committer.dag();
        let highest = dag.round(dag.highest_round()).next();
        let bytes = highest.map_or(0, |certificate| certificate.approximate_bytes());
        if self.lost_store.is_none()
            && (highest.is_some() || dag.highest_round() == 0)
            && self.helper.charge(peer, bytes, now)
        {
            out.send(peer, PrimaryMessage::Highest(highest.cloned()));
        }
    }

    /// Stands in for the lost votes with one in a round above them all, once that round is known.
    pub(super) fn replace_lost_votes(&mut self, now: Instant, out: &mut Effects) {
        if std::mem::take(&mut self.must_record_loss) {
            // A restart without the flag must not take the certificates that we fetch for a whole store.
            out.write_durably(Write::LostStore(true));
        }
        let found =
            (self.lost_store.as_mut()).and_then(|lost| lost.end_turn(&self.context, now, out));
        let Some(round) = found else {
            return;
        };
        self.lost_store = None;
        let vote = LastVote {
            round,
            ..LastVote::default()
        };
        for author in self.context.membership.everyone().iter() {
            if self.last_vote(author).round <= round {
                self.voter.stay_silent(author, vote);
                out.writes.push(Write::Vote { author, vote });
            }
        }
        self.proposer.stay_silent(vote);
        out.write_durably(Write::LostStore(false));
        out.report(Event::SilentThrough(round));
    }
}
