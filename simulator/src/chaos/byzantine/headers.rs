//! Faulty proposers.

use std::collections::VecDeque;

use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_toy::ToySigner;
use mrv_types::{BatchRef, Grant, Header, OldGrant, PrimaryMessage, Signer, Slot, ValidatorSet};

use super::substitute::{Substitute, with_batch, with_contents, without_parents};
use super::{invented, one_in, up_to_ms};
use crate::{Behaviour, Seat};

#[derive(Default)]
pub(super) struct Equivocator {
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
        let twin = self.twin.of(&header, seat, |seat| {
            // Headers count toward a commit, so the worst twin is one that leaves out the leader.
            let leader = seat.committer.leader(header.round() - 1).creator;
            let leaderless = without_parents(&header, std::iter::once(leader), seat);
            match self.old_batch {
                _ if leaderless != header => leaderless,
                Some(batch) => with_batch(&header, batch),
                None => without_parents(&header, header.parents().iter(), seat),
            }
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

#[derive(Default)]
pub(super) struct ParentChooser(Substitute);

impl Behaviour for ParentChooser {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.outgoing(to, message, seat, |header, seat| {
            let leader = seat.committer.leader(header.round() - 1);
            let unwanted = std::iter::once(leader.creator).chain(seat.peers().iter());
            without_parents(header, unwanted, seat)
        });
    }
}

#[derive(Default)]
pub(super) struct BatchRepeater {
    substitute: Substitute,
    batches: VecDeque<BatchRef>,
    grants: VecDeque<Grant>,
}

impl Behaviour for BatchRepeater {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if !matches!(message, PrimaryMessage::Grant(_)) || one_in(3, seat) {
            self.substitute.incoming(from, message, seat);
        }
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.substitute.outgoing(to, message, seat, |header, _| {
            self.batches.extend(header.own_batches().repeat(2));
            self.grants.extend(header.grants().iter().cloned());
            self.grants
                .retain(|grant| grant.list().last_round >= header.round());
            let grants = self.grants.iter().take(1).cloned().collect();
            let batches = self
                .batches
                .pop_front()
                .into_iter()
                .chain(header.own_batches().iter().copied());
            with_contents(header, grants, batches.collect())
        });
    }
}

#[derive(Default)]
pub(super) struct ParentForger(Substitute);

impl Behaviour for ParentForger {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.outgoing(to, message, seat, |header, seat| {
            let parents = match header.round() % 4 {
                1 => (header.parents(), Digest([1; 32])),
                3 => seat
                    .dag
                    .link_to(header.round() - 1, seat.membership.everyone()),
                _ => return header.clone(),
            };
            Header::new(
                header.slot(),
                parents,
                Vec::new(),
                header.own_batches().to_vec(),
            )
        });
    }
}

#[derive(Default)]
pub(super) struct OldFormProposer(Substitute);

impl Behaviour for OldFormProposer {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0.incoming(from, message, seat);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        self.0
            .outgoing(to, message, seat, |header, seat| match header.round() % 6 {
                1 => in_old_form((header.slot(), header.parents()), 0, false, seat),
                3 => in_old_form((header.slot(), header.parents()), 100, false, seat),
                _ => header.clone(),
            });
    }
}

/// A header in the old form, with this many grants of absent batches by us to ourselves.
pub(super) fn in_old_form(
    (slot, parents): (Slot, ValidatorSet),
    count: usize,
    is_last_bad: bool,
    seat: &mut Seat<'_>,
) -> Header {
    let grant = |place| {
        let batch = invented(5 << 20, seat);
        let delegate = seat.me + u32::from(is_last_bad && place == count);
        OldGrant {
            batch,
            signature: ToySigner(seat.me)
                .sign(&seat.membership.old_grant_message(&batch, delegate)),
        }
    };
    Header::in_old_form(slot, parents, (1..=count).map(grant).collect(), Vec::new())
}
