//! The checks that must hold at every moment.

use std::collections::{BTreeMap, BTreeSet};

use mrv_config::{Ordering, Round, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_executor::Engine;
use mrv_primary::{Action, Effects, Event, Primary, Write, engine_options, engine_vertices};
use mrv_types::limits::{MAX_HEADER_BATCHES, RESERVE_BYTES};
use mrv_types::{
    BatchId, BatchRef, Block, Commit, Header, Instant, Invalid, MAX_FETCH_ROUNDS, PrimaryMessage,
    Slot, ValidatorSet, WorkerMessage,
};
use mrv_worker::Worker;

use super::blindness::Blindness;
use super::costs::Costs;
use super::overtaking::Overtaking;
use super::readers::Readers;
use super::statements::Statements;
use super::{Check, Violation};
use crate::{Message, Observer, Process, Scenario, SourceEffects};

/// Asking for a primary's status is slow beside most turns.
const TURNS_PER_STATUS: u64 = 64;

/// Merges what the honest validators write and send into one history, which must stay consistent.
pub struct Checker {
    honest: ValidatorSet,
    validators: usize,
    verdict: Result<(), Violation>,
    turns: u64,
    certified: BTreeMap<Slot, Header>,
    commits: Vec<Commit>,
    blocks: Vec<Block>,
    output_slots: BTreeSet<Slot>,
    /// The index of each validator's next block. After a crash it may be lower.
    next_blocks: Vec<(u64, bool)>,
    /// A vote names only a digest.
    offered: BTreeMap<Digest, Slot>,
    signed: BTreeMap<(ValidatorIndex, Slot), Digest>,
    accepted: BTreeMap<BatchId, BatchRef>,
    /// With the index of its block.
    output_batches: BTreeMap<BatchId, (BatchRef, u64)>,
    overtaking: Overtaking,
    statements: Statements,
    pub(super) rejoined: ValidatorSet,
    is_blind: bool,
    pub(super) blindness: Blindness,
    pub(super) costs: Costs,
    pub(super) readers: Readers,
}

impl Checker {
    pub(super) fn new(scenario: &Scenario, honest: ValidatorSet) -> Self {
        Self {
            honest,
            validators: scenario.stakes.len(),
            verdict: Ok(()),
            turns: 0,
            certified: BTreeMap::new(),
            commits: Vec::new(),
            blocks: Vec::new(),
            output_slots: BTreeSet::new(),
            next_blocks: vec![(0, false); scenario.stakes.len()],
            offered: BTreeMap::new(),
            signed: BTreeMap::new(),
            accepted: BTreeMap::new(),
            output_batches: BTreeMap::new(),
            overtaking: Overtaking::default(),
            statements: Statements::default(),
            rejoined: ValidatorSet::default(),
            is_blind: scenario.settings.blind_batches,
            blindness: Blindness::default(),
            costs: Costs::new(scenario.stakes.len()),
            readers: Readers::new(scenario.stakes.len()),
        }
    }

    /// The first violation so far.
    pub fn verdict(&self) -> Result<(), Violation> {
        self.verdict.clone()
    }

    pub fn commits(&self) -> &[Commit] {
        &self.commits
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    pub(super) fn honest(&self) -> ValidatorSet {
        self.honest
    }

    pub(super) fn highest_round(&self) -> Round {
        self.certified
            .keys()
            .next_back()
            .map_or(0, |slot| slot.round)
    }

    pub(super) fn accepted_batches(&self) -> u64 {
        self.accepted.len() as u64
    }

    /// Each accepted batch, with the index of the block that holds it.
    pub(super) fn fates(&self) -> impl Iterator<Item = (BatchId, Option<u64>)> {
        self.accepted.iter().map(|(&id, batch)| {
            let output = self
                .output_batches
                .get(&id)
                .filter(|(output, _)| output == batch);
            (id, output.map(|&(_, block)| block))
        })
    }

    /// Validators help their engines with previews and promises, and restart them. This one gets
    /// none of that, so it may be slower but must not differ.
    pub(super) fn check_order(&self, scenario: &Scenario) -> Result<(), Violation> {
        let refused = |cause| Violation {
            check: Check::Order,
            detail: format!("a fresh engine refuses the commits: {cause}"),
        };
        let mut engine = Engine::new(
            scenario.stakes.as_slice(),
            engine_options(&scenario.settings),
        )
        .map_err(refused)?;
        // The only validator that has the last commit may be one that waits for its slices to seal.
        if self
            .honest
            .iter()
            .any(|validator| !scenario.settings_of(validator).early_release)
        {
            engine = engine.without_early_release();
        }
        let mut order = Vec::new();
        for commit in &self.commits {
            if scenario.settings.ordering == Ordering::Mrv {
                let released = engine
                    .commit(&engine_vertices(commit))
                    .map_err(refused)?
                    .released;
                order.extend(released.iter().map(|next| Slot {
                    round: next.vertex.round,
                    creator: next.vertex.creator,
                }));
            } else {
                order.extend(commit.vertices.iter().map(|vertex| vertex.slot));
            }
        }
        for (index, &slot) in order.iter().enumerate() {
            let found = self.blocks.get(index).map(|block| block.slot);
            Check::Order.require(
                found == Some(slot),
                format_args!("block {index} is {found:?}, and should be {slot:?}"),
            )?;
        }
        Ok(())
    }

    fn judge(&mut self, outcome: Result<(), Violation>, process: Process, now: Instant) {
        if let (Ok(()), Err(Violation { check, detail })) = (&self.verdict, outcome) {
            let detail = format!("{detail} ({process}, at {:.3} s)", now.0 as f64 / 1e6);
            self.verdict = Err(Violation { check, detail });
        }
    }

    fn check_turn(
        &mut self,
        me: ValidatorIndex,
        primary: &Primary,
        effects: &Effects,
        now: Instant,
    ) -> Result<(), Violation> {
        for write in &effects.writes {
            match write {
                Write::Certificate(certificate) => {
                    let (slot, header) = (certificate.slot(), &certificate.header);
                    self.overtaking.on_certified(header);
                    let first = self.certified.entry(slot).or_insert_with(|| header.clone());
                    Check::Agreement.require(
                        first.digest() == header.digest(),
                        format_args!("{slot:?} has two certificates"),
                    )?;
                }
                Write::Commit(commit) => {
                    if commit.index == self.commits.len() as u64 {
                        self.commits.push(commit.clone());
                        let headers = commit
                            .vertices
                            .iter()
                            .filter_map(|vertex| self.certified.get(&vertex.slot));
                        headers.for_each(|header| self.costs.on_committed(header));
                    }
                    let is_same = self.commits.get(commit.index as usize) == Some(commit);
                    Check::Agreement
                        .require(is_same, format_args!("commit {} differs", commit.index))?;
                }
                Write::Block(block) => self.on_block(me, block)?,
                Write::Checkpoint(checkpoint) => {
                    self.statements.on_signed(&checkpoint.statement)?
                }
                Write::Snapshot(snapshot) => {
                    let (statement, next) = (
                        snapshot.checkpoint.statement,
                        &mut self.next_blocks[me as usize].0,
                    );
                    *next = statement.blocks.max(*next);
                    Check::Agreement.require(
                        snapshot.is_whole(),
                        format_args!("it keeps another state than that of {statement:?}"),
                    )?;
                }
                Write::Prune(horizon) => {
                    self.readers.on_pruned(me, horizon.block, now);
                    if self.is_blind {
                        let starts_there = |write: &Write| matches!(write, Write::Snapshot(snapshot) if snapshot.checkpoint.statement.blocks == horizon.block);
                        let pruned = (horizon.block, effects.writes.iter().any(starts_there));
                        self.blindness.on_pruned(me, pruned, &self.blocks)?;
                    }
                }
                _ => {}
            }
        }
        for action in &effects.actions {
            if let Action::Report(event) = action
                && let Some(block) = event.readable_block(self.is_blind)
            {
                self.readers.on_output(me, &block);
            }
            match action {
                Action::Send(_, message) | Action::Broadcast(message) => {
                    self.on_sent(me, message)?
                }
                Action::Report(Event::Output(block)) => self.check_same(block)?,
                Action::Report(Event::Opened { block, void }) => {
                    self.check_same(block)?;
                    self.blindness.on_opened(me, block, void)?
                }
                Action::Report(Event::TwoHistories { conflict, .. }) => Check::Agreement.require(
                    false,
                    format_args!("it holds two certificates for {:?}", conflict.ours.slot()),
                )?,
                Action::Report(Event::Stated(stated)) => {
                    self.statements.on_stated(stated, &self.blocks)?
                }
                Action::Report(Event::Rejoined(_)) => drop(self.rejoined.insert(me)),
                Action::Report(Event::Diverged(divergence)) => {
                    Check::Agreement.require(false, format_args!("it stops for {divergence:?}"))?
                }
                Action::Report(Event::UnknownVote(slot)) => Check::SignsOnce.require(
                    false,
                    format_args!("its store does not know its vote in {slot:?}"),
                )?,
                _ => {}
            }
        }
        self.turns += 1;
        if self.turns.is_multiple_of(TURNS_PER_STATUS) {
            self.check_bounds(primary)
        } else {
            Ok(())
        }
    }

    fn on_sent(&mut self, me: ValidatorIndex, message: &PrimaryMessage) -> Result<(), Violation> {
        let (slot, digest) = match message {
            PrimaryMessage::Header(header) => {
                self.offered.insert(header.digest(), header.slot());
                (Some(header.slot()), header.digest())
            }
            PrimaryMessage::Vote(vote) => (self.offered.get(&vote.header).copied(), vote.header),
            _ => return Ok(()),
        };
        let is_first =
            slot.is_some_and(|slot| *self.signed.entry((me, slot)).or_insert(digest) == digest);
        Check::SignsOnce.require(
            is_first,
            format_args!("it signed a second header for {slot:?}"),
        )
    }

    fn on_block(&mut self, me: ValidatorIndex, block: &Block) -> Result<(), Violation> {
        let index = block.index;
        let (next, has_crashed) =
            std::mem::replace(&mut self.next_blocks[me as usize], (index + 1, false));
        Check::Agreement.require(
            index == next || (has_crashed && index < next),
            format_args!("block {index} came in place of {next}"),
        )?;
        if self.is_blind {
            self.blindness.on_placed(me, block);
        }
        if index == self.blocks.len() as u64 {
            self.append(block)?;
        }
        self.check_same(block)
    }

    fn check_same(&self, block: &Block) -> Result<(), Violation> {
        let first = self.blocks.get(block.index as usize);
        Check::Agreement.require(
            first == Some(block),
            format_args!(
                "block {} is {:?} here and {:?} elsewhere",
                block.index,
                block.slot,
                first.map(|first| first.slot)
            ),
        )
    }

    fn append(&mut self, block: &Block) -> Result<(), Violation> {
        let slot = block.slot;
        let (Some(header), Some(commit)) = (
            self.certified.get(&slot),
            self.commits.get(block.slice as usize),
        ) else {
            return Check::Agreement.require(
                false,
                format_args!("{slot:?} is output without a certificate or a commit"),
            );
        };
        Check::Ancestry.require(
            self.output_slots.insert(slot),
            format_args!("{slot:?} is output twice"),
        )?;
        let collected = Slot {
            round: commit.gc_round,
            creator: ValidatorIndex::MAX,
        };
        Check::Ancestry.require(
            slot > collected,
            format_args!("{slot:?} is output after its round was collected"),
        )?;
        for creator in header.parents().iter() {
            let parent = Slot {
                round: slot.round - 1,
                creator,
            };
            let is_out = parent <= collected || self.output_slots.contains(&parent);
            Check::Ancestry.require(
                is_out,
                format_args!("{slot:?} is output before its parent {parent:?}"),
            )?;
        }
        for batch in &block.batches {
            let is_new = self
                .output_batches
                .insert(batch.id, (*batch, block.index))
                .is_none();
            Check::ExactlyOnce.require(is_new, format_args!("{:?} is output twice", batch.id))?;
        }
        self.blocks.push(block.clone());
        self.overtaking.on_output(block, commit.gc_round)
    }

    /// Faults may keep the DAG from committing, so it has no fixed bound. What waits outside it has.
    fn check_bounds(&self, primary: &Primary) -> Result<(), Violation> {
        let (status, gc_round) = (primary.status(), primary.dag().gc_round());
        let rounds = (status.round - gc_round) as usize + MAX_FETCH_ROUNDS + 1;
        for (name, size) in status.queues {
            let most = match name {
                "orphans" | "wanted_certificates" => rounds * self.validators,
                // A few ballots for each author, and a round's early votes from each voter.
                "ballots" => self.validators * (3 + self.validators),
                "unfetched_batches" => 2 * MAX_HEADER_BATCHES,
                "granted_batches" => 8 * self.validators,
                "reserved_bytes" => RESERVE_BYTES as usize,
                _ => continue,
            };
            Check::Bounded.require(
                size <= most,
                format_args!("{name} holds {size} entries, over {most}"),
            )?;
        }
        Ok(())
    }
}

impl Observer for Checker {
    fn on_arrival(&mut self, from: Process, to: Process, message: &Message, now: Instant) {
        match message {
            Message::Primary(PrimaryMessage::Header(header)) => {
                self.offered.insert(header.digest(), header.slot());
            }
            Message::Primary(PrimaryMessage::Grant(grant)) => {
                for &batch in grant.list().batches.iter() {
                    self.overtaking.on_granted(to.validator, batch, now);
                }
            }
            Message::Worker(WorkerMessage::Blind(message))
                if self.honest.contains(from.validator) =>
            {
                self.judge(self.blindness.on_sent(from.validator, message), from, now);
            }
            _ => {}
        }
    }

    fn on_primary_turn(
        &mut self,
        me: ValidatorIndex,
        primary: &Primary,
        effects: &Effects,
        now: Instant,
    ) {
        if self.honest.contains(me) {
            let outcome = self.check_turn(me, primary, effects, now);
            self.judge(outcome, Process::primary(me), now);
        }
    }

    fn on_worker_turn(
        &mut self,
        process: Process,
        _: &Worker,
        effects: &mrv_worker::Effects,
        now: Instant,
    ) {
        for write in &effects.writes {
            if let mrv_worker::Write::Batch { batch, .. } = write {
                self.readers
                    .on_stored(process.validator, *batch.reference(), now);
            }
            if let mrv_worker::Write::Outcome { batch, outcome } = write
                && self.honest.contains(process.validator)
            {
                let settled = (batch, outcome.is_void);
                let verdict = (self.blindness).on_settled(process.validator, settled, self.honest);
                self.judge(verdict, process, now);
            }
        }
        for action in &effects.actions {
            if let mrv_worker::Action::Report(event) = action {
                let is_faulty = !self.honest.contains(process.validator);
                let detail = format_args!("it reports {event:?} of a sound store");
                self.judge(Check::ExactlyOnce.require(is_faulty, detail), process, now);
            }
            if let mrv_worker::Action::Accepted(batch) = action
                && self.honest.contains(process.validator)
            {
                let id = batch.reference().id;
                self.overtaking.on_accepted(id);
                let is_new = self.accepted.insert(id, *batch.reference()).is_none();
                self.judge(
                    Check::ExactlyOnce.require(is_new, format_args!("{id:?} names two batches")),
                    process,
                    now,
                );
            }
        }
    }

    fn on_source(&mut self, process: Process, effects: &SourceEffects, now: Instant) {
        if self.honest.contains(process.validator) {
            for batch in &effects.sealed {
                self.overtaking.on_sealed(batch.id, now);
            }
            for &burst in &effects.finished {
                self.readers.on_finished(process.validator, burst, now);
            }
        }
    }

    fn on_signatures(
        &mut self,
        from: ValidatorIndex,
        to: ValidatorIndex,
        count: u64,
        now: Instant,
    ) {
        if self.honest.contains(to) && count > 0 {
            let outcome = self
                .costs
                .on_signatures((from, to), count, self.highest_round(), now);
            self.judge(outcome, Process::primary(to), now);
        }
    }

    fn on_invalid(&mut self, from: Process, _: Process, cause: Invalid, now: Instant) {
        let is_faulty = !self.honest.contains(from.validator);
        self.judge(
            Check::Health.require(is_faulty, format_args!("it sent {cause}")),
            from,
            now,
        );
    }

    fn on_crash(&mut self, process: Process) {
        self.next_blocks[process.validator as usize].1 |= process.worker.is_none();
        self.costs.on_restart(process.validator);
    }
}
