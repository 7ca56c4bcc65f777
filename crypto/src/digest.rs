//! Digests: BLAKE3 in keyed mode, with the domain's label as the key.
//!
//! A key costs nothing per call and, unlike a prefix, leaves the input aligned with BLAKE3's
//! chunks, so all of it is hashed with the widest vector instructions. The labels are part of the
//! store's format and never change.

use bincode::{Decode, Encode};

/// What a digest is of. Equal bytes have unrelated digests in different domains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Domain {
    Batch,
    Header,
    Vote,
    Grant,
    Chain,
    Committee,
    Transaction,
    Parents,
    BatchList,
    Vouch,
    Delegate,
    Seed,
    SeedRoot,
    FromSeed,
    Commitment,
    ParcelKey,
    Agreement,
    Statement,
    OutputBatches,
    CommitState,
}

impl Domain {
    const fn key(self) -> &'static [u8; 32] {
        match self {
            Self::Batch => b"mrv/1 batch.....................",
            Self::Header => b"mrv/1 header....................",
            Self::Vote => b"mrv/1 vote......................",
            Self::Grant => b"mrv/1 grant.....................",
            Self::Chain => b"mrv/1 chain.....................",
            Self::Committee => b"mrv/1 committee.................",
            Self::Transaction => b"mrv/1 transaction...............",
            Self::Parents => b"mrv/2 parents...................",
            Self::BatchList => b"mrv/2 batch list................",
            Self::Vouch => b"mrv/2 vouch.....................",
            Self::Delegate => b"mrv/2 delegate..................",
            Self::Seed => b"mrv/2 seed......................",
            Self::SeedRoot => b"mrv/2 seed root.................",
            Self::FromSeed => b"mrv/2 from seed.................",
            Self::Commitment => b"mrv/2 commitment................",
            Self::ParcelKey => b"mrv/2 parcel key................",
            Self::Agreement => b"mrv/3 agreement.................",
            Self::Statement => b"mrv/3 statement.................",
            Self::OutputBatches => b"mrv/3 output batches............",
            Self::CommitState => b"mrv/3 commit state..............",
        }
    }
}

/// A 256-bit hash.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Digest(pub [u8; 32]);

crate::text::base64_text!(Digest);

impl Digest {
    /// The digest of `bytes` in `domain`.
    pub fn of(domain: Domain, bytes: &[u8]) -> Self {
        Self(blake3::keyed_hash(domain.key(), bytes).into())
    }

    /// The digest of the parts' concatenation. Their boundaries are not hashed, so at most one part
    /// may vary in length unless the parts state their lengths.
    pub fn of_parts(domain: Domain, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new_keyed(domain.key());
        for part in parts {
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }
}
