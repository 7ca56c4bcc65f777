//! Blind batches under faults: which plans have them, and what must then hold.

use std::collections::BTreeMap;

use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_types::{BatchRef, BlindMessage, Block, ValidatorSet};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Check, Misbehaviour, Plan, Violation};

impl Plan {
    /// The same plan with blind batches, in which most Byzantine validators also abuse those.
    #[must_use]
    pub fn blinded(mut self) -> Self {
        if self.is_dod() || self.scenario.settings.blind_batches {
            return self;
        }
        self.scenario.settings.blind_batches = true;
        let mut dice = self.blind_dice(4);
        let all = Misbehaviour::ALL.iter().copied();
        let abuses: Vec<_> = all.filter(|one| one.needs_blind_batches()).collect();
        for (validator, misbehaviour) in std::mem::take(&mut self.byzantine) {
            let abuse = abuses.choose(&mut dice).copied().unwrap_or(misbehaviour);
            let both = [misbehaviour, abuse].map(|one| (validator, one));
            let ranges = [0..1, 1..2, 1..2, 0..2];
            let kept = ranges[dice.random_range(0..ranges.len())].clone();
            self.byzantine.extend(&both[kept]);
        }
        self
    }

    pub(super) fn sometimes_blind(self) -> Self {
        match self.blind_dice(3).random() {
            true => self.blinded(),
            false => self,
        }
    }

    /// A stream of its own leaves the rest of the seed's plan as it is.
    fn blind_dice(&self, stream: u64) -> ChaCha8Rng {
        let mut dice = ChaCha8Rng::seed_from_u64(self.scenario.seed);
        dice.set_stream(stream);
        dice
    }
}

#[derive(Default)]
struct Fate {
    /// The honest validators at which it has had its final place.
    placed_at: ValidatorSet,
    settled_at: ValidatorSet,
    is_void: Option<bool>,
}

#[derive(Default)]
pub(super) struct Blindness {
    fates: BTreeMap<Digest, Fate>,
    /// The oldest block that no honest validator has pruned.
    kept_everywhere_from: u64,
}

impl Blindness {
    pub(super) fn void_batches(&self) -> u64 {
        let fates = self.fates.values();
        fates.filter(|fate| fate.is_void == Some(true)).count() as u64
    }

    pub(super) fn on_placed(&mut self, me: ValidatorIndex, block: &Block) {
        for batch in &block.batches {
            self.fates
                .entry(batch.digest)
                .or_default()
                .placed_at
                .insert(me);
        }
    }

    pub(super) fn on_sent(
        &self,
        me: ValidatorIndex,
        message: &BlindMessage,
    ) -> Result<(), Violation> {
        let revealed = match message {
            BlindMessage::Shares(all) => all.iter().map(|one| one.0).collect(),
            BlindMessage::Opened(all) => all.iter().map(|one| one.0).collect(),
            BlindMessage::Ask(_) | BlindMessage::Pruned { .. } => Vec::new(),
        };
        revealed.iter().try_for_each(|batch| {
            let fate = self.fates.get(batch);
            Check::Secrecy.require(
                fate.is_some_and(|fate| fate.placed_at.contains(me)),
                format_args!("it gave away batch {batch}, which has no final place there"),
            )
        })
    }

    pub(super) fn on_settled(
        &mut self,
        me: ValidatorIndex,
        (batch, is_void): (&BatchRef, bool),
        honest: ValidatorSet,
    ) -> Result<(), Violation> {
        let fate = self.fates.entry(batch.digest).or_default();
        fate.settled_at.insert(me);
        Check::Agreement.require(
            *fate.is_void.get_or_insert(is_void) == is_void,
            format_args!(
                "{:?} is open at one validator and void at another",
                batch.id
            ),
        )?;
        Check::ExactlyOnce.require(
            !(is_void && honest.contains(batch.id.author)),
            format_args!("{:?} is honest and void", batch.id),
        )
    }

    pub(super) fn on_opened(
        &self,
        me: ValidatorIndex,
        block: &Block,
        void: &[BatchRef],
    ) -> Result<(), Violation> {
        block.batches.iter().try_for_each(|batch| {
            let is_void = Some(void.contains(batch));
            Check::Agreement.require(
                self.settled(me, batch)
                    .is_some_and(|fate| fate.is_void == is_void),
                format_args!("readers get {:?} otherwise than it settled", batch.id),
            )
        })
    }

    /// A validator may prune a closed batch only after an honest peer has, or skip it by rejoining once
    /// an honest peer has opened it.
    pub(super) fn on_pruned(
        &mut self,
        me: ValidatorIndex,
        (oldest_block, is_rejoining): (u64, bool),
        blocks: &[Block],
    ) -> Result<(), Violation> {
        let first = self.kept_everywhere_from as usize;
        self.kept_everywhere_from = oldest_block.max(self.kept_everywhere_from);
        let pruned = blocks.get(first..oldest_block as usize).unwrap_or_default();
        let mut batches = pruned.iter().flat_map(|block| &block.batches);
        let closed = batches.find(|batch| match is_rejoining {
            true => self.fates[&batch.digest].settled_at.is_empty(),
            false => self.settled(me, batch).is_none(),
        });
        Check::Availability.require(
            closed.is_none(),
            format_args!("it is the first to prune {closed:?}, which is closed there"),
        )
    }

    fn settled(&self, me: ValidatorIndex, batch: &BatchRef) -> Option<&Fate> {
        let fate = self.fates.get(&batch.digest);
        fate.filter(|fate| fate.settled_at.contains(me))
    }
}
