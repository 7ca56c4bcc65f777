//! Why the engine refuses a committee, an option or a commit.

use crate::VertexId;

/// A refused input. The engine is unchanged after one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message is its variant's description")]
pub enum Error {
    #[error("stakes is empty: the committee needs a validator")]
    EmptyCommittee,
    #[error("validator {creator} has a zero stake")]
    ZeroStake { creator: usize },
    #[error("the stakes, divided by their greatest common divisor, add up to more than 2^64 - 1")]
    StakeOverflow,
    #[error("f is {f}, but a committee of total weight {total} allows at most {largest}")]
    FaultsTooLarge { f: u64, total: u64, largest: u64 },
    #[error("the commit has no vertices")]
    EmptyCommit,
    #[error("the slice index is too large: it must stay below 2^64 - 1")]
    SliceOverflow,
    #[error("vertex {vertex} is in round 0, but rounds start at 1")]
    RoundZero { vertex: VertexId },
    #[error("vertex {vertex} has a creator outside the committee of {validators}")]
    UnknownCreator { vertex: VertexId, validators: usize },
    #[error("vertex {vertex} has parent {parent}, outside the committee of {validators}")]
    UnknownParent {
        vertex: VertexId,
        parent: u32,
        validators: usize,
    },
    #[error("vertex {vertex} is given twice")]
    Duplicate { vertex: VertexId },
    #[error("vertex {vertex} is committed after its child")]
    AfterChild { vertex: VertexId },
    #[error("vertex {vertex} links to less than the promised quorum of parents")]
    NoParentQuorum { vertex: VertexId },
    #[error("vertex {vertex} is committed without its parent {parent}, which is within gc_depth")]
    MissingParent { vertex: VertexId, parent: VertexId },
    #[error("vertex {vertex} has other parents than it was previewed with")]
    Equivocation { vertex: VertexId },
}
