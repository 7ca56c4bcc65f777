//! The Byzantine validators: one small mock for each misbehaviour. None forges a signature.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;
use mrv_config::{Round, ValidatorIndex, WorkerId};
use mrv_consensus::Leaders;
use mrv_crypto::Digest;
use mrv_types::{
    Batch, BatchId, BatchRef, Certificate, Grant, Header, MAX_FETCH_ROUNDS, PrimaryMessage,
    RoundSlots, Slot, ValidatorSet, WorkerMessage, codec,
};
use rand::RngExt;

use crate::{Ballots, Behaviour, Seat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misbehaviour {
    /// Offers two headers a round, again and again, and votes for everything.
    Equivocate,
    /// Votes late or never.
    WithholdVotes,
    /// Shows its certificates to few, and late, and answers no request.
    WithholdCertificates,
    /// Spreads a batch to a bare quorum, serves none, and proposes some that do not exist.
    WithholdBatches,
    /// Leaves the leader, and then whoever else it can, out of its parents.
    ChooseParents,
    /// Proposes old batches again, and drops most that it is granted.
    RepeatBatches,
    /// Sends headers and requests for absurd rounds, and asks for one batch in a loop.
    Flood,
    /// Answers requests with silence, false horizons, other certificates and other batches.
    LieInCatchUp,
    /// Follows some of its messages with a copy in which a byte is changed.
    Garble,
    /// Keeps its connections open and sends nothing.
    Mute,
}

impl Misbehaviour {
    pub const ALL: [Self; 10] = [
        Self::Equivocate,
        Self::WithholdVotes,
        Self::WithholdCertificates,
        Self::WithholdBatches,
        Self::ChooseParents,
        Self::RepeatBatches,
        Self::Flood,
        Self::LieInCatchUp,
        Self::Garble,
        Self::Mute,
    ];

    pub fn behaviour(self) -> Box<dyn Behaviour> {
        match self {
            Self::Equivocate => Box::<Equivocator>::default(),
            Self::WithholdVotes => Box::new(VoteWithholder),
            Self::WithholdCertificates => Box::new(CertificateWithholder),
            Self::WithholdBatches => Box::<BatchWithholder>::default(),
            Self::ChooseParents => Box::<ParentChooser>::default(),
            Self::RepeatBatches => Box::<BatchRepeater>::default(),
            Self::Flood => Box::<Flooder>::default(),
            Self::LieInCatchUp => Box::new(Liar),
            Self::Garble => Box::new(Garbler),
            Self::Mute => Box::new(Mute),
        }
    }
}

fn one_in(times: u32, seat: &mut Seat<'_>) -> bool {
    seat.rng.random_ratio(1, times)
}

fn up_to_ms(longest: u64, seat: &mut Seat<'_>) -> Duration {
    Duration::from_millis(seat.rng.random_range(0..=longest))
}

fn with_parents(header: &Header, parents: ValidatorSet) -> Header {
    Header::new(
        header.slot(),
        parents,
        header.grants().to_vec(),
        header.own_batches().to_vec(),
    )
}

fn with_batch(header: &Header, batch: BatchRef) -> Header {
    let batches = header
        .own_batches()
        .iter()
        .copied()
        .chain([batch])
        .collect();
    Header::new(
        header.slot(),
        header.parents(),
        header.grants().to_vec(),
        batches,
    )
}

/// Takes each of `unwanted` in turn out of the parents, as long as a quorum is left.
fn without_parents(
    header: &Header,
    unwanted: impl Iterator<Item = ValidatorIndex>,
    seat: &Seat<'_>,
) -> Header {
    let parents = unwanted.fold(header.parents(), |parents, creator| {
        let fewer = parents - ValidatorSet::only(creator);
        if seat.membership.is_quorum(fewer) {
            fewer
        } else {
            parents
        }
    });
    with_parents(header, parents)
}

/// Another header in place of the primary's, and the votes for it.
#[derive(Default)]
struct Substitute {
    latest: Option<Header>,
    ballots: Ballots,
}

impl Substitute {
    /// Calls `rewrite` once a round, so that every peer gets the same header.
    fn of(
        &mut self,
        header: &Header,
        seat: &mut Seat<'_>,
        rewrite: impl FnOnce(&mut Seat<'_>) -> Header,
    ) -> Header {
        let known = self
            .latest
            .take()
            .filter(|latest| latest.slot() == header.slot());
        let substitute = known.unwrap_or_else(|| rewrite(seat));
        if substitute != *header {
            self.ballots.open(&substitute, seat);
        }
        self.latest.insert(substitute).clone()
    }

    fn outgoing(
        &mut self,
        to: ValidatorIndex,
        mut message: PrimaryMessage,
        seat: &mut Seat<'_>,
        rewrite: impl FnOnce(&Header, &mut Seat<'_>) -> Header,
    ) {
        if let PrimaryMessage::Header(header) = &mut message {
            *header = self.of(header, seat, |seat| rewrite(header, seat));
        }
        seat.send(to, message);
    }

    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if let PrimaryMessage::Vote(vote) = &message
            && let Some(certificate) = self.ballots.on_vote(from, vote, seat)
        {
            let message = PrimaryMessage::Certificate(certificate);
            seat.peers()
                .iter()
                .for_each(|peer| seat.send(peer, message.clone()));
            return seat.deliver(from, message);
        }
        seat.deliver(from, message);
    }
}

#[derive(Default)]
struct Equivocator {
    twin: Substitute,
    old_batch: Option<BatchRef>,
}

impl Behaviour for Equivocator {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if let PrimaryMessage::Header(header) = &message {
            let vote = PrimaryMessage::Vote(seat.vote(header));
            seat.peers()
                .iter()
                .for_each(|peer| seat.send(peer, vote.clone()));
        }
        self.twin.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let PrimaryMessage::Header(header) = message else {
            return seat.send(to, message);
        };
        self.old_batch = header.own_batches().first().copied().or(self.old_batch);
        let twin = self.twin.of(&header, seat, |seat| match self.old_batch {
            Some(batch) => with_batch(&header, batch),
            None => without_parents(&header, header.parents().iter(), seat),
        });
        let [first, second] = if one_in(2, seat) {
            [header, twin]
        } else {
            [twin, header]
        };
        seat.send(to, PrimaryMessage::Header(first));
        // A voter may have restarted by then.
        for longest_ms in [20, 500, 2000] {
            let delay = up_to_ms(longest_ms, seat);
            seat.send_after(delay, to, PrimaryMessage::Header(second.clone()));
        }
    }
}

struct VoteWithholder;

impl Behaviour for VoteWithholder {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        match message {
            PrimaryMessage::Vote(_) if to.is_multiple_of(2) => {}
            PrimaryMessage::Vote(_) => {
                let delay = up_to_ms(300, seat);
                seat.send_after(delay, to, message);
            }
            _ => seat.send(to, message),
        }
    }
}

