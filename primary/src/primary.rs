//! Routes each input to the parts of a primary, and runs them at the end of a turn.

mod certification;

use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_consensus::{Committer, Dag};
use mrv_types::{
    Commit, Header, Instant, PrimaryMessage, Slot, StorageError, ToPrimary, ToWorker, ValidatorSet,
    Verified,
};

use crate::allowance::Allowance;
use crate::catch_up::{CatchUp, NEAR_ROUNDS};
use crate::context::Context;
use crate::custody::Custody;
use crate::holdings::{Holdings, SLACK_ROUNDS};
use crate::orphans::Orphans;
use crate::proposer::Proposer;
use crate::sequencer::Sequencer;
use crate::server::Server;
use crate::tally::Tally;
use crate::voter::Voter;
use crate::wants::Wants;
use crate::{Action, Archive, Checkpoint, Effects, Event, Setup, Write, recovery, retention};

/// A primary's progress and the sizes of its queues.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// The highest round in the DAG.
    pub round: Round,
    /// The round of the last committed leader.
    pub frontier: Round,
    pub checkpoint: Checkpoint,
    pub connected: ValidatorSet,
    pub is_behind: bool,
    pub is_stranded: bool,
    /// The number of entries in each queue or map that can grow.
    pub queues: Vec<(&'static str, usize)>,
}

pub struct Primary {
    context: Context,
    committer: Committer,
    sequencer: Sequencer,
    proposer: Proposer,
    voter: Voter,
    tally: Tally,
    holdings: Holdings,
    custody: Custody,
    orphans: Orphans,
    wants: Wants,
    catch_up: CatchUp,
    server: Server,
    allowance: Allowance,
    /// The commits of this turn.
    commits: Vec<(Commit, Vec<Header>)>,
    /// As last written.
    checkpoint: Checkpoint,
    /// As last told to the workers.
    progress: (Round, Round),
}

impl Primary {
    /// Starts from whatever the archive holds, which may be nothing.
    ///
    /// Flush the archive first. What a kill left unflushed is sent again as if it were safe.
    pub fn recover(
        setup: Setup,
        archive: &dyn Archive,
        now: Instant,
    ) -> Result<Self, StorageError> {
        let context = Context::new(setup);
        let saved = archive.saved()?;
        let mut committer = Committer::new(context.membership.clone(), &context.parameters);
        let mut sequencer = Sequencer::new(
            &context.membership,
            &context.parameters,
            &saved.checkpoint,
            saved.windows,
        )?;
        recovery::replay(archive, &saved.checkpoint, &mut committer, &mut sequencer)?;
        // A store that replaces a lost one has a vote for ourselves, up to which we may have proposed.
        let silent_through = saved.votes.get(&context.me).map_or(0, |vote| vote.round);
        let proposed_through = saved.proposal.as_ref().map_or(0, Header::round);
        let mut primary = Self {
            proposer: Proposer::new(proposed_through.max(silent_through), &context, now),
            voter: Voter::new(saved.votes),
            tally: Tally::new(context.membership.stakes.len()),
            holdings: Holdings::default(),
            custody: Custody::new(saved.checkpoint.blocks_held),
            orphans: Orphans::default(),
            wants: Wants::default(),
            catch_up: CatchUp::new(committer.dag(), &context, now),
            server: Server::new(context.membership.stakes.len()),
            allowance: Allowance::new(context.membership.stakes.len(), now),
            commits: Vec::new(),
            checkpoint: saved.checkpoint,
            progress: (0, 0),
            context,
            committer,
            sequencer,
        };
        // The last header that we wrote down is offered again unless it is certified.
        if let Some(header) = saved
            .proposal
            .filter(|header| !primary.dag().covers(header.slot()))
        {
            primary.tally.open(&header, &primary.context, now);
            primary.sign(&header);
        }
        Ok(primary)
    }

    pub fn dag(&self) -> &Dag {
        self.committer.dag()
    }

    /// Whether a message can change anything. One that cannot is not worth its signature checks, so
    /// no certificate is verified twice.
    pub fn needs(&self, sender: ValidatorIndex, message: &PrimaryMessage) -> bool {
        match message {
            _ if !self.allowance.covers(sender, message) => false,
            PrimaryMessage::Vote(vote) => self.tally.needs_vote(sender, vote),
            // We may have certified it from shared votes that its author has lost.
            PrimaryMessage::Header(header) => {
                !self.dag().covers(header.slot()) || self.voter.has_voted_for(header)
            }
            PrimaryMessage::Certificate(certificate) => self.needs_certificate(certificate.slot()),
            PrimaryMessage::Grants(_)
            | PrimaryMessage::Fetch(_)
            | PrimaryMessage::FetchEnd { .. } => true,
        }
    }

