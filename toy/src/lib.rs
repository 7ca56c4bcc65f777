//! Keys for tests and simulations. A toy signature is the signer's index beside the message: anyone
//! could forge one, and none is ever mistaken for another.
//!
//! It is a crate of its own so that no build of the node contains it.

mod blind;

use std::sync::Arc;

use mrv_config::{Stakes, ValidatorIndex, WorkerId};
use mrv_crypto::{Digest, Signature};

use mrv_types::{
    BatchList, Certificate, Checkpoint, Header, Keyring, Membership, Proof, Signer, Statement,
    Verifier,
};

pub use blind::blind_keys;

#[derive(Clone, Copy, Debug)]
pub struct ToySigner(pub ValidatorIndex);

impl Signer for ToySigner {
    fn sign(&self, message: &Digest) -> Signature {
        let mut bytes = [0; 64];
        bytes[..32].copy_from_slice(&message.0);
        bytes[32..36].copy_from_slice(&self.0.to_be_bytes());
        Signature(bytes)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ToyKeys;

impl Keyring for ToyKeys {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool {
        ToySigner(signer).sign(message) == *signature
    }
}

pub fn membership(stakes: Stakes, workers: WorkerId) -> Membership {
    Membership {
        stakes,
        workers: (0..workers).collect(),
        identity: Digest::default(),
        agreement: Digest::default(),
        has_genesis: false,
        blind_batches: false,
    }
}

pub fn verifier(me: ValidatorIndex, membership: &Membership) -> Verifier {
    Verifier::new(me, membership.clone(), Arc::new(ToyKeys))
}

/// The header with every validator's vote.
pub fn certify(membership: &Membership, header: Header) -> Certificate {
    certify_by(membership, header, membership.everyone().iter())
}

pub fn certify_by(
    membership: &Membership,
    header: Header,
    voters: impl Iterator<Item = ValidatorIndex>,
) -> Certificate {
    let vote = |voter| (voter, membership.vote(&ToySigner(voter), &header).signature);
    Certificate::new(header.clone(), voters.map(vote))
}

/// The list with every validator's vouch.
pub fn prove(membership: &Membership, list: BatchList) -> Proof {
    let (vouchers, digest) = (membership.everyone(), list.digest());
    let vouch = |voucher| membership.vouch(&ToySigner(voucher), digest).signature;
    Proof {
        list,
        vouchers,
        signatures: vouchers.iter().map(vouch).collect(),
    }
}

/// The statement with every validator's signature.
pub fn checkpoint(membership: &Membership, statement: Statement) -> Checkpoint {
    let signers = membership.everyone();
    let sign = |signer| ToySigner(signer).sign(&statement.digest());
    Checkpoint {
        statement,
        signers,
        signatures: signers.iter().map(sign).collect(),
    }
}

/// A peer's answer to a primary whose store is up to date.
pub const NOTHING_FORGOTTEN: mrv_types::PrimaryMessage = mrv_types::PrimaryMessage::Reminder {
    vote: None,
    searched_above: 0,
};
