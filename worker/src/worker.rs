//! Routes each input to the parts of a worker, and runs them at the end of a turn.

use std::collections::BTreeMap;

use mrv_blind::Sealer;
use mrv_config::{Round, Settings, ValidatorIndex, WorkerId};
use mrv_types::limits::MAX_EXTENSION_ROUNDS;
use mrv_types::{
    Batch, BatchBuilder, BatchId, BatchRef, Instant, Invalid, MAX_BATCHES_PER_MESSAGE, Membership,
    StorageError, ToPrimary, ToWorker, ValidatorSet, WorkerMessage,
};

use crate::allowance::Allowance;
use crate::fetcher::Fetcher;
use crate::helper::Helper;
use crate::opener::Opener;
use crate::own_batches::OwnBatches;
use crate::{Action, Effects, Storage, Write};

/// About the size of a [`BatchRef`] on the wire.
const REFERENCE_BYTES: u64 = 64;
/// Sorting or checking one batch's shares costs about as much as this many bytes.
const SHARES_BYTES: u64 = 256;

/// What a worker needs besides its storage.
#[derive(Debug)]
pub struct Setup {
    pub me: ValidatorIndex,
    pub id: WorkerId,
    pub membership: Membership,
    pub settings: Settings,
    /// The first sequence number if the storage is new, unless the primary knows a higher one.
    pub first_sequence: u64,
    /// Present exactly when batches are blind.
    pub sealer: Option<Sealer>,
}

/// Narwhal's worker, as a state machine.
///
/// It does no I/O and reads no clock. Its driver works in turns:
///
/// 1. Give it every input that is waiting. Fill a [`BatchMaker`](crate::BatchMaker), and while
///    [`Self::next_id`] has an id, [seal](Self::seal) due batches with it and [submit](Self::submit) them. With no
///    id, stop reading clients. Read no peer before [`Self::readable_at`].
/// 2. Call [`Self::end_turn`], also when only [`Self::next_deadline`] has passed.
/// 3. Apply the [`Effects`]: the early sends, then the writes, flushed if asked, then the actions.
///    The next turn reads those writes from the [`Storage`].
///
/// `now` never goes back. After a [`StorageError`], drop the worker and [recover](Self::recover) a
/// new one. Report each new connection, since messages may be lost with the old one.
pub struct Worker {
    me: ValidatorIndex,
    id: WorkerId,
    membership: Membership,
    sync_batches: bool,
    /// Our primary's settings may differ from ours, and ask for a flush that the store would skip.
    can_flush: bool,
    is_disk_low: bool,
    own_batches: OwnBatches,
    fetcher: Fetcher,
    helper: Helper,
    /// Present exactly when batches are blind.
    opener: Option<Opener>,
    allowance: Allowance,
    /// The primary's open question.
    mark: Option<u64>,
    /// The DAG's round, as our primary last gave it.
    round: Round,
    horizon: Round,
    pruned_below: Round,
    turn: Turn,
}

/// The inputs of this turn that need the storage.
#[derive(Default)]
struct Turn {
    to_keep: BTreeMap<BatchRef, Keeping>,
    /// Blind batches with their final place, each with its block and whether it is overdue.
    to_open: Vec<(BatchRef, u64, bool)>,
    may_prune: bool,
    /// The round of the header that waits for the open batch.
    seal_for: Option<Round>,
}

#[derive(Default)]
struct Keeping {
    /// The round for which our primary needs it, if it does.
    needed_for: Option<Round>,
    /// If it came in this turn.
    body: Option<Batch>,
    is_pushed: bool,
    is_output: bool,
}

impl Worker {
    /// Starts from whatever the storage holds, which may be nothing.
    ///
    /// Flush the storage first. What a kill left unflushed is sent again as if it were safe.
    pub fn recover(
        mut setup: Setup,
        storage: &dyn Storage,
        out: &mut Effects,
    ) -> Result<Self, StorageError> {
        let keys = setup.sealer.as_ref().map(|sealer| sealer.keys().clone());
        Ok(Self {
            opener: keys.map(|keys| Opener::new(&setup, keys)),
            me: setup.me,
            id: setup.id,
            sync_batches: setup.settings.sync_batches,
            can_flush: setup.settings.flushes_batches(),
            is_disk_low: false,
            own_batches: OwnBatches::recover(&mut setup, storage, out)?,
            fetcher: Fetcher::new(setup.me, &setup.settings),
            helper: Helper::default(),
            allowance: Allowance::new(setup.membership.stakes.len(), setup.settings.push_budget),
            mark: None,
            round: 0,
            horizon: 0,
            pruned_below: 0,
            turn: Turn::default(),
            membership: setup.membership,
        })
    }

