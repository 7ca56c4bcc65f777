//! Why a proof proves nothing.

use std::io;

/// The first thing that is wrong with a proof.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message is its variant's description")]
pub enum Refusal {
    #[error("cannot read it: {0}")]
    Unreadable(io::Error),
    #[error("cannot write what it proves: {0}")]
    Sink(io::Error),
    #[error("this is not a proof: {0}")]
    NotAProof(&'static str),
    #[error("it is cut short")]
    CutShort,
    #[error("it is malformed at byte {offset}: {cause}")]
    #[non_exhaustive]
    Malformed { offset: u64, cause: String },
    #[error("it is too large: it has {0}")]
    TooLarge(String),
    #[error("there is no proof under the dod ordering")]
    Dod,
    #[error(
        "it is of another committee, or other parameters (\"here\" is the files given, \"there\" the proof): {0}"
    )]
    OtherCommittee(String),
    #[error("it has {0}")]
    Checkpoint(&'static str),
    #[error("it claims blocks {from} to {to}, which its slices and its checkpoint do not cover")]
    #[non_exhaustive]
    Uncovered { from: u64, to: u64 },
    #[error("it is for blocks {from} to {to}, and not for those asked for")]
    #[non_exhaustive]
    Unwanted { from: u64, to: u64 },
    #[error("block {block} has {cause}")]
    #[non_exhaustive]
    Header { block: u64, cause: &'static str },
    #[error(
        "block {block} does not follow from the chain before it: it is changed or out of place, or a block is left out"
    )]
    #[non_exhaustive]
    Chain { block: u64 },
    #[error("its blocks do not lead to the chain that the checkpoint signs")]
    Unsigned,
    #[error("batch {position} of block {block} {cause}")]
    #[non_exhaustive]
    Batch {
        block: u64,
        position: usize,
        cause: &'static str,
    },
    #[error("a quorum has signed slice {slice}, but it is no commit: {cause}")]
    #[non_exhaustive]
    Slice { slice: u64, cause: String },
    #[error(
        "a quorum has signed an order that is not {rule}'s: block {block} is {found}, and should be {expected}"
    )]
    #[non_exhaustive]
    Order {
        rule: &'static str,
        block: u64,
        found: mrv_executor::VertexId,
        expected: mrv_executor::VertexId,
    },
    #[error("it ends before the commits that settle MRV's order of slice {slice}")]
    #[non_exhaustive]
    Unsettled { slice: u64 },
}
