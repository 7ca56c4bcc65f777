//! Routes each input to the parts of a primary, and runs them at the end of a turn.

mod admission;
mod certification;
mod checkpoints;
mod execution;
mod look_ahead;
mod workers;

use std::time::Duration;

use mrv_config::{Round, ValidatorIndex};
use mrv_consensus::{Committer, Dag};
use mrv_types::{
    Certificate, Checkpoint, Commit, Header, Instant, PrimaryMessage, Slot, StorageError,
    ValidatorSet, Verified,
};

use crate::allowance::Allowance;
use crate::checkpoint::{Attester, Keeper, LostStore, Rejoin};
use crate::context::Context;
use crate::output::{BatchSync, Openings, Sequencer};
use crate::pace::Pace;
use crate::propose::{HandOver, Proposer};
use crate::storage::recovery;
use crate::storage::retention::Retention;
use crate::sync::{CatchUp, CertificateWaiter, Helper, Histories, ParentFetcher, RollCall};
use crate::vote::{Aggregator, Availability, StoredBatches, Voter, Voucher};
use crate::{Effects, LastVote, ResumePoint, Setup, Storage};

const TURN_MESSAGES_PER_VALIDATOR: usize = 16;

/// A primary's progress and the sizes of its queues.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// The highest round in the DAG.
    pub round: Round,
    /// The round of the last committed leader.
    pub frontier: Round,
    pub resume_point: ResumePoint,
    /// The same for readers, whose blocks end before the first with a blind batch that is closed.
    pub readable: ResumePoint,
    pub connected: ValidatorSet,
    pub is_behind: bool,
    pub is_stranded: bool,
    /// The peers that hold another history.
    pub dissenters: ValidatorSet,
    /// Whether those have validity stake, so that the output has stopped.
    pub is_outvoted: bool,
    /// Whether our key has signed what the store does not know, so that we sign nothing.
    pub has_unknown_vote: bool,
    /// Whether our store was lost, and we do not know yet how long to stay silent.
    pub is_store_lost: bool,
    /// The newest.
    pub checkpoint: Option<Checkpoint>,
    /// The number of entries in each queue or map that can grow.
    pub queues: Vec<(&'static str, usize)>,
}

/// Narwhal's primary, with consensus and the ordering of the output, as a state machine.
///
/// It does no I/O and reads no clock. Its driver works in turns:
///
/// 1. Give it every input that is waiting. Verify together the peers' messages that
///    [`Self::look_ahead`] picks, and then have it [take](Self::take) them all. If it refuses one, close
///    the link and drop what else waits from it. Read no peer before [`Self::readable_at`].
/// 2. Call [`Self::end_turn`], also when only [`Self::next_deadline`] has passed.
/// 3. Apply the [`Effects`]: all writes as one atomic write, flushed if asked, and then the actions.
///    The next turn reads those writes from the [`Storage`].
///
/// `now` never goes back. After an error, drop the primary and [recover](Self::recover) a new one.
/// A message may be lost with its connection: report each new connection, and the primary sends
/// again whatever still matters.
pub struct Primary {
    context: Context,
    committer: Committer,
    sequencer: Sequencer,
    proposer: Proposer,
    hand_over: HandOver,
    voter: Voter,
    voucher: Voucher,
    aggregator: Aggregator,
    availability: Availability,
    batch_sync: BatchSync,
    /// Present exactly when batches are blind.
    openings: Option<Openings>,
    certificate_waiter: CertificateWaiter,
    parent_fetcher: ParentFetcher,
    catch_up: CatchUp,
    helper: Helper,
    histories: Histories,
    roll_call: RollCall,
    attester: Attester,
    keeper: Keeper,
    rejoin: Rejoin,
    /// Present until the votes that were lost with a store are made up for.
    lost_store: Option<LostStore>,
    must_record_loss: bool,
    retention: Retention,
    pace: Pace,
    allowance: Allowance,
    /// The commits of this turn.
    commits: Vec<(Commit, Vec<Header>)>,
    /// As last written.
    resume_point: ResumePoint,
    /// As last told to the workers.
    progress: (Round, Round),
    told_may_sign: Option<bool>,
}