    /// The id for the next batch, or `None` while too many earlier ones are outstanding.
    pub fn next_id(&self) -> Option<BatchId> {
        let own = &self.own_batches;
        own.has_room().then(|| own.upcoming_id())
    }

    /// As [`Self::next_id`], but whether or not a quorum keeps up: for a worker that is stopping,
    /// and must store what it has read.
    pub fn next_id_when_stopping(&self) -> Option<BatchId> {
        let own = &self.own_batches;
        own.has_room_when_stopping().then(|| own.upcoming_id())
    }

    /// Whether the open batch is due in this turn whatever its size and age, since a header waits for it.
    pub fn is_batch_awaited(&self) -> bool {
        self.turn.seal_for.is_some()
    }

    /// Whether the primary has said which ids are used. A batch that is sealed before that may get
    /// another id.
    pub fn has_resumed(&self) -> bool {
        self.own_batches.has_resumed()
    }

    /// Whether the primary has said that it signs nothing more, and so proposes no batch.
    pub fn is_primary_silenced(&self) -> bool {
        self.own_batches.may_sign() == Some(false)
    }

    /// Not while the disk is nearly full, or nothing would propose their transactions.
    pub fn takes_clients(&self) -> bool {
        !self.is_disk_low && !self.is_primary_silenced()
    }

    pub fn is_disk_low(&self) -> bool {
        self.is_disk_low
    }

    /// While the disk is nearly full, the worker stores only what its primary needs. Say so again
    /// for as long as it lasts: each time, the primary may prune a little more.
    pub fn set_disk_low(&mut self, is_low: bool, out: &mut Effects) {
        self.is_disk_low = is_low;
        if is_low {
            out.tell_primary(ToPrimary::DiskLow);
        }
    }

    /// Makes the transactions a batch, which is blind if the committee's are.
    pub fn seal(&mut self, transactions: BatchBuilder, id: BatchId) -> Batch {
        self.own_batches.seal(transactions, id)
    }

    /// Takes a batch that was sealed with the next id.
    pub fn submit(&mut self, batch: Batch, out: &mut Effects) {
        if let Some(opener) = &mut self.opener {
            opener.inspect(&batch);
        }
        out.actions.push(Action::Accepted(batch.clone()));
        out.tell_primary(ToPrimary::Stored {
            batch: *batch.reference(),
            round: self.round,
        });
        self.own_batches.add(batch, self.round, out);
    }

    /// An error means that no honest peer sends this: close the link, and drop what waits from it.
    pub fn on_message(
        &mut self,
        peer: ValidatorIndex,
        message: WorkerMessage,
        now: Instant,
    ) -> Result<(), Invalid> {
        if peer == self.me || !self.membership.everyone().contains(peer) {
            return Err(Invalid("a sender that is not a peer"));
        }
        let quorum_waiter = &mut self.own_batches.quorum_waiter;
        let references = match message {
            WorkerMessage::Batch(batch) => return self.on_batch(peer, batch, now),
            WorkerMessage::Ack { sequence }
                if quorum_waiter.on_stored_by(peer, sequence, &self.membership) =>
            {
                return Ok(());
            }
            WorkerMessage::Ack { .. } => 0,
            WorkerMessage::Refused { sequence } => {
                quorum_waiter.on_refused(peer, sequence, &self.membership, now);
                0
            }
            WorkerMessage::Fetch(batches) => {
                let count = batches.len();
                self.helper
                    .on_request(peer, batches, &mut self.allowance, now);
                count
            }
            WorkerMessage::Missing(batches) => {
                for batch in &batches {
                    self.fetcher.on_missing(peer, batch, now);
                    self.own_batches.salvage.on_missing(peer, batch);
                }
                batches.len()
            }
            WorkerMessage::Blind(message) => {
                let bytes = message.approximate_bytes() + message.batches() as u64 * SHARES_BYTES;
                self.allowance.on_wasted(peer, bytes, now);
                let opener = self.opener.as_mut();
                return opener
                    .ok_or(Invalid(
                        "a message about blind batches, which are not in use",
                    ))?
                    .on_message(peer, message);
            }
            WorkerMessage::Source(_) => {
                return Err(Invalid("a message for a batch source that is not in use"));
            }
        };
        self.allowance
            .on_wasted(peer, references as u64 * REFERENCE_BYTES, now);
        Ok(())
    }

    /// A peer that has sent too much of no use should not be read before this time.
    pub fn readable_at(&self, peer: ValidatorIndex) -> Instant {
        self.allowance.readable_at(peer)
    }