struct CertificateWithholder;

impl Behaviour for CertificateWithholder {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if !matches!(message, PrimaryMessage::Fetch(_)) {
            seat.deliver(from, message);
        }
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        match message {
            PrimaryMessage::Certificate(_) if one_in(2, seat) => {}
            PrimaryMessage::Certificate(_) if one_in(2, seat) => {
                let delay = up_to_ms(1000, seat);
                seat.send_after(delay, to, message);
            }
            _ => seat.send(to, message),
        }
    }
}

#[derive(Default)]
struct BatchWithholder(Substitute);

impl Behaviour for BatchWithholder {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.outgoing(to, message, seat, |header, seat| {
            let id = BatchId {
                author: seat.me,
                worker: 0,
                sequence: seat.rng.random(),
            };
            let invented = BatchRef {
                id,
                transactions: u32::MAX,
                bytes: u32::MAX,
                digest: Digest(seat.rng.random()),
            };
            if one_in(4, seat) {
                with_batch(header, invented)
            } else {
                header.clone()
            }
        });
    }

    fn worker_outgoing(
        &mut self,
        worker: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
        let is_sent = match &message {
            WorkerMessage::Batch(batch) => {
                let id = batch.reference().id;
                let start = (id.sequence % seat.membership.stakes.len() as u64) as ValidatorIndex;
                let before = seat.peers().rotation(start).take_while(|&peer| peer != to);
                id.author == seat.me
                    && !seat.membership.is_quorum(before.chain([seat.me]).collect())
            }
            WorkerMessage::Ack { .. } => one_in(2, seat),
            _ => true,
        };
        if is_sent {
            seat.send_as_worker(worker, to, message);
        }
    }
}

#[derive(Default)]
struct ParentChooser(Substitute);

impl Behaviour for ParentChooser {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.outgoing(to, message, seat, |header, seat| {
            let leader = Leaders::new(&seat.membership.stakes).slot((header.round() - 1) & !1);
            let unwanted = std::iter::once(leader.creator).chain(seat.peers().iter());
            without_parents(header, unwanted, seat)
        });
    }
}

#[derive(Default)]
struct BatchRepeater {
    substitute: Substitute,
    batches: VecDeque<BatchRef>,
    grants: VecDeque<Grant>,
}

impl Behaviour for BatchRepeater {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if !matches!(message, PrimaryMessage::Grants(_)) || one_in(3, seat) {
            self.substitute.incoming(from, message, seat);
        }
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.substitute.outgoing(to, message, seat, |header, _| {
            self.batches.extend(header.own_batches().repeat(2));
            self.grants.extend(header.grants().repeat(2));
            let grants = self
                .grants
                .pop_front()
                .into_iter()
                .chain(header.grants().iter().copied());
            let batches = self
                .batches
                .pop_front()
                .into_iter()
                .chain(header.own_batches().iter().copied());
            Header::new(
                header.slot(),
                header.parents(),
                grants.collect(),
                batches.collect(),
            )
        });
    }
}

#[derive(Default)]
struct Flooder {
    batch: Option<BatchRef>,
}