impl Primary {
    /// Starts from whatever the storage holds, which may be nothing.
    ///
    /// Flush the storage first. What a kill left unflushed is sent again as if it were safe.
    pub fn recover(
        setup: Setup,
        storage: &dyn Storage,
        now: Instant,
    ) -> Result<Self, StorageError> {
        let roll_call = RollCall::new(setup.roll_call_wait);
        let must_record_loss = setup.has_lost_store;
        let context = Context::new(setup);
        let saved = storage.saved()?;
        let mut committer = Committer::new(context.membership.clone(), &context.settings);
        let mut sequencer = Sequencer::new(
            &context.membership,
            &context.settings,
            &saved.resume_point,
            saved.dedups,
        )?;
        let snapshot = saved.snapshot.as_ref();
        recovery::replay(
            storage,
            &saved.resume_point,
            snapshot,
            &mut committer,
            &mut sequencer,
        )?;
        let stored = StoredBatches::new(context.settings.gc_depth, committer.dag().highest_round());
        // The replay may have released more than was saved, as after `early_release` is turned on.
        let mut availability = Availability::new(stored, sequencer.dedups().clone());
        sequencer
            .waiting_headers()
            .for_each(|header| availability.on_committed(header));
        // A store that replaces a lost one has a vote for ourselves, up to which we may have proposed.
        let silent_through = saved.votes.get(&context.me).copied().unwrap_or_default();
        let proposed = saved.proposal.as_ref().map(|header| LastVote {
            round: header.round(),
            header: header.digest(),
        });
        let last_proposal = proposed
            .filter(|last| last.round > silent_through.round)
            .unwrap_or(silent_through);
        let validators = context.membership.stakes.len();
        let has_signed = saved.proposal.is_some() || !saved.votes.is_empty();
        let mut primary = Self {
            proposer: Proposer::new(last_proposal, now),
            hand_over: HandOver::new(context.me),
            voter: Voter::new(saved.votes),
            voucher: Voucher::default(),
            aggregator: Aggregator::new(validators, &context.settings),
            availability,
            batch_sync: BatchSync::new(saved.resume_point.blocks_held),
            openings: (context.settings.blind_batches)
                .then(|| Openings::new(saved.open_point, saved.resume_point.horizon)),
            certificate_waiter: CertificateWaiter::default(),
            parent_fetcher: ParentFetcher::default(),
            catch_up: CatchUp::new(committer.dag(), &context, now),
            helper: Helper::new(validators),
            histories: Histories::default(),
            roll_call,
            attester: Attester::new(&context),
            keeper: Keeper::new(saved.checkpoint, saved.snapshot, &context),
            rejoin: Rejoin::new(context.me),
            lost_store: None,
            must_record_loss,
            retention: Retention::new(&context.settings),
            pace: Pace::new(validators),
            allowance: Allowance::new(validators),
            commits: Vec::new(),
            resume_point: saved.resume_point,
            progress: (0, 0),
            told_may_sign: None,
            context,
            committer,
            sequencer,
        };
        primary.pace.update(primary.dag().highest_round(), now);
        primary.make_room();
        // The alarm ends once the operator has told us to stay silent through that vote's round.
        let unknown_vote = saved
            .unknown_vote
            .filter(|certificate| primary.has_unknown_vote(certificate));
        // Needless silences can overlap, and those of a third of the stake would never end.
        if must_record_loss && has_signed && !saved.is_lost && unknown_vote.is_none() {
            return Err(StorageError(
                "--lost-store is given, but the store holds votes. Leave the flag out if this is the store that \
                 the validator last ran with. If it is an older copy, move its primary/ away"
                    .into(),
            ));
        }
        let is_lost = must_record_loss || saved.is_lost;
        primary.lost_store = is_lost.then(LostStore::default);
        primary.histories = Histories::new(
            saved.conflict,
            saved.divergence,
            unknown_vote.filter(|_| !is_lost),
            &primary.context,
        );
        // The last header that we wrote down is offered again unless it is certified.
        if let Some(header) = saved.proposal.filter(|header| {
            !primary.dag().is_settled(header.slot()) && primary.histories.may_sign() && !is_lost
        }) {
            primary.aggregator.open(&header, &primary.context, now);
            primary.sign(&header);
        }
        Ok(primary)
    }

    pub fn committer(&self) -> &Committer {
        &self.committer
    }

    pub fn dag(&self) -> &Dag {
        self.committer.dag()
    }