    pub fn on_primary(&mut self, message: ToWorker, out: &mut Effects) {
        match message {
            ToWorker::Keep { round, batches } => {
                for batch in batches {
                    self.keep(batch, Some(round));
                }
            }
            ToWorker::KeepOutput { round, batches } => {
                for batch in batches {
                    self.keep(batch, Some(round)).is_output = true;
                }
            }
            ToWorker::Output(batches) => batches
                .iter()
                .for_each(|batch| self.allowance.on_output(batch)),
            ToWorker::Mark(mark) => self.mark = Some(mark),
            ToWorker::Seal(round) => self.turn.seal_for = self.can_flush.then_some(round),
            ToWorker::Released(batch) => self.own_batches.on_released(batch, out),
            ToWorker::Resume { used_below } => self.own_batches.on_resume(used_below, out),
            ToWorker::Outstanding(batches) => self.own_batches.on_outstanding(batches),
            ToWorker::MaySign(may_sign) => self.own_batches.on_may_sign(may_sign, out),
            ToWorker::Open {
                block,
                batches,
                is_overdue,
            } => {
                let placed = batches.into_iter().map(|batch| (batch, block, is_overdue));
                self.turn.to_open.extend(placed);
            }
            ToWorker::OpenedBlocks(blocks) => {
                if let Some(opener) = &mut self.opener {
                    opener.on_progress(blocks);
                }
            }
            ToWorker::Progress { round, horizon } => {
                (self.round, self.horizon, self.turn.may_prune) = (round, horizon, true);
            }
        }
    }

    pub fn on_connected(&mut self, peer: ValidatorIndex, now: Instant) {
        self.own_batches.quorum_waiter.on_connected(peer);
        self.fetcher.on_link_changed(peer, true, now);
    }

    pub fn on_disconnected(&mut self, peer: ValidatorIndex, now: Instant) {
        self.own_batches.quorum_waiter.on_disconnected(peer);
        self.fetcher.on_link_changed(peer, false, now);
    }

    pub fn on_primary_connected(&mut self, out: &mut Effects) {
        self.own_batches.on_primary_connected(out);
        self.mark = None;
        // Word of their output may have been lost, and honest authors must not pay for that.
        self.allowance.forget_pushes();
    }

    /// Does all that the turn's inputs and the time call for.
    pub fn end_turn(
        &mut self,
        storage: &dyn Storage,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        let mut turn = std::mem::take(&mut self.turn);
        let (own, place) = (
            &mut self.own_batches,
            (self.round, self.fetcher.connected()),
        );
        own.end_turn(storage, &mut self.allowance, place, now, out)?;
        if let Some(mark) = self.mark.take_if(|_| !own.is_withholding()) {
            let next = own.upcoming_id();
            out.tell_primary(ToPrimary::Marked { mark, next });
        }
        if let Some(round) = turn.seal_for {
            // A header cannot be replaced, so the only copy of its batch must survive a power cut.
            out.flush |= !self.sync_batches && own.unconfirmed_bytes() > 0;
            let worker = self.id;
            out.tell_primary(ToPrimary::Flushed { worker, round });
        }
        if let Some(opener) = &mut self.opener {
            for (batch, block, is_overdue) in turn.to_open {
                opener.on_final(batch, block, is_overdue, now);
            }
            // Keeping an old batch longer copies it, for which a low disk has no room.
            let place = ((!self.is_disk_low).then_some(self.round), place.1);
            for batch in opener.end_turn(storage, &mut self.allowance, place, now, out)? {
                let keeping = turn.to_keep.entry(batch).or_default();
                keeping.needed_for = keeping.needed_for.max(Some(self.round));
                keeping.is_output = true;
            }
        }
        for (batch, keeping) in turn.to_keep {
            self.store(batch, keeping, storage, now, out)?;
        }
        self.helper
            .answer(storage, &mut self.allowance, now, &mut out.early_sends)?;
        for (peer, batches) in self.fetcher.due_requests(now) {
            self.allowance.on_requested(peer, &batches);
            let requests = batches.chunks(MAX_BATCHES_PER_MESSAGE);
            out.early_sends
                .extend(requests.map(|part| (peer, WorkerMessage::Fetch(part.to_vec()))));
        }
        if turn.may_prune && self.horizon > self.pruned_below {
            let horizon = self.horizon;
            self.pruned_below = horizon;
            self.own_batches
                .outlive(horizon, self.round.max(horizon), out);
            self.allowance.on_pruned(horizon);
            out.writes.push(Write::Prune(horizon));
        }
        Ok(())
    }