    pub fn on_message(
        &mut self,
        message: Verified<PrimaryMessage>,
        now: Instant,
        out: &mut Effects,
    ) {
        let (sender, message) = message.into_parts();
        if !self.needs(sender, &message) {
            return;
        }
        self.allowance.charge(sender, &message);
        match message {
            PrimaryMessage::Header(header) => {
                self.proposer.on_peer_header(&header);
                // Only a certificate proves that a far round exists.
                let is_near = header.round() <= self.dag().highest_round() + NEAR_ROUNDS;
                if self.voter.on_header(&header, &self.context, out) && is_near {
                    self.want_parents(&header, sender, false, now);
                }
                if is_near {
                    self.tally.open(&header, &self.context, now);
                    self.certify(now, out);
                }
            }
            PrimaryMessage::Vote(vote) => {
                let round = self.dag().highest_round();
                self.tally.on_vote(sender, vote, round, &self.context);
                self.certify(now, out);
            }
            PrimaryMessage::Certificate(certificate) => {
                self.on_certificate(sender, certificate, now, out)
            }
            PrimaryMessage::Grants(grants) => {
                let round = self.dag().highest_round();
                self.proposer
                    .delegate
                    .on_grants(sender, grants, round, &self.holdings, out);
            }
            PrimaryMessage::Fetch(rounds) => self.server.on_request(sender, rounds, now),
            PrimaryMessage::FetchEnd { oldest_round } => {
                self.catch_up.on_answer(
                    sender,
                    oldest_round,
                    self.committer.dag(),
                    &self.context,
                    now,
                    out,
                );
            }
        }
    }

    pub fn on_worker(&mut self, message: ToPrimary, out: &mut Effects) {
        match message {
            ToPrimary::Ready(batch) if self.sequencer.has_output(batch.id) => {
                out.actions.push(Action::ToWorker(
                    batch.id.worker,
                    ToWorker::Released {
                        sequence: batch.id.sequence,
                    },
                ));
            }
            ToPrimary::Ready(batch) => self.proposer.backlog.add(batch),
            ToPrimary::Stored { batch, round } => {
                self.holdings.insert(batch, round);
                self.voter.on_stored(&batch, &self.holdings);
                if self.custody.on_stored(&batch, &self.holdings) {
                    self.holdings.forget(&batch);
                }
            }
        }
    }

