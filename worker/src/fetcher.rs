//! Fetches the batches that our primary needs and we lack.
//!
//! Every bound is per author, so a faulty one that names batches nobody has delays only its own.

use std::collections::BTreeMap;
use std::time::Duration;

use mrv_config::{Parameters, Round, ValidatorIndex};
use mrv_types::{BatchId, BatchRef, Instant, MAX_BATCHES_PER_MESSAGE, ValidatorSet, WorkerMessage};

/// Beyond this, the author's want that was renewed longest ago goes.
const MAX_WANTS: usize = 2048;
const MAX_REQUESTED_BYTES: u64 = 4 << 20;
/// The primary repeats what it still needs.
const LIFETIME: Duration = Duration::from_secs(30);
/// A batch that its author has yet to push is not requested while pushes come this often.
const PUSH_SILENCE: Duration = Duration::from_millis(300);
const MAX_PUSH_WAIT: Duration = Duration::from_secs(3);
const FIRST_TIMEOUT_MS: u64 = 500;

struct Want {
    round: Round,
    since: Instant,
    renewed_at: Instant,
    attempts: u32,
    /// Until then the last request counts as open.
    retry_at: Instant,
}

#[derive(Default)]
struct Author {
    wants: BTreeMap<BatchRef, Want>,
    /// The highest sequence number that it has pushed on this connection, and when it last pushed.
    last_push: Option<(u64, Instant)>,
}

pub(crate) struct Fetcher {
    authors: BTreeMap<ValidatorIndex, Author>,
    connected: ValidatorSet,
    last_asked: ValidatorIndex,
    retry_delay_ms: u64,
    retry_nodes: usize,
    deadline: Option<Instant>,
}

impl Fetcher {
    pub fn new(me: ValidatorIndex, parameters: &Parameters) -> Self {
        Self {
            authors: BTreeMap::new(),
            connected: ValidatorSet::default(),
            last_asked: me,
            retry_delay_ms: parameters.sync_retry_delay,
            retry_nodes: parameters.sync_retry_nodes,
            deadline: None,
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn connected(&self) -> ValidatorSet {
        self.connected
    }

    pub fn size(&self) -> usize {
        self.authors.values().map(|author| author.wants.len()).sum()
    }

    pub fn want(&mut self, batch: BatchRef, round: Round, now: Instant) {
        let wants = &mut self.authors.entry(batch.id.author).or_default().wants;
        let want = wants.entry(batch).or_insert(Want {
            round,
            since: now,
            renewed_at: now,
            attempts: 0,
            retry_at: now,
        });
        (want.round, want.renewed_at) = (want.round.max(round), now);
        if wants.len() > MAX_WANTS
            && let Some((&stalest, _)) = wants.iter().min_by_key(|(_, want)| want.renewed_at)
        {
            wants.remove(&stalest);
        }
        self.deadline = Some(now);
    }

    /// Returns the round for which the batch was wanted, if it was.
    pub fn on_arrived(&mut self, batch: &BatchRef, now: Instant) -> Option<Round> {
        let want = self
            .authors
            .get_mut(&batch.id.author)?
            .wants
            .remove(batch)?;
        self.deadline = Some(now);
        Some(want.round)
    }

    pub fn on_pushed(&mut self, id: BatchId, now: Instant) {
        let author = self.authors.entry(id.author).or_default();
        author.last_push = Some((
            author
                .last_push
                .map_or(0, |(highest, _)| highest)
                .max(id.sequence),
            now,
        ));
        if !author.wants.is_empty() {
            self.deadline = Some(now);
        }
    }

    pub fn on_link_changed(&mut self, peer: ValidatorIndex, is_connected: bool, now: Instant) {
        if is_connected {
            self.connected.insert(peer);
        } else {
            self.connected.remove(peer);
        }
        self.authors.entry(peer).or_default().last_push = None;
        self.deadline = Some(now);
    }

    pub fn request_due(&mut self, now: Instant, sends: &mut Vec<(ValidatorIndex, WorkerMessage)>) {
        if self.deadline.take_if(|deadline| *deadline <= now).is_none() || self.connected.is_empty()
        {
            return;
        }
        let mut requests = BTreeMap::<ValidatorIndex, Vec<BatchRef>>::new();
        for (&index, author) in self
            .authors
            .iter_mut()
            .filter(|(_, author)| !author.wants.is_empty())
        {
            let others: Vec<_> = self
                .connected
                .rotation(self.last_asked)
                .take(self.retry_nodes)
                .collect();
            let (due, mut next) = author.take_due(now);
            for batch in due {
                let Some(want) = author.wants.get_mut(&batch) else {
                    continue;
                };
                let peers = match want.attempts {
                    0 if self.connected.contains(index) => &[index],
                    0 => &others[..others.len().min(1)],
                    _ => &others[..],
                };
                peers
                    .iter()
                    .for_each(|&peer| requests.entry(peer).or_default().push(batch));
                if peers != [index] || want.attempts > 0 {
                    self.last_asked = peers.last().copied().unwrap_or(self.last_asked);
                }
                let timeout_ms =
                    (FIRST_TIMEOUT_MS << want.attempts.min(16)).min(self.retry_delay_ms);
                want.retry_at = now + Duration::from_millis(timeout_ms);
                want.attempts = want.attempts.saturating_add(1);
                next = earliest(next, want.retry_at);
            }
            self.deadline = next.into_iter().fold(self.deadline, earliest);
        }
        for (peer, batches) in requests {
            sends.extend(
                batches
                    .chunks(MAX_BATCHES_PER_MESSAGE)
                    .map(|part| (peer, WorkerMessage::Fetch(part.to_vec()))),
            );
        }
    }
}

impl Author {
    /// The batches to request now, and when to look again for the sake of the others.
    fn take_due(&mut self, now: Instant) -> (Vec<BatchRef>, Option<Instant>) {
        self.wants
            .retain(|_, want| want.renewed_at + LIFETIME > now);
        let (mut due, mut next, mut requested_bytes) = (Vec::new(), None, 0);
        for (batch, want) in &self.wants {
            let due_at = match self.last_push {
                Some((highest, at)) if want.attempts == 0 && highest < batch.id.sequence => {
                    (at + PUSH_SILENCE).min(want.since + MAX_PUSH_WAIT)
                }
                _ => want.retry_at,
            };
            if due_at <= now {
                due.push((want.attempts, *batch));
                continue;
            }
            next = earliest(next, due_at);
            if want.attempts > 0 {
                requested_bytes += batch.frame_bytes();
            }
        }
        // The least tried go first, so that batches which nobody has cannot starve the rest.
        due.sort_by_key(|&(attempts, _)| attempts);
        let admitted = due.into_iter().map(|(_, batch)| batch).take_while(|batch| {
            let has_room = requested_bytes < MAX_REQUESTED_BYTES;
            requested_bytes += batch.frame_bytes();
            has_room
        });
        (admitted.collect(), next)
    }
}

fn earliest(deadline: Option<Instant>, other: Instant) -> Option<Instant> {
    Some(deadline.map_or(other, |deadline| deadline.min(other)))
}
