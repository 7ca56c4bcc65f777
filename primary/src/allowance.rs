//! What one peer's messages may cost in signatures and in traffic.
//!
//! A message is charged before it is checked, and dropped unchecked if its sender has nothing left.
//! An honest peer never runs out:
//!
//! - a vote, vouch or certificate that turns out good and new is refunded;
//! - so is an attestation of a statement of ours, and one that comes early is one in many rounds;
//! - an author's first header for a round that can still get our vote is free, since a header cannot be replaced;
//! - honest authors make grants more slowly than their allowance for them refills.

use mrv_config::{Round, ValidatorIndex};
use mrv_types::limits::SPARE_SIGNATURES_PER_SECOND;
use mrv_types::{Budget, Instant, PrimaryMessage};

/// Of all that is not refunded. Beyond it the peer's link is not read.
const TRAFFIC_BYTES_PER_SECOND: u64 = 8 << 20;
/// Receiving a tiny message costs about as much as this many bytes of a large one.
const MESSAGE_BYTES: u64 = 256;

#[derive(Clone)]
struct Peer {
    /// For votes, vouches and certificates.
    checks: Budget,
    /// For grants, alone or in headers, and requests to vouch. It is apart from `checks`, so that one
    /// large proof cannot make us drop its sender's votes.
    grants: Budget,
    traffic: Budget,
    /// The highest round for which a header was free.
    free_round: Round,
}

pub(crate) struct Allowance(Vec<Peer>);

impl Allowance {
    pub(crate) fn new(validators: usize) -> Self {
        let signatures = Budget::per_second(SPARE_SIGNATURES_PER_SECOND / 2 / validators as u64);
        let peer = Peer {
            checks: signatures.clone(),
            grants: signatures,
            traffic: Budget::per_second(TRAFFIC_BYTES_PER_SECOND),
            free_round: 0,
        };
        Self(vec![peer; validators])
    }

    /// Whether the peer has anything left for votes, vouches and certificates.
    pub(crate) fn may_check(&self, peer: ValidatorIndex, now: Instant) -> bool {
        self.0
            .get(peer as usize)
            .is_some_and(|peer| !peer.checks.is_spent(now))
    }

    pub(crate) fn readable_at(&self, peer: ValidatorIndex) -> Instant {
        self.0
            .get(peer as usize)
            .map(|peer| peer.traffic.refilled_at())
            .unwrap_or_default()
    }

    /// For every message that was received, needed or not.
    pub(crate) fn charge_traffic(
        &mut self,
        peer: ValidatorIndex,
        message: &PrimaryMessage,
        now: Instant,
    ) {
        if let Some(peer) = self.0.get_mut(peer as usize) {
            peer.traffic.spend(bytes(message), now);
        }
    }

    /// Returns whether the message may be checked. `is_votable` says that a header can get our vote soon.
    pub(crate) fn charge_signatures(
        &mut self,
        peer: ValidatorIndex,
        message: &PrimaryMessage,
        is_votable: bool,
        now: Instant,
    ) -> bool {
        let Some(peer) = self.0.get_mut(peer as usize) else {
            return false;
        };
        let (budget, signatures) = match message {
            PrimaryMessage::Header(header) if is_votable && header.round() > peer.free_round => {
                peer.free_round = header.round();
                return true;
            }
            PrimaryMessage::Header(header) => (&mut peer.grants, header.signature_count()),
            PrimaryMessage::Grant(grant) => (&mut peer.grants, grant.signature_count()),
            PrimaryMessage::VouchRequest(_) => (&mut peer.grants, 1),
            _ => (&mut peer.checks, refundable(message)),
        };
        signatures == 0 || budget.try_spend(signatures as u64, now)
    }

    /// For a vote, vouch or certificate that was good and new. Rounds bound how many of those there are.
    pub(crate) fn refund(&mut self, peer: ValidatorIndex, message: &PrimaryMessage) {
        if let Some(peer) = self.0.get_mut(peer as usize) {
            peer.checks.refund(refundable(message) as u64);
            peer.traffic.refund(bytes(message));
        }
    }
}

fn refundable(message: &PrimaryMessage) -> usize {
    match message {
        PrimaryMessage::Vote(_) | PrimaryMessage::Vouch(_) | PrimaryMessage::Attestation(_) => 1,
        PrimaryMessage::Certificate(certificate) | PrimaryMessage::Highest(Some(certificate)) => {
            certificate.signatures.len()
        }
        PrimaryMessage::State(piece) => piece.checkpoint.signatures.len(),
        _ => 0,
    }
}

fn bytes(message: &PrimaryMessage) -> u64 {
    let items = |count: usize| 64 * count as u64;
    MESSAGE_BYTES
        + match message {
            PrimaryMessage::Header(header) => header.approximate_bytes(),
            PrimaryMessage::Certificate(certificate)
            | PrimaryMessage::Highest(Some(certificate)) => certificate.approximate_bytes(),
            PrimaryMessage::State(piece) => {
                items(piece.checkpoint.signatures.len()) + piece.bytes.len() as u64
            }
            PrimaryMessage::VouchRequest(list) => items(list.batches.len()),
            PrimaryMessage::Grant(grant) => {
                items(grant.list().batches.len() + grant.signature_count())
            }
            PrimaryMessage::Fetch(rounds) => items(rounds.len()),
            PrimaryMessage::Recall(votes) => items(votes.len()),
            PrimaryMessage::Reminder { vote, .. } => vote
                .as_ref()
                .map_or(0, |(header, _)| header.approximate_bytes()),
            PrimaryMessage::Vote(_)
            | PrimaryMessage::Vouch(_)
            | PrimaryMessage::Opened { .. }
            | PrimaryMessage::Attestation(_)
            | PrimaryMessage::FetchState
            | PrimaryMessage::FetchHighest
            | PrimaryMessage::Highest(None)
            | PrimaryMessage::FetchEnd { .. } => 0,
        }
}
