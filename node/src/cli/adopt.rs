//! `mrv-node adopt`: takes a peer's history from a copy of its store.

use std::path::Path;

use anyhow::Result;
use mrv_config::Round;
use mrv_store::{Adopted, Adopter};

use super::say;
use crate::Config;

pub(super) fn run(config: &Config, from: &Path, silent_through: Option<Round>) -> Result<()> {
    let adopter = Adopter {
        owner: &config.owner(),
        validators: config.committee.stakes().len(),
        settings: &config.settings,
        verifier: &config.verifier(),
    };
    let Adopted {
        resume_point,
        is_checked,
    } = mrv_store::adopt(&config.store, &adopter, from, silent_through)?;
    let (first, chain) = (resume_point.horizon.block, resume_point.chain);
    let last = resume_point.blocks - 1;
    say(&match is_checked {
        true if first > last => {
            format!("Adopted the state after block {last}, which a quorum has signed.")
        }
        true => format!("Adopted blocks {first} to {last}, which a quorum has signed."),
        false => format!(
            "Adopted blocks {first} to {last}.\nWarning: no checkpoint vouches for them, so the copy is taken on trust. \
             Before you start, check that other validators give the last one this chain: {chain}"
        ),
    });
    Ok(())
}