    /// When a turn is due even without input. It may have passed.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.fetcher
            .deadline()
            .into_iter()
            .chain(self.own_batches.deadline())
            .chain(self.opener.as_ref().and_then(Opener::deadline))
            .min()
    }

    pub fn connected(&self) -> ValidatorSet {
        self.fetcher.connected()
    }

    /// The size of each queue or map that can grow.
    pub fn queues(&self) -> [(&'static str, usize); 6] {
        let opener = self.opener.as_ref();
        [
            ("pending_batches", self.own_batches.size()),
            (
                "unconfirmed_bytes",
                self.own_batches.unconfirmed_bytes() as usize,
            ),
            ("wanted_batches", self.fetcher.size()),
            ("pushed_bytes", self.allowance.fullest_push_bytes() as usize),
            ("closed_batches", opener.map_or(0, Opener::size)),
            ("early_shares", opener.map_or(0, Opener::early_shares)),
        ]
    }

    fn on_batch(
        &mut self,
        peer: ValidatorIndex,
        batch: Batch,
        now: Instant,
    ) -> Result<(), Invalid> {
        let reference = *batch.reference();
        if let Err(invalid) = self.check_kind(&batch) {
            self.allowance.on_wasted(peer, reference.frame_bytes(), now);
            return Err(invalid);
        }
        let is_output = self.fetcher.is_wanted_for_output(&reference);
        let salvaged_for = self.own_batches.on_fetched(&batch).then_some(self.round);
        let wanted_for = salvaged_for.max(self.fetcher.on_arrived(peer, &reference, now));
        let is_pushed = reference.id.author == peer;
        if is_pushed {
            self.fetcher.on_pushed(reference.id, now);
        }
        // Anything else is a second answer to a request, or an attempt to speak for the author.
        let is_new = (is_pushed || wanted_for.is_some()) && {
            let keeping = self.keep(reference, wanted_for);
            keeping.is_pushed |= is_pushed;
            keeping.is_output |= is_output;
            keeping.body.replace(batch).is_none()
        };
        let was_requested = !is_pushed && self.allowance.on_answered(peer, &reference);
        if !is_new && !was_requested {
            self.allowance.on_wasted(peer, reference.frame_bytes(), now);
        }
        Ok(())
    }

    fn check_kind(&self, batch: &Batch) -> Result<(), Invalid> {
        match &self.opener {
            _ if batch.reference().id.worker != self.id => {
                Err(Invalid("a batch for another worker"))
            }
            Some(opener) if !opener.keys().scheme().fits(batch) => {
                Err(Invalid("a batch that is not blind"))
            }
            None if batch.envelope().is_some() => Err(Invalid("a blind batch")),
            _ => Ok(()),
        }
    }

    fn keep(&mut self, batch: BatchRef, needed_for: Option<Round>) -> &mut Keeping {
        let keeping = self.turn.to_keep.entry(batch).or_default();
        keeping.needed_for = keeping.needed_for.max(needed_for);
        keeping
    }

    /// What our primary needs is never refused: it has charged that to the author's reserve, or it is
    /// committed.
    fn store(
        &mut self,
        batch: BatchRef,
        keeping: Keeping,
        storage: &dyn Storage,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        let Keeping {
            needed_for,
            body,
            is_pushed,
            is_output,
        } = keeping;
        let (
            is_held,
            BatchId {
                author, sequence, ..
            },
        ) = (storage.holds(&batch)?, batch.id);
        // Our acknowledgement or vote promises that we can help to open the batch.
        if let (Some(opener), Some(body), false) = (&mut self.opener, &body, is_held)
            && !opener.inspect(body)
            && !is_output
        {
            if is_pushed {
                self.allowance.on_wasted(author, batch.frame_bytes(), now);
            }
            return Ok(());
        }
        let body = body.filter(|_| {
            let mut admit = || !self.is_disk_low && self.allowance.admit_push(batch, self.round);
            !is_held && (needed_for.is_some() || admit())
        });
        if is_pushed {
            let answer = if is_held || body.is_some() {
                WorkerMessage::Ack { sequence }
            } else {
                WorkerMessage::Refused { sequence }
            };
            out.actions.push(Action::Send(author, answer));
            if body.is_none() {
                self.allowance.on_wasted(author, batch.frame_bytes(), now);
            }
        }
        let round = match (body, needed_for) {
            (Some(body), _) => {
                if let Some(opener) = &mut self.opener {
                    opener.on_stored(&batch);
                }
                let round = self.round.max(needed_for.unwrap_or(0));
                // Files are pruned whole, so a batch that is kept far longer than its neighbours is
                // extended, which lets the store move it.
                let near = round.min(self.round + MAX_EXTENSION_ROUNDS);
                out.writes.push(Write::Batch {
                    batch: body,
                    round: near,
                });
                out.writes
                    .extend((round > near).then_some(Write::Extend { batch, round }));
                round
            }
            (None, Some(round)) if is_held => {
                out.writes.push(Write::Extend { batch, round });
                round
            }
            (None, Some(round)) => {
                self.fetcher.want(batch, round, is_output, now);
                return Ok(());
            }
            // Pushing a batch again keeps it no longer.
            (None, None) => return Ok(()),
        };
        out.flush |= self.sync_batches;
        out.tell_primary(ToPrimary::Stored { batch, round });
        Ok(())
    }
}