    pub fn on_message(
        &mut self,
        message: Verified<PrimaryMessage>,
        now: Instant,
        out: &mut Effects,
    ) {
        let (sender, message) = message.into_parts();
        if !self.can_use(sender, &message, now) {
            return;
        }
        let is_refunded = match message.clone() {
            PrimaryMessage::Header(header) => {
                self.on_header(&header, now, out);
                false
            }
            PrimaryMessage::Vote(vote) => {
                let round = self.dag().highest_round();
                self.aggregator.on_vote(sender, vote, round, &self.context);
                self.certify(now, out);
                true
            }
            PrimaryMessage::Certificate(certificate) => {
                self.on_certificate(sender, certificate, now, out)
            }
            PrimaryMessage::VouchRequest(list) => {
                self.voucher.on_request(
                    &list,
                    &mut self.availability,
                    &self.pace,
                    &self.context,
                    now,
                    out,
                );
                false
            }
            PrimaryMessage::Vouch(vouch) => {
                self.hand_over.on_vouch(sender, vouch);
                true
            }
            PrimaryMessage::Grant(grant) => {
                self.proposer.granted_batches.add(grant, &self.context, out);
                false
            }
            PrimaryMessage::Fetch(rounds) => {
                self.helper
                    .on_request(sender, rounds, self.committer.dag(), now);
                false
            }
            PrimaryMessage::FetchEnd { oldest_round } => {
                let (dag, waiter) = (self.committer.dag(), &self.certificate_waiter);
                self.catch_up
                    .on_answer(sender, oldest_round, dag, waiter, now);
                self.rejoin.on_horizon(sender, oldest_round, &self.context);
                false
            }
            PrimaryMessage::Opened { slice } => {
                self.if_blind(|openings| openings.history.on_opened_by(sender, slice));
                false
            }
            PrimaryMessage::Attestation(attestation) => {
                (self.attester).on_attestation(sender, *attestation, &self.context)
            }
            PrimaryMessage::FetchState => {
                self.keeper.on_request(sender, now, out);
                false
            }
            PrimaryMessage::State(piece) => {
                self.rejoin.on_piece(*piece, &self.context, now);
                false
            }
            PrimaryMessage::FetchHighest => {
                self.tell_highest(sender, now, out);
                false
            }
            PrimaryMessage::Highest(certificate) => {
                if let Some(lost) = &mut self.lost_store {
                    lost.on_answer(sender, certificate.map_or(0, |highest| highest.round()));
                }
                false
            }
            PrimaryMessage::Recall(last_votes) => {
                let (dag, open) = (self.committer.dag(), self.aggregator.votes_of(sender));
                out.send(
                    sender,
                    self.roll_call.answer(sender, &last_votes, dag, open),
                );
                false
            }
            PrimaryMessage::Reminder {
                vote,
                searched_above,
            } => {
                self.roll_call.on_reminder(sender, searched_above);
                let me = self.context.me;
                let shown = vote.map(|(header, ours)| Certificate::new(header, [(me, ours)]));
                if let Some(shown) = shown.filter(|shown| self.has_unknown_vote(shown)) {
                    self.histories.on_unknown_vote(&shown, out);
                }
                false
            }
        };
        if is_refunded {
            self.allowance.refund(sender, &message);
        }
    }

    /// Prunes a part of the history early. Repeat it for as long as the disk is nearly full.
    pub fn on_disk_low(&mut self) {
        self.retention.on_disk_low();
    }

    /// Tells the peer how far the DAG is, and repeats what only we may be able to give it.
    pub fn on_connected(&mut self, peer: ValidatorIndex, now: Instant, out: &mut Effects) {
        self.context.connected.insert(peer);
        self.catch_up.on_connected(now);
        self.roll_call.on_connected(peer);
        let authors = self.context.membership.everyone();
        let last_votes = authors.iter().map(|author| self.last_vote(author));
        let last_votes = last_votes.map(|last| (last.round, last.header)).collect();
        out.send(peer, PrimaryMessage::Recall(last_votes));
        let dag = self.committer.dag();
        let ours = dag.get(Slot {
            round: self.proposer.last_vote().round,
            creator: self.context.me,
        });
        let mut rounds = (dag.gc_round()..=dag.highest_round()).rev();
        let theirs = rounds.find_map(|round| {
            dag.get(Slot {
                round,
                creator: peer,
            })
        });
        for certificate in ours
            .into_iter()
            .chain(theirs)
            .chain(dag.round(dag.highest_round()).next())
        {
            out.send(peer, PrimaryMessage::Certificate(certificate.clone()));
        }
        self.offer_again(ValidatorSet::only(peer), out);
        self.histories.poll(ValidatorSet::only(peer), out);
        self.if_blind(|openings| out.send(peer, openings.progress()));
    }

    pub fn on_disconnected(&mut self, peer: ValidatorIndex) {
        self.context.connected.remove(peer);
        self.histories.on_disconnected(peer);
    }

