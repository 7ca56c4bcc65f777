//! Headers, the votes on them, and the certificates that a quorum of votes makes.

use std::sync::Arc;

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use mrv_config::{Round, ValidatorIndex};
use mrv_crypto::{Digest, Domain, Signature};

use crate::{BatchRef, ValidatorSet, codec};

/// The most batches in one header, granted ones included. The rest wait for the next round.
pub const MAX_HEADER_BATCHES: usize = 1024;

/// A place in the DAG. Quorums intersect in an honest voter, so a slot has at most one certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Slot {
    pub round: Round,
    pub creator: ValidatorIndex,
}

/// An author's permission for one other validator to propose one of its batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Grant {
    pub batch: BatchRef,
    pub signature: Signature,
}

#[derive(Debug, PartialEq, Eq, Encode, Decode)]
struct HeaderFields {
    slot: Slot,
    parents: ValidatorSet,
    grants: Vec<Grant>,
    own_batches: Vec<BatchRef>,
}

/// A validator's proposal for one round. Clones share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header(Arc<(HeaderFields, Digest)>);

impl Header {
    pub fn new(
        slot: Slot,
        parents: ValidatorSet,
        grants: Vec<Grant>,
        own_batches: Vec<BatchRef>,
    ) -> Self {
        Self::hashed(HeaderFields {
            slot,
            parents,
            grants,
            own_batches,
        })
    }

    fn hashed(fields: HeaderFields) -> Self {
        let digest = Digest::of(Domain::Header, &codec::encode(&fields));
        Self(Arc::new((fields, digest)))
    }

    pub fn slot(&self) -> Slot {
        self.0.0.slot
    }

    pub fn round(&self) -> Round {
        self.slot().round
    }

    pub fn author(&self) -> ValidatorIndex {
        self.slot().creator
    }

    /// The creators of the previous round's certificates that this header links to.
    pub fn parents(&self) -> ValidatorSet {
        self.0.0.parents
    }

    pub fn grants(&self) -> &[Grant] {
        &self.0.0.grants
    }

    pub fn own_batches(&self) -> &[BatchRef] {
        &self.0.0.own_batches
    }

    /// Every batch, in output order. Granted ones come first, so that a delegate cannot put its
    /// own ahead of them.
    pub fn batches(&self) -> impl Iterator<Item = &BatchRef> {
        self.grants()
            .iter()
            .map(|grant| &grant.batch)
            .chain(self.own_batches())
    }

    pub fn digest(&self) -> Digest {
        self.0.1
    }
}

impl Encode for Header {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        self.0.0.encode(encoder)
    }
}

impl<Context> Decode<Context> for Header {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        HeaderFields::decode(decoder).map(Self::hashed)
    }
}

bincode::impl_borrow_decode!(Header);

/// The sender's vote for a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Vote {
    pub header: Digest,
    pub signature: Signature,
}

/// A header with a quorum's votes: a vertex of the DAG. Clones share it.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Certificate {
    pub header: Header,
    pub voters: ValidatorSet,
    /// One for each voter, in index order.
    pub signatures: Arc<[Signature]>,
}

impl Certificate {
    pub fn new(
        header: Header,
        votes: impl IntoIterator<Item = (ValidatorIndex, Signature)>,
    ) -> Self {
        let mut votes: Vec<_> = votes.into_iter().collect();
        votes.sort_by_key(|&(voter, _)| voter);
        Self {
            header,
            voters: votes.iter().map(|&(voter, _)| voter).collect(),
            signatures: votes.iter().map(|&(_, signature)| signature).collect(),
        }
    }

    pub fn slot(&self) -> Slot {
        self.header.slot()
    }

    pub fn round(&self) -> Round {
        self.header.round()
    }
}
