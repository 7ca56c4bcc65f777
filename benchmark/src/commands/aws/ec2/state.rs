//! What this machine remembers of a testbed, in `~/.local/state/mrv-bench/NAME`.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::commands::aws::args::Selection;
use mrv_simulator::regions;

const FILE_NAME: &str = "testbed.json";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct State {
    #[serde(skip)]
    pub name: String,
    #[serde(skip)]
    folder: PathBuf,
    /// The regions that this command works on.
    #[serde(skip)]
    pub regions: Vec<String>,
    /// Every region that may hold a part of the testbed.
    used_regions: Vec<String>,
    /// The file by which ssh finds the imported key.
    pub identity: Option<PathBuf>,
}

impl State {
    pub(super) fn load(Selection { name, regions }: &Selection) -> Result<Self> {
        // EC2's filters read `*` and `?` as wildcards, which would select other testbeds.
        ensure!(
            is_plain(name),
            "--name: {name:?} must be 1 to 40 lower-case letters, digits and dashes"
        );
        let base = std::env::var_os("XDG_STATE_HOME")
            .filter(|path| !path.is_empty())
            .map(PathBuf::from);
        let base = base.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let folder = base
            .context("HOME is not set")?
            .join("mrv-bench")
            .join(name);
        let path = folder.join(FILE_NAME);
        let saved: Self = match fs::read(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Self::default()),
            read => read.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        }
        .with_context(|| format!("cannot read {}", path.display()))?;
        let regions: Vec<String> = match (&regions[..], &saved.used_regions[..]) {
            ([], []) => regions::NAMES.map(String::from).into(),
            ([], chosen) | (chosen, _) => chosen
                .iter()
                .map(|name| name.trim().to_lowercase())
                .collect(),
        };
        for (index, region) in regions.iter().enumerate() {
            ensure!(
                is_plain(region),
                "--regions: {region:?} is not a region's name"
            );
            ensure!(
                !regions[..index].contains(region),
                "--regions: {region} is given twice"
            );
        }
        Ok(Self {
            name: name.clone(),
            folder,
            regions,
            ..saved
        })
    }

    pub(super) fn known_hosts(&self) -> PathBuf {
        self.folder.join("known_hosts")
    }

    /// Regions in which the testbed was made, and which this command leaves out.
    pub(super) fn other_regions(&self) -> Vec<String> {
        self.used_regions
            .iter()
            .filter(|region| !self.regions.contains(region))
            .cloned()
            .collect()
    }

    /// Notes that the testbed is in this command's regions.
    pub(super) fn remember(&mut self) -> Result<()> {
        self.used_regions = [self.regions.clone(), self.other_regions()].concat();
        self.save()
    }

    /// Notes that it no longer is.
    pub(super) fn forget(&mut self) -> Result<()> {
        self.used_regions = self.other_regions();
        if !self.used_regions.is_empty() {
            return self.save();
        }
        // What stays behind is harmless, and there may be nothing to remove.
        let _ = fs::remove_file(self.folder.join(FILE_NAME));
        let _ = fs::remove_file(self.known_hosts());
        let _ = fs::remove_dir(&self.folder);
        Ok(())
    }

    pub(super) fn make_folder(&self) -> Result<()> {
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("cannot make {}", self.folder.display()))
    }

    fn save(&self) -> Result<()> {
        self.make_folder()?;
        let path = self.folder.join(FILE_NAME);
        fs::write(&path, serde_json::to_vec_pretty(self)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn is_plain(name: &str) -> bool {
    (1..=40).contains(&name.len())
        && name
            .bytes()
            .all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}
