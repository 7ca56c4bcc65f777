//! What our own workers tell us, and what they must know when they connect.

use mrv_config::WorkerId;
use mrv_types::{BatchRef, Instant, ToPrimary, ToWorker};

use super::Primary;
use crate::Effects;
use crate::output::Openings;

impl Primary {
    pub fn on_worker(&mut self, message: ToPrimary, now: Instant, out: &mut Effects) {
        let (own_batches, round) = (&mut self.proposer.own_batches, self.pace.round());
        match message {
            ToPrimary::Sealed(batch) | ToPrimary::Ready(batch) | ToPrimary::Withdrawn(batch)
                if self.availability.is_committed(batch.id) =>
            {
                if self.sequencer.has_output(batch.id) {
                    out.release(batch);
                }
            }
            ToPrimary::Sealed(batch) => own_batches.add(batch, false, round),
            ToPrimary::Ready(batch) => own_batches.add(batch, true, round),
            ToPrimary::Withdrawn(batch) => own_batches.withdraw(batch.id),
            ToPrimary::Stored { batch, round } => {
                self.availability.stored.insert(batch, round);
                self.voter.on_news(&batch, &self.availability);
                self.voucher.on_news(&batch, &self.availability);
                if self.batch_sync.on_stored(&batch, &self.availability.stored) {
                    self.availability.stored.forget(&batch);
                    out.uncharge([batch]);
                }
            }
            ToPrimary::Marked { mark, next } => {
                self.proposer
                    .granted_batches
                    .on_marked(mark, next, &self.context, out)
            }
            ToPrimary::Flushed { worker, round } => self.proposer.on_flushed(worker, round),
            ToPrimary::DiskLow => self.on_disk_low(),
            ToPrimary::Opened { batch, is_void } => {
                self.if_blind(|openings| openings.on_opened(batch, is_void))
            }
            ToPrimary::PeersPruned { oldest_block } => {
                self.if_blind(|openings| openings.history.on_peers_pruned(oldest_block, now))
            }
            ToPrimary::Asked(placed) => self.if_blind(|openings| openings.on_asked(placed)),
        }
    }

    pub fn on_worker_connected(&mut self, worker: WorkerId, out: &mut Effects) {
        self.availability.stored.forget_worker(worker);
        self.tell_progress(worker, out);
        self.resume(worker, out);
        if let Some(may_sign) = self.told_may_sign {
            out.tell_worker(worker, ToWorker::MaySign(may_sign));
        }
        self.voter.ask_again(Some(worker), out);
        self.voucher.ask_again(worker, out);
        self.proposer
            .granted_batches
            .on_worker_connected(&self.context, out);
        self.batch_sync.repeat_soon();
        self.if_blind(Openings::repeat_soon);
    }

    /// Tells the workers when the roll call has ended, and when we stop signing for good.
    pub(super) fn tell_may_sign(&mut self, out: &mut Effects) {
        let is_known = self.may_sign() || !self.histories.may_sign();
        let may_sign = self.may_sign();
        if is_known && self.told_may_sign.replace(may_sign) != Some(may_sign) {
            for &worker in &self.context.membership.workers {
                out.tell_worker(worker, ToWorker::MaySign(may_sign));
            }
        }
    }

    /// Tells a worker all that we know of its own batches, since its store may know less.
    fn resume(&mut self, worker: WorkerId, out: &mut Effects) {
        let me = self.context.me;
        let mut outstanding = self.proposer.own_batches.forget_worker(worker);
        // After a restart of ours, only headers still name them.
        let certified = self.dag().uncommitted().map(|certified| &certified.header);
        let open = self.aggregator.uncertified(me).map(|(header, _)| header);
        let named = certified.chain(open).flat_map(|header| header.batches());
        let is_outstanding = |batch: &&BatchRef| {
            (batch.id.author, batch.id.worker) == (me, worker)
                && !self.availability.is_committed(batch.id)
        };
        outstanding.extend(named.filter(is_outstanding));
        outstanding.sort();
        outstanding.dedup();
        let newest = outstanding.last().map(|batch| batch.id.sequence);
        let used_below = newest
            .map_or(0, |sequence| sequence.saturating_add(1))
            .max(self.availability.committed_below(me, worker));
        out.tell_worker(worker, ToWorker::Resume { used_below });
        out.ask_workers(outstanding, ToWorker::Outstanding);
    }
}