    /// Does all that the turn's inputs and the time call for.
    pub fn end_turn(
        &mut self,
        storage: &dyn Storage,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        self.replace_lost_votes(now, out);
        self.rejoin_if_fetched(now, out)?;
        self.histories.end_turn(storage, &self.context, now, out)?;
        self.roll_call
            .end_turn(self.committer.dag(), &self.context, now);
        self.tell_may_sign(out);
        if self.may_sign() {
            self.count_own_links(now, out);
            self.vote(now, out);
        }
        self.pace.update(self.dag().highest_round(), now);
        self.output(storage, now, out)?;
        self.attest(now, out);
        if self.may_sign() {
            self.propose(now, out);
            self.attester.send_due(now, out);
            self.voucher.vouch(&self.context, out);
            let own_batches = &mut self.proposer.own_batches;
            self.hand_over.end_turn(
                own_batches,
                &self.committer,
                &self.pace,
                &self.context,
                now,
                out,
            );
        }
        (self.aggregator).forget_early_votes(self.committer.dag().highest_round());
        if !self.histories.is_outvoted() {
            self.parent_fetcher.request_due(&self.context, now, out);
            if self.catch_up.request_due(
                &self.committer,
                &self.certificate_waiter,
                &self.context,
                now,
                out,
            ) {
                self.offer_again(self.context.connected, out);
                self.voter.ask_again(None, out);
                if !self.histories.dissenters().is_empty() {
                    self.histories
                        .poll(self.context.connected - self.histories.dissenters(), out);
                }
            }
            self.request_state_if_stranded(now, out);
        }
        let dag = self.committer.dag();
        self.helper
            .answer(dag, storage, self.resume_point.horizon.round, now, out)?;
        self.save(storage, now, out)
    }

    /// When a turn is due even without input. It may have passed.
    pub fn next_deadline(&self) -> Instant {
        if self.histories.is_outvoted() {
            return self.histories.next_report_at();
        }
        let signing = [
            self.proposer.deadline(),
            self.hand_over.deadline(),
            self.aggregator.deadline(),
            self.attester.deadline(),
        ];
        let (blocks, openings) = (self.resume_point.blocks, self.openings.as_ref());
        let fetching = [
            self.roll_call.deadline(),
            self.rejoin.deadline(),
            self.lost_store.as_ref().map(LostStore::deadline),
            self.parent_fetcher.deadline(),
            self.batch_sync.deadline(blocks),
            openings.and_then(|openings| openings.deadline(blocks)),
        ];
        let others = signing
            .into_iter()
            .filter(|_| self.may_sign())
            .chain(fetching);
        others
            .flatten()
            .fold(self.catch_up.deadline(self.dag()), Instant::min)
    }

    /// How long after one turn began the next should, unless inputs were left waiting.
    pub fn turn_interval(&self) -> Duration {
        self.aggregator.gathering_time()
    }

    /// How many peers' messages a turn should take at least, if they are waiting. Each signer costs a
    /// batch of signatures about as much as a vote does, so a batch should have many of each.
    pub fn turn_messages(&self) -> usize {
        TURN_MESSAGES_PER_VALIDATOR * self.context.membership.stakes.len()
    }

    fn if_blind(&mut self, call: impl FnOnce(&mut Openings)) {
        if let Some(openings) = &mut self.openings {
            call(openings);
        }
    }

    fn may_sign(&self) -> bool {
        self.roll_call.is_over() && self.histories.may_sign() && self.lost_store.is_none()
    }

    pub fn status(&self) -> Status {
        let readable = self.readable();
        Status {
            readable,
            round: self.dag().highest_round(),
            frontier: self.committer.last_leader_round(),
            resume_point: self.resume_point,
            connected: self.context.connected,
            is_behind: self.catch_up.is_behind(self.dag()),
            is_stranded: self.catch_up.is_stranded(&self.context),
            dissenters: self.histories.dissenters(),
            is_outvoted: self.histories.is_outvoted(),
            has_unknown_vote: self.histories.has_unknown_vote(),
            is_store_lost: self.lost_store.is_some(),
            checkpoint: self.keeper.newest().cloned(),
            queues: vec![
                ("dag", self.dag().size()),
                ("ballots", self.aggregator.size()),
                ("orphans", self.certificate_waiter.size()),
                ("wanted_certificates", self.parent_fetcher.size()),
                ("own_batches", self.proposer.own_batches.size()),
                ("granted_batches", self.proposer.granted_batches.size()),
                ("held_batches", self.availability.stored.size()),
                (
                    "reserved_bytes",
                    self.availability.fullest_reserve_bytes() as usize,
                ),
                ("statements", self.attester.size()),
                ("unfetched_batches", self.batch_sync.size()),
                ("unordered_blocks", self.sequencer.waiting_blocks()),
                (
                    "unopened_blocks",
                    self.resume_point.blocks.saturating_sub(readable.blocks) as usize,
                ),
            ],
        }
    }
}
