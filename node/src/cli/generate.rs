//! `generate_keys` and `generate_committee`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use mrv_config::save_keys;
use mrv_crypto::KeyPair;

use super::arguments::CommitteeOptions;
use super::say;
use crate::testnet::new_committee;

pub(super) fn keys(path: &Path) -> Result<()> {
    Ok(save_keys(path, &KeyPair::generate()?)?)
}

pub(super) fn committee(options: &CommitteeOptions) -> Result<()> {
    let (keys, committee) = new_committee(&options.hosts, options.workers, || {
        options.base_port..=u16::MAX
    })?;
    let committee_path = options.out.join("committee.json");
    let key_paths: Vec<_> = (0..keys.len())
        .map(|index| options.out.join(format!("keys-{index}.json")))
        .collect();
    if let Some(taken) = key_paths
        .iter()
        .chain([&committee_path])
        .find(|path| path.exists())
    {
        bail!("{} exists already; nothing was written", taken.display());
    }
    std::fs::create_dir_all(&options.out)
        .with_context(|| format!("--out: cannot make {}", options.out.display()))?;
    for ((keys, path), authority) in keys.iter().zip(&key_paths).zip(committee.authorities()) {
        save_keys(path, keys)?;
        say(&format!(
            "{}  goes only to {}",
            path.display(),
            authority.primary.primary_to_primary.host()
        ));
    }
    committee.save(&committee_path)?;
    say(&format!("{}  goes to every host", committee_path.display()));
    Ok(())
}