impl Behaviour for Flooder {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let PrimaryMessage::Header(header) = message else {
            return seat.send(to, message);
        };
        seat.send(to, PrimaryMessage::Header(header.clone()));
        self.batch = header.own_batches().first().copied().or(self.batch);
        if let Some(batch) = self.batch {
            seat.send_as_worker(batch.id.worker, to, WorkerMessage::Fetch(vec![batch; 2]));
        }
        let (real, everyone) = (header.round(), seat.membership.everyone());
        let rounds = [0, 1, real + 1, real + 3, real + 1000, 1 << 62, Round::MAX];
        let round = rounds[seat.rng.random_range(0..rounds.len())];
        let slots = RoundSlots {
            round,
            creators: ValidatorSet::all(512),
        };
        seat.send(
            to,
            PrimaryMessage::Fetch(vec![slots; if round > real { MAX_FETCH_ROUNDS } else { 2 }]),
        );
        if one_in(4, seat) {
            let absurd = Header::new(
                Slot {
                    round,
                    ..header.slot()
                },
                everyone,
                Vec::new(),
                Vec::new(),
            );
            let vote = seat.vote(&absurd);
            (0..4).for_each(|_| seat.send(to, PrimaryMessage::Vote(vote)));
            let alone = Certificate::new(absurd.clone(), [(seat.me, vote.signature)]);
            let message = if one_in(4, seat) {
                PrimaryMessage::Certificate(alone)
            } else {
                PrimaryMessage::Header(absurd)
            };
            seat.send(to, message);
        }
    }
}

struct Liar;

impl Behaviour for Liar {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if !matches!(message, PrimaryMessage::Fetch(_)) {
            return seat.deliver(from, message);
        }
        let dag = seat.dag;
        let mut newest_first = (dag.gc_round()..=dag.highest_round())
            .rev()
            .flat_map(|round| dag.round(round))
            .cloned();
        match seat.rng.random_range(0..4) {
            0 => return,
            1 => newest_first
                .take(40)
                .for_each(|certificate| seat.send(from, PrimaryMessage::Certificate(certificate))),
            2 => {
                if let Some(real) = newest_first.next() {
                    let slot = Slot {
                        round: real.round() + 1,
                        ..real.slot()
                    };
                    let header = Header::new(slot, real.header.parents(), Vec::new(), Vec::new());
                    seat.send(
                        from,
                        PrimaryMessage::Certificate(Certificate { header, ..real }),
                    );
                }
            }
            _ => {}
        }
        seat.send(
            from,
            PrimaryMessage::FetchEnd {
                oldest_round: Round::MAX,
            },
        );
    }

    fn worker_outgoing(
        &mut self,
        worker: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
        let message = match message {
            WorkerMessage::Batch(batch) if batch.reference().id.author != seat.me => {
                let other = BatchRef {
                    digest: Digest(seat.rng.random()),
                    ..*batch.reference()
                };
                WorkerMessage::Batch(Batch::trusted(other, Bytes::new()))
            }
            honest => honest,
        };
        seat.send_as_worker(worker, to, message);
    }
}

struct Garbler;

fn garbled(mut bytes: Vec<u8>, seat: &mut Seat<'_>) -> Option<Vec<u8>> {
    // Rounds, indexes and lengths come first.
    let reach = if one_in(2, seat) {
        16
    } else {
        bytes.len().max(1)
    };
    *bytes.get_mut(seat.rng.random_range(0..reach))? ^= 1 << seat.rng.random_range(0..8);
    one_in(6, seat).then_some(bytes)
}

impl Behaviour for Garbler {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let copy =
            garbled(codec::encode(&message), seat).and_then(|bytes| codec::decode(&bytes).ok());
        [message]
            .into_iter()
            .chain(copy)
            .for_each(|message| seat.send(to, message));
    }

    fn worker_outgoing(
        &mut self,
        worker: WorkerId,
        to: ValidatorIndex,
        message: WorkerMessage,
        seat: &mut Seat<'_>,
    ) {
        let copy = match &message {
            WorkerMessage::Batch(batch) => garbled(codec::encode(batch.reference()), seat)
                .and_then(|bytes| codec::decode::<BatchRef>(&bytes).ok())
                .map(|reference| WorkerMessage::Batch(Batch::trusted(reference, Bytes::new()))),
            _ => garbled(message.to_frame().into(), seat)
                .and_then(|bytes| WorkerMessage::from_frame(bytes.into()).ok()),
        };
        [message]
            .into_iter()
            .chain(copy)
            .for_each(|message| seat.send_as_worker(worker, to, message));
    }
}

struct Mute;

impl Behaviour for Mute {
    fn outgoing(&mut self, _: ValidatorIndex, _: PrimaryMessage, _: &mut Seat<'_>) {}

    fn worker_outgoing(
        &mut self,
        _: WorkerId,
        _: ValidatorIndex,
        _: WorkerMessage,
        _: &mut Seat<'_>,
    ) {
    }
}