    /// Tells the peer how far the DAG is, and repeats what only we may be able to give it.
    pub fn on_connected(&mut self, peer: ValidatorIndex, now: Instant, out: &mut Effects) {
        self.context.connected.insert(peer);
        self.catch_up.on_connected(now);
        let dag = self.committer.dag();
        let ours = dag.get(Slot {
            round: self.proposer.last_round(),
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
    }

    pub fn on_disconnected(&mut self, peer: ValidatorIndex) {
        self.context.connected.remove(peer);
    }

    pub fn on_worker_connected(&mut self, worker: WorkerId, out: &mut Effects) {
        self.holdings.forget_worker(worker);
        self.tell_progress(worker, out);
        self.voter.ask_again(Some(worker), out);
        self.custody.repeat_soon();
    }

    /// Does all that the turn's inputs and the time call for.
    pub fn end_turn(
        &mut self,
        archive: &dyn Archive,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        self.allowance.advance(now);
        self.vote(now, out);
        self.output(archive, now, out)?;
        self.propose(now, out);
        let dag = self.committer.dag();
        self.tally.forget_early_votes(dag.highest_round());
        self.wants.request_due(&self.context, now, out);
        if self
            .catch_up
            .request_due(dag, &self.orphans, &self.context, now, out)
        {
            self.offer_again(self.context.connected, out);
            self.voter.ask_again(None, out);
        }
        self.server
            .answer(dag, archive, self.checkpoint.horizon.round, out)?;
        self.save(archive, out)
    }

    /// When a turn is due even without input. It may have passed.
    pub fn next_deadline(&self) -> Instant {
        let others = [
            self.proposer.deadline(),
            self.tally.deadline(),
            self.wants.deadline(),
            self.custody.deadline(self.checkpoint.blocks),
        ];
        others
            .into_iter()
            .flatten()
            .fold(self.catch_up.deadline(self.dag()), Instant::min)
    }

    pub fn status(&self) -> Status {
        Status {
            round: self.dag().highest_round(),
            frontier: self.committer.last_leader_round(),
            checkpoint: self.checkpoint,
            connected: self.context.connected,
            is_behind: self.catch_up.is_behind(self.dag()),
            is_stranded: self.catch_up.is_stranded(&self.context),
            queues: vec![
                ("dag", self.dag().size()),
                ("ballots", self.tally.size()),
                ("orphans", self.orphans.size()),
                ("wanted_certificates", self.wants.size()),
                ("own_batches", self.proposer.backlog.size()),
                ("granted_batches", self.proposer.delegate.size()),
                ("held_batches", self.holdings.size()),
                ("unfetched_batches", self.custody.size()),
                ("unordered_blocks", self.sequencer.waiting_blocks()),
            ],
        }
    }

    fn output(
        &mut self,
        archive: &dyn Archive,
        now: Instant,
        out: &mut Effects,
    ) -> Result<(), StorageError> {
        for (commit, headers) in std::mem::take(&mut self.commits) {
            self.proposer
                .backlog
                .on_commit(self.context.me, &commit, &headers);
            self.sequencer.on_commit(&commit, &headers, out)?;
            self.wants
                .collect_garbage(self.committer.gc_round_after(&commit));
            out.writes.push(Write::Commit(commit.clone()));
            out.report(Event::Committed { commit, headers });
        }
        let frontier = self.committer.last_leader_round();
        self.custody.repeat_due(frontier, now, out);
        self.custody.refill(
            archive,
            self.checkpoint.blocks,
            frontier,
            &mut self.holdings,
            out,
        )?;
        for block in self.sequencer.end_turn(out)? {
            self.custody
                .on_block(&block, frontier, &mut self.holdings, out);
            for batch in block
                .batches
                .iter()
                .filter(|batch| batch.id.author == self.context.me)
            {
                out.actions.push(Action::ToWorker(
                    batch.id.worker,
                    ToWorker::Released {
                        sequence: batch.id.sequence,
                    },
                ));
            }
            out.writes.push(Write::Block(block.clone()));
            out.report(Event::Output(block));
        }
        Ok(())
    }

    /// Prunes if it is time, and writes the checkpoint with the turn's other writes.
    fn save(&mut self, archive: &dyn Archive, out: &mut Effects) -> Result<(), StorageError> {
        let (commits, frontier) = (self.committer.commits(), self.committer.last_leader_round());
        let (open_slice, needed_above) = self
            .sequencer
            .oldest_open()
            .unwrap_or((commits, self.dag().gc_round()));
        let retain_rounds = self.context.parameters.retain_rounds;
        let pruned = retention::next_horizon(
            archive,
            &self.checkpoint,
            frontier,
            needed_above,
            retain_rounds,
        )?;
        if let Some(horizon) = pruned {
            self.custody.on_pruned(horizon.block);
            // Workers delete batches on our word, so a power cut must not take us back before it.
            out.write_durably(Write::Prune(horizon));
        }
        if !out.writes.is_empty() {
            let (blocks, transactions, chain) = self.sequencer.position();
            let horizon = pruned.unwrap_or(self.checkpoint.horizon);
            let blocks_held = self.custody.blocks_held();
            let checkpoint = Checkpoint {
                commits,
                open_slice,
                blocks,
                transactions,
                chain,
                blocks_held,
                horizon,
            };
            if std::mem::replace(&mut self.checkpoint, checkpoint) != checkpoint {
                out.writes.push(Write::Checkpoint(checkpoint));
            }
        }
        let progress = (self.dag().highest_round(), self.checkpoint.horizon.round);
        if std::mem::replace(&mut self.progress, progress) != progress {
            self.context
                .membership
                .workers
                .iter()
                .for_each(|&worker| self.tell_progress(worker, out));
        }
        Ok(())
    }

    fn tell_progress(&self, worker: WorkerId, out: &mut Effects) {
        let horizon = self.checkpoint.horizon.round.saturating_sub(SLACK_ROUNDS);
        out.actions.push(Action::ToWorker(
            worker,
            ToWorker::Progress {
                round: self.dag().highest_round(),
                horizon,
            },
        ));
    }
}
