//! A committee as the protocol sees it, and the statements that its members sign.

use mrv_config::{Agreement, Committee, Settings, Stakes, ValidatorIndex, WorkerId};
use mrv_crypto::{Claim, Digest, Domain, KeyPair, KeySet, Signature};

use crate::limits::{MAX_HEADER_BATCHES, max_blind_header_batches};
use crate::{BatchRef, Grant, Header, Proof, ValidatorSet, Vote, Vouch, codec};

/// Signs as one validator. Simulations use toy keys, which cost nothing.
pub trait Signer: Send + Sync {
    fn sign(&self, message: &Digest) -> Signature;
}

/// Checks the signatures of a committee.
pub trait Keyring: Send + Sync {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool;

    /// Whether [`Self::verify`] accepts every claim. Real keys find that out faster.
    fn verify_all(&self, claims: &[Claim]) -> bool {
        let holds = |claim: &Claim| self.verify(claim.signer, &claim.digest, &claim.signature);
        claims.iter().all(holds)
    }
}

impl Signer for KeyPair {
    fn sign(&self, message: &Digest) -> Signature {
        KeyPair::sign(self, message)
    }
}

/// A committee's ed25519 keys. A key that is not a valid point verifies nothing.
pub struct CommitteeKeys(KeySet);

impl CommitteeKeys {
    pub fn new(committee: &Committee) -> Self {
        let authorities = committee.authorities().iter();
        Self(KeySet::new(authorities.map(|authority| authority.name)))
    }
}

impl Keyring for CommitteeKeys {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool {
        self.0.verify(signer, message, signature)
    }

    fn verify_all(&self, claims: &[Claim]) -> bool {
        self.0.verify_all(claims)
    }
}

/// What the protocol knows about a committee: no addresses and no keys.
#[derive(Clone, Debug)]
pub struct Membership {
    pub stakes: Stakes,
    pub workers: Vec<WorkerId>,
    /// Goes into every signature, so that none counts in another committee.
    pub identity: Digest,
    /// Covers all that validators must agree on, also without a `genesis`. Checkpoints sign it.
    pub agreement: Digest,
    /// A committee with a `genesis` never had headers in the old form.
    pub has_genesis: bool,
    pub blind_batches: bool,
}

impl Membership {
    pub fn new(committee: &Committee, settings: &Settings) -> Self {
        let authorities = committee.authorities().iter();
        let members: Vec<_> = authorities
            .map(|member| (member.name, member.stake))
            .collect();
        let has_genesis = committee.genesis().is_some();
        let agreement = Agreement::new(committee, settings).to_bytes();
        // Stores hold signatures from before there was a genesis, over keys and stakes alone.
        let covered = if has_genesis {
            agreement.clone()
        } else {
            codec::encode(&members)
        };
        Self {
            has_genesis,
            blind_batches: settings.blind_batches,
            stakes: committee.stakes().clone(),
            workers: committee.worker_ids(),
            identity: Digest::of(Domain::Committee, &covered),
            agreement: Digest::of(Domain::Agreement, &agreement),
        }
    }

    pub fn everyone(&self) -> ValidatorSet {
        ValidatorSet::all(self.stakes.len())
    }

    /// The most batches in one header, granted ones included.
    pub fn max_header_batches(&self) -> usize {
        match self.blind_batches {
            true => max_blind_header_batches(self.stakes.len()),
            false => MAX_HEADER_BATCHES,
        }
    }

    /// The most batches in one grant, and that a proposer takes from all its grants together.
    pub fn max_grant_batches(&self) -> usize {
        self.max_header_batches() / 2
    }

    pub fn is_quorum(&self, validators: ValidatorSet) -> bool {
        validators.stake(&self.stakes) >= self.stakes.quorum()
    }

    /// Whether the validators have validity stake, and so include an honest one.
    pub fn is_validity(&self, validators: ValidatorSet) -> bool {
        validators.stake(&self.stakes) >= self.stakes.validity()
    }

    pub fn vote(&self, signer: &dyn Signer, header: &Header) -> Vote {
        let header = header.digest();
        Vote {
            header,
            signature: signer.sign(&self.vote_message(&header)),
        }
    }

    /// `list` is the digest of a [`BatchList`](crate::BatchList).
    pub fn vouch(&self, signer: &dyn Signer, list: Digest) -> Vouch {
        Vouch {
            list,
            signature: signer.sign(&self.vouch_message(&list)),
        }
    }

    pub fn grant(&self, signer: &dyn Signer, proof: Proof, delegate: ValidatorIndex) -> Grant {
        Grant {
            signature: signer.sign(&self.grant_message(&proof.list.digest(), delegate)),
            proof,
        }
    }

    pub(crate) fn vote_message(&self, header: &Digest) -> Digest {
        Digest::of_parts(Domain::Vote, &[&self.identity.0, &header.0])
    }

    pub(crate) fn vouch_message(&self, list: &Digest) -> Digest {
        Digest::of_parts(Domain::Vouch, &[&self.identity.0, &list.0])
    }

    pub(crate) fn grant_message(&self, list: &Digest, delegate: ValidatorIndex) -> Digest {
        Digest::of_parts(
            Domain::Delegate,
            &[&self.identity.0, &list.0, &delegate.to_be_bytes()],
        )
    }

    /// What the author of an [`OldGrant`](crate::OldGrant) signed.
    pub fn old_grant_message(&self, batch: &BatchRef, delegate: ValidatorIndex) -> Digest {
        Digest::of(
            Domain::Grant,
            &codec::encode(&(self.identity, batch, delegate)),
        )
    }
}
