//! Signs our statements, and makes a checkpoint of each that a quorum signs too.
//!
//! A signature needs no record on disk, since any run of an honest validator makes the same statements.
//! None is sent twice: what a restart or a broken link loses, the next checkpoint covers.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bincode::{Decode, Encode};
use mrv_config::ValidatorIndex;
use mrv_crypto::Signature;
use mrv_types::{
    Attestation, CHECKPOINT_ROUNDS, Checkpoint, Instant, PrimaryMessage, Statement, ValidatorSet,
};

use super::{Snapshot, State};
use crate::context::Context;
use crate::{Action, Effects};

/// How many of our statements wait for signatures, and of each peer's for our output. The newest stay.
/// Those of MRV's window come on top, since a validator without early release is that much later.
const MAX_WAITING: usize = 32;
/// While we catch up, peers have no use for most of our statements.
const MAX_UNSENT: usize = 4;

/// Validity stake has signed other statements than ours, so an honest validator has another output.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Divergence {
    pub ours: Statement,
    /// The last of theirs.
    pub theirs: Statement,
    pub dissenters: ValidatorSet,
}

pub(crate) enum Verdict {
    Signed(Snapshot),
    Diverged(Divergence),
}

struct Tally {
    statement: Statement,
    state: State,
    signatures: BTreeMap<ValidatorIndex, Signature>,
    signers: ValidatorSet,
    dissenters: ValidatorSet,
}

pub(crate) struct Attester {
    /// By their statements' numbers, as are the early ones.
    tallies: BTreeMap<u64, Tally>,
    /// The number of our newest statement.
    newest: u64,
    /// By peer, those beyond it.
    early: Vec<BTreeMap<u64, Attestation>>,
    unsent: VecDeque<Attestation>,
    send_at: Instant,
    verdicts: Vec<Verdict>,
    max_waiting: usize,
}

impl Attester {
    pub(crate) fn new(context: &Context) -> Self {
        Self {
            max_waiting: MAX_WAITING + (context.settings.window() / CHECKPOINT_ROUNDS) as usize,
            tallies: BTreeMap::new(),
            newest: 0,
            early: vec![BTreeMap::new(); context.membership.stakes.len()],
            unsent: VecDeque::new(),
            send_at: Instant::default(),
            verdicts: Vec::new(),
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.tallies.len() + self.early.iter().map(BTreeMap::len).sum::<usize>()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        (!self.unsent.is_empty()).then_some(self.send_at)
    }

    /// Who has signed the statement, if it is one of ours that lacks a quorum.
    pub(crate) fn signers(&self, statement: &Statement) -> Option<ValidatorSet> {
        let tally = self.tallies.get(&statement.number())?;
        (tally.statement == *statement).then_some(tally.signers)
    }

    pub(crate) fn needs(&self, peer: ValidatorIndex, statement: &Statement) -> bool {
        let number = statement.number();
        match self.tallies.get(&number) {
            Some(tally) => !(tally.signers | tally.dissenters).contains(peer),
            // An honest peer's numbers rise.
            None => self.early.get(peer as usize).is_some_and(|early| {
                number > self.newest && early.range(number..).next().is_none()
            }),
        }
    }

    /// For one that it [needs](Self::needs). Returns whether it agrees with a statement of ours.
    pub(crate) fn on_attestation(
        &mut self,
        peer: ValidatorIndex,
        attestation: Attestation,
        context: &Context,
    ) -> bool {
        let number = attestation.statement.number();
        let agrees = self.signers(&attestation.statement).is_some();
        if number > self.newest {
            let early = &mut self.early[peer as usize];
            insert_bounded(early, number, attestation, self.max_waiting);
        } else {
            self.count(peer, attestation, context);
        }
        agrees
    }

    /// Without our own signature, the peers' can still make a checkpoint.
    pub(crate) fn on_statement(
        &mut self,
        (statement, state): (Statement, State),
        may_sign: bool,
        context: &Context,
        now: Instant,
    ) {
        self.newest = statement.number();
        let tally = Tally {
            statement,
            state,
            signatures: BTreeMap::new(),
            signers: ValidatorSet::default(),
            dissenters: ValidatorSet::default(),
        };
        insert_bounded(&mut self.tallies, self.newest, tally, self.max_waiting);
        if may_sign {
            let signature = context.signer.sign(&statement.digest());
            let ours = Attestation {
                statement,
                signature,
            };
            match self.unsent.len() {
                0 => {
                    self.send_at =
                        now + 2 * Duration::from_millis(context.settings.max_header_delay)
                }
                MAX_UNSENT => drop(self.unsent.pop_front()),
                _ => {}
            }
            self.unsent.push_back(ours);
            self.count(context.me, ours, context);
        }
        for peer in context.membership.everyone().iter() {
            let early = &mut self.early[peer as usize];
            let theirs = early.remove(&self.newest);
            early.retain(|&number, _| number > self.newest);
            if let Some(theirs) = theirs {
                self.count(peer, theirs, context);
            }
        }
    }

    /// Oldest first.
    pub(crate) fn take_verdicts(&mut self) -> Vec<Verdict> {
        std::mem::take(&mut self.verdicts)
    }

    /// Our signatures wait a little for a vote or a certificate that goes to everyone. Beside that
    /// they cost a peer no turn of their own, and join its batch of signatures.
    pub(crate) fn send_due(&mut self, now: Instant, out: &mut Effects) {
        let is_signed_broadcast = |action: &Action| {
            matches!(
                action,
                Action::Broadcast(PrimaryMessage::Vote(_) | PrimaryMessage::Certificate(_))
            )
        };
        if !self.unsent.is_empty()
            && (now >= self.send_at || out.actions.iter().any(is_signed_broadcast))
        {
            let message = |ours| Action::Broadcast(PrimaryMessage::Attestation(Box::new(ours)));
            out.actions.extend(self.unsent.drain(..).map(message));
        }
    }

    fn count(&mut self, signer: ValidatorIndex, theirs: Attestation, context: &Context) {
        let number = theirs.statement.number();
        let Some(tally) = self.tallies.get_mut(&number) else {
            return;
        };
        if theirs.statement != tally.statement {
            tally.dissenters.insert(signer);
            if context.membership.is_validity(tally.dissenters) {
                self.verdicts.push(Verdict::Diverged(Divergence {
                    ours: tally.statement,
                    theirs: theirs.statement,
                    dissenters: tally.dissenters,
                }));
            }
            return;
        }
        tally.signers.insert(signer);
        tally.signatures.insert(signer, theirs.signature);
        if context.membership.is_quorum(tally.signers)
            && let Some(tally) = self.tallies.remove(&number)
        {
            self.tallies = self.tallies.split_off(&number);
            let checkpoint = Checkpoint {
                statement: tally.statement,
                signers: tally.signers,
                signatures: tally.signatures.into_values().collect(),
            };
            let state = tally.state;
            self.verdicts
                .push(Verdict::Signed(Snapshot { checkpoint, state }));
        }
    }
}

fn insert_bounded<T>(waiting: &mut BTreeMap<u64, T>, number: u64, value: T, most: usize) {
    waiting.insert(number, value);
    if waiting.len() > most {
        waiting.pop_first();
    }
}
