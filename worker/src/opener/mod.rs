//! Opens the blind batches whose place our primary has made final, and helps peers to open them.
//!
//! ```text
//! final ─▶ envelope read ─▶ our shares sent to all ─▶ a threshold, or a peer's opening ─▶ settled
//!              ▲ fetched        asked for again, while it stays closed ▲
//! ```
//!
//! Only [`Opener::on_final`] makes an entry here, and only an entry gives shares away.

mod generations;
mod helper;
mod outbox;
mod peers_pruned;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use mrv_blind::{Commitments, Keys};
use mrv_config::{Round, Stakes, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_types::{
    Batch, BatchRef, BlindMessage, Instant, Invalid, Opening, Outcome, Placed, Pool, Shares,
    StorageError, ToPrimary, ValidatorSet, back_off,
};

use crate::allowance::Allowance;
use crate::{Effects, Setup, Storage, Write};
use generations::Generations;
use outbox::Outbox;
use peers_pruned::PeersPruned;

/// Shares come unasked, so they are asked for only once they are overdue.
const FIRST_ASK_AFTER: Duration = Duration::from_millis(400);
const MAX_ASK_INTERVAL_MS: u64 = 2000;
/// The primary repeats what it still needs.
const LIFETIME: Duration = Duration::from_secs(30);
/// Further work waits for the next turn, so that a backlog does not hold up acknowledgements. A turn
/// also opens twice what the last one stored, or an overload would starve the output.
const MAX_BYTES_PER_TURN: u64 = 16 << 20;
/// A batch's first request goes to about this many peers, so that a backlog is spread over all.
const FIRST_ASKED_PEERS: usize = 8;

/// A batch whose place is final, and that is neither open nor void yet.
struct Closed {
    batch: BatchRef,
    block: u64,
    renewed_at: Instant,
    /// Once we have read the envelope.
    commitments: Option<Commitments>,
    /// Good shares only.
    pool: Pool,
    opening: Option<Opening>,
    /// An opening is dear to check, so each peer has one try.
    has_offered: ValidatorSet,
    /// It starts again when the envelope comes.
    asks: u32,
    ask_at: Instant,
}

pub(crate) struct Opener {
    keys: Arc<Keys>,
    me: ValidatorIndex,
    stakes: Stakes,
    sync_batches: bool,
    closed: BTreeMap<Digest, Closed>,
    /// What the latest envelopes said when they came, so that each is read back only to be decrypted.
    inspected: Generations<(Commitments, Option<Shares>), 2048>,
    /// The closed batches with news, by block.
    due: BTreeSet<Placed>,
    /// By peer, the shares that came before the batch was final here. They are not checked yet.
    early: Vec<Generations<Shares, 2048>>,
    /// Shares that come after their batch is settled would crowd the early ones out.
    settled: Generations<(), 4096>,
    /// The requests of this turn.
    asked: Vec<(ValidatorIndex, Vec<Placed>)>,
    /// As our primary last gave them.
    opened_blocks: Range<u64>,
    peers_pruned: PeersPruned,
    ask_at: Option<Instant>,
    /// What opening the batches that the last turn stored will take, as bytes read.
    stored_bytes: u64,
}

impl Opener {
    pub(crate) fn new(setup: &Setup, keys: Arc<Keys>) -> Self {
        Self {
            keys,
            me: setup.me,
            stakes: setup.membership.stakes.clone(),
            sync_batches: setup.settings.sync_batches,
            closed: BTreeMap::new(),
            inspected: Generations::new(),
            due: BTreeSet::new(),
            early: vec![Generations::new(); setup.membership.stakes.len()],
            settled: Generations::new(),
            asked: Vec::new(),
            opened_blocks: 0..0,
            peers_pruned: PeersPruned::default(),
            ask_at: None,
            stored_bytes: 0,
        }
    }

    pub(crate) fn keys(&self) -> &Keys {
        &self.keys
    }

    pub(crate) fn size(&self) -> usize {
        self.closed.len()
    }

    pub(crate) fn early_shares(&self) -> usize {
        self.early.iter().map(Generations::len).sum()
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        match self.due.is_empty() {
            true => self.ask_at.filter(|_| !self.closed.is_empty()),
            false => Some(Instant::default()),
        }
    }

    /// For a batch that is about to be stored. Returns whether our shares of it are good.
    pub(crate) fn inspect(&mut self, batch: &Batch) -> bool {
        let ours = self.keys.own_shares(batch);
        let are_good = ours.is_some();
        if let Some(commitments) = self.keys.scheme().commitments(batch) {
            self.inspected
                .insert(batch.reference().digest, (commitments, ours));
        }
        are_good
    }

    /// Our primary has output the batch.
    pub(crate) fn on_final(&mut self, batch: BatchRef, block: u64, is_overdue: bool, now: Instant) {
        let ask_at = if is_overdue {
            now
        } else {
            now + FIRST_ASK_AFTER
        };
        let closed = self.closed.entry(batch.digest).or_insert_with(|| Closed {
            batch,
            block,
            renewed_at: now,
            commitments: None,
            pool: Pool::new(),
            opening: None,
            has_offered: ValidatorSet::default(),
            asks: 0,
            ask_at,
        });
        closed.renewed_at = now;
        self.due.insert(closed.placed());
        self.ask_at = Some(self.ask_at.map_or(ask_at, |earlier| earlier.min(ask_at)));
    }

    /// The storage has the batch from the next turn on.
    pub(crate) fn on_stored(&mut self, batch: &BatchRef) {
        self.stored_bytes += batch.frame_bytes() + self.keys.scheme().work_bytes();
        if let Some(closed) = self.closed.get(&batch.digest) {
            self.due.insert(closed.placed());
        }
    }

    pub(crate) fn on_progress(&mut self, opened_blocks: Range<u64>) {
        self.opened_blocks = opened_blocks;
    }

    pub(crate) fn on_message(
        &mut self,
        peer: ValidatorIndex,
        message: BlindMessage,
    ) -> Result<(), Invalid> {
        match message {
            BlindMessage::Shares(all) => {
                for (batch, shares) in all {
                    if !self.keys.scheme().has_length(peer, &shares) {
                        return Err(Invalid("another number of shares than it has"));
                    }
                    self.on_shares(peer, batch, shares);
                }
            }
            BlindMessage::Ask(batches) => self.asked.push((peer, batches)),
            BlindMessage::Opened(all) => all
                .into_iter()
                .for_each(|(batch, opening)| self.on_opening(peer, batch, opening)),
            BlindMessage::Pruned {
                batch,
                oldest_block,
            } => {
                let closed = self.closed.get(&batch);
                // A block that has been open here holds nothing up.
                let holding_up = self.opened_blocks.end..oldest_block;
                if closed.is_some_and(|closed| holding_up.contains(&closed.block)) {
                    self.peers_pruned.insert(peer, oldest_block);
                }
            }
        }
        Ok(())
    }

    /// Batches that settle are kept for `round`, if there is one. Returns the batches whose envelopes must be fetched.
    pub(crate) fn end_turn(
        &mut self,
        storage: &dyn Storage,
        allowance: &mut Allowance,
        (round, connected): (Option<Round>, ValidatorSet),
        now: Instant,
        out: &mut Effects,
    ) -> Result<Vec<BatchRef>, StorageError> {
        let mut turn = Turn {
            storage,
            round,
            now,
            bytes: 0,
            shares: Vec::new(),
            lacking: Vec::new(),
        };
        // Before any batch settles, since the storage has its opening only from the next turn on.
        self.answer(storage, allowance, now, out)?;
        let most_bytes = MAX_BYTES_PER_TURN + 2 * std::mem::take(&mut self.stored_bytes);
        while turn.bytes < most_bytes
            && let Some(Placed { batch: digest, .. }) = self.due.pop_first()
        {
            if let Some(mut closed) = self.closed.remove(&digest) {
                match self.advance(&mut closed, &mut turn, out)? {
                    Some(is_void) => {
                        let batch = closed.batch;
                        self.settled.insert(digest, ());
                        out.tell_primary(ToPrimary::Opened { batch, is_void });
                    }
                    None => drop(self.closed.insert(digest, closed)),
                }
            }
        }
        Outbox::new(connected, out).shares(turn.shares);
        self.ask_overdue(connected, now, out);
        if let Some(oldest_block) = self.peers_pruned.take_news(&self.stakes) {
            out.tell_primary(ToPrimary::PeersPruned { oldest_block });
        }
        Ok(turn.lacking)
    }

    /// Takes the batch as far as it can go. Returns whether it is void, once it is settled.
    fn advance(
        &mut self,
        closed: &mut Closed,
        turn: &mut Turn<'_>,
        out: &mut Effects,
    ) -> Result<Option<bool>, StorageError> {
        let batch = closed.batch;
        if closed.commitments.is_none() {
            if let Some(outcome) = turn.storage.outcome(&batch.digest)? {
                return Ok(Some(outcome.is_void));
            }
            self.read_envelope(closed, turn)?;
        }
        let (scheme, Some(commitments)) = (self.keys.scheme(), &closed.commitments) else {
            return Ok(None);
        };
        if closed.opening.is_none() {
            closed.opening = scheme.combine(commitments, &closed.pool);
        }
        let Some(opening) = closed.opening.clone() else {
            return Ok(None);
        };
        let Some(body) = turn.read(&batch)? else {
            return Ok(None);
        };
        turn.bytes += scheme.work_bytes();
        let is_void = scheme.open(body, &opening).is_none();
        let outcome = Outcome { opening, is_void };
        out.writes.push(Write::Outcome { batch, outcome });
        // A faulty author can have it open late, and here first. Peers then still get time to ask.
        out.writes
            .extend(turn.round.map(|round| Write::Extend { batch, round }));
        // The primary tells its peers that we can give them this opening.
        out.flush |= self.sync_batches;
        Ok(Some(is_void))
    }

    fn read_envelope(
        &mut self,
        closed: &mut Closed,
        turn: &mut Turn<'_>,
    ) -> Result<(), StorageError> {
        let digest = closed.batch.digest;
        if !self.inspected.contains(&digest) {
            let Some(body) = turn.read(&closed.batch)? else {
                return Ok(());
            };
            self.inspect(&body);
        }
        let (commitments, ours) = self.inspected.remove(&digest).ok_or_else(|| {
            StorageError(format!("the store is damaged: batch {digest} is not blind"))
        })?;
        let scheme = self.keys.scheme();
        if let Some(ours) = ours {
            turn.shares.push((digest, ours.clone()));
            closed.pool.insert(self.me, ours);
        }
        for (peer, early) in (0..).zip(&mut self.early) {
            let good = early.remove(&digest);
            let good = good.filter(|shares| scheme.is_good(&commitments, peer, shares));
            closed.pool.extend(good.map(|shares| (peer, shares)));
        }
        if closed.asks > 0 {
            // Openings that came before the envelope could not be checked.
            (closed.asks, closed.ask_at, self.ask_at) = (0, turn.now, Some(turn.now));
        }
        closed.commitments = Some(commitments);
        Ok(())
    }

    fn on_shares(&mut self, peer: ValidatorIndex, batch: Digest, shares: Shares) {
        match self.closed.get_mut(&batch) {
            Some(Closed {
                block,
                commitments: Some(commitments),
                pool,
                ..
            }) => {
                if !pool.contains_key(&peer)
                    && self.keys.scheme().is_good(commitments, peer, &shares)
                {
                    pool.insert(peer, shares);
                    self.due.insert(Placed {
                        block: *block,
                        batch,
                    });
                }
            }
            None if self.settled.contains(&batch) => {}
            _ => self.early[peer as usize].insert(batch, shares),
        }
    }

    fn on_opening(&mut self, peer: ValidatorIndex, batch: Digest, opening: Opening) {
        if let Some(closed) = self.closed.get_mut(&batch)
            && let Some(commitments) = &closed.commitments
            && closed.asks > 0
            && closed.opening.is_none()
            && closed.has_offered.insert(peer)
            && self.keys.scheme().is_proven(commitments, &opening)
        {
            closed.opening = Some(opening);
            self.due.insert(closed.placed());
        }
    }

    /// It also drops the batches that nobody needs any more.
    fn ask_overdue(&mut self, connected: ValidatorSet, now: Instant, out: &mut Effects) {
        if self.ask_at.is_none_or(|due| now < due) {
            return;
        }
        self.closed.retain(|_, closed| {
            closed.block >= self.opened_blocks.start && now < closed.renewed_at + LIFETIME
        });
        // No answer can be checked without the envelope. One such batch shows what peers have pruned.
        let unread = self
            .closed
            .values()
            .filter(|closed| closed.commitments.is_none());
        let holding_up = unread
            .map(Closed::placed)
            .filter(|placed| placed.block >= self.opened_blocks.end)
            .min();
        let mut overdue = BTreeMap::new();
        for closed in self
            .closed
            .values_mut()
            .filter(|closed| closed.ask_at <= now)
        {
            if closed.commitments.is_some() || holding_up == Some(closed.placed()) {
                overdue.insert(closed.placed(), closed.asks == 0);
            }
            closed.ask_at = now + back_off(closed.asks, MAX_ASK_INTERVAL_MS);
            closed.asks = closed.asks.saturating_add(1);
        }
        self.ask_at = self.closed.values().map(|closed| closed.ask_at).min();
        let groups = (connected.len() / FIRST_ASKED_PEERS).max(1);
        for (rank, peer) in connected.iter().enumerate() {
            let theirs = overdue.iter().filter(|&(placed, &is_first)| {
                !is_first || (usize::from(placed.batch.0[0]) + rank).is_multiple_of(groups)
            });
            let theirs = theirs.map(|(&placed, _)| placed).collect();
            Outbox::new(ValidatorSet::only(peer), out).asks(theirs);
        }
    }
}

impl Closed {
    fn placed(&self) -> Placed {
        Placed {
            block: self.block,
            batch: self.batch.digest,
        }
    }
}

struct Turn<'a> {
    storage: &'a dyn Storage,
    round: Option<Round>,
    now: Instant,
    /// The work so far, as bytes read.
    bytes: u64,
    /// Ours, for every peer.
    shares: Vec<(Digest, Shares)>,
    lacking: Vec<BatchRef>,
}

impl Turn<'_> {
    fn read(&mut self, batch: &BatchRef) -> Result<Option<Batch>, StorageError> {
        let body = self.storage.batch(batch)?;
        match body {
            Some(_) => self.bytes += batch.frame_bytes(),
            None => self.lacking.push(*batch),
        }
        Ok(body)
    }
}
