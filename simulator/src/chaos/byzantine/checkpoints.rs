//! Validators that lie about the output, or to a peer that must rejoin.

use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_toy::ToySigner;
use mrv_types::{Attestation, CHECKPOINT_ROUNDS, PrimaryMessage, Signer, StatePiece, Statement};
use rand::RngExt;

use super::one_in;
use crate::{Behaviour, Seat};

pub(super) struct FalseSigner;

impl Behaviour for FalseSigner {
    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let PrimaryMessage::Attestation(real) = &message else {
            return seat.send(to, message);
        };
        let real = real.statement;
        // One peer gets the truth, and so may have a checkpoint before it has sent its own signature.
        if u64::from(to) == real.number() % seat.membership.stakes.len() as u64 {
            return seat.send(to, message);
        }
        let later = if one_in(4, seat) { 40 } else { 1 };
        for ahead in 0..later {
            let statement = Statement {
                round: real.round + ahead * CHECKPOINT_ROUNDS,
                chain: Digest(seat.rng.random()),
                ..real
            };
            let signature = ToySigner(seat.me).sign(&statement.digest());
            let attestation = Attestation {
                statement,
                signature,
            };
            seat.send(to, PrimaryMessage::Attestation(Box::new(attestation)));
        }
        for _ in 0..8 {
            seat.send(to, PrimaryMessage::FetchState);
            seat.send(to, PrimaryMessage::FetchHighest);
        }
    }
}

#[derive(Default)]
pub(super) struct StateFalsifier {
    /// The first state that a peer gave it.
    old: Option<Box<StatePiece>>,
}

impl Behaviour for StateFalsifier {
    fn incoming(&mut self, from: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        if let PrimaryMessage::State(piece) = &message {
            self.old.get_or_insert_with(|| piece.clone());
        }
        seat.deliver(from, message);
    }

    fn outgoing(&mut self, to: ValidatorIndex, message: PrimaryMessage, seat: &mut Seat<'_>) {
        let message = match message {
            PrimaryMessage::Attestation(_) if self.old.is_none() => PrimaryMessage::FetchState,
            // Nobody has asked for it.
            PrimaryMessage::Attestation(_) => return self.send_old(to, seat),
            PrimaryMessage::State(mut piece) => {
                match seat.rng.random_range(0..4) {
                    0 => return,
                    1 => return self.send_old(to, seat),
                    2 => {
                        let place = seat.rng.random_range(0..piece.bytes.len());
                        piece.bytes[place] ^= 1;
                    }
                    _ => {
                        piece.is_last = false;
                        (0..50).for_each(|_| seat.send(to, PrimaryMessage::State(piece.clone())));
                    }
                }
                PrimaryMessage::State(piece)
            }
            PrimaryMessage::Highest(_) => PrimaryMessage::Highest(None),
            PrimaryMessage::Opened { .. } => PrimaryMessage::Opened { slice: u64::MAX },
            honest => honest,
        };
        seat.send(to, message);
    }
}

impl StateFalsifier {
    fn send_old(&self, to: ValidatorIndex, seat: &mut Seat<'_>) {
        if let Some(old) = &self.old {
            seat.send(to, PrimaryMessage::State(old.clone()));
        }
    }
}
