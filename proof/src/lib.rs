//! Checks a proof from `GET /v1/proof`, with no network and no store.
//!
//! ```no_run
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let trusted = mrv_proof::Trusted::load("committee.json", None::<&str>)?;
//! let proved = mrv_proof::verify(std::fs::File::open("proof.bin")?, &trusted, &mut ())?;
//! println!("blocks {:?} hold {} transactions", proved.blocks, proved.transactions);
//! # Ok(())
//! # }
//! ```
//!
//! ```text
//! a quorum's signatures ─▶ checkpoint ─▶ chain ─▶ each block ─▶ its header ─▶ parents ─▶ MRV's order
//!                                                      └─▶ its batches ─▶ transactions
//! ```
//!
//! `docs/proofs.md` has the format and its limits.

#![warn(missing_docs)]

#[doc(hidden)]
pub mod format;
mod order;
#[doc(hidden)]
pub mod prover;
mod refusal;
mod trusted;
mod verifier;

pub use mrv_config::ConfigError;
pub use mrv_crypto::Digest;
pub use mrv_executor::{Vertex, VertexId};
pub use refusal::Refusal;
pub use trusted::Trusted;
pub use verifier::{Place, Proved, Sink, verify};
