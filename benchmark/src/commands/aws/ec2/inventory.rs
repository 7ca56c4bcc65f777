//! Finds the running testbed, as hosts to log in to.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::capacity::{Hardware, Volume};
use super::region::{
    DISK_SIZE_TAG, DISK_SPEED_TAG, GROUP_TAG, Instance, POSITION_TAG, SHUTDOWN_TAG,
};
use super::state::State;
use super::testbed::Testbed;
use super::{block_on, open};
use crate::commands::aws::args::{Selection, Sweeps};
use crate::run::remote::hosts::Entry;
use crate::run::remote::ssh::NAMED_KEYS_ONLY;
use crate::run::remote::{Inventory, Remote, RemoteOptions};
use crate::run::runner::Runner;

/// How long after its start an instance may still refuse SSH.
const BOOT_TIME: Duration = Duration::from_secs(300);

pub(crate) fn runner(name: &str, options: RemoteOptions, flags: Sweeps) -> Result<Box<dyn Runner>> {
    let selection = Selection {
        name: name.into(),
        regions: Vec::new(),
    };
    let (state, instances, kind) = block_on(async {
        let (state, regions, instances) = open(&selection).await?;
        let home = regions
            .iter()
            .find(|region| region.name == instances[0].region);
        let home = home.context("an instance is in no region")?;
        let kind = home.describe(&instances[0].instance_type).await?;
        Ok((state, instances, kind))
    })?;
    state.make_folder()?;
    let (first, validators) = (&instances[0], validators(&instances));
    let mut entries = Vec::new();
    for (index, instance) in validators.iter().flat_map(|hosts| hosts.iter().enumerate()) {
        entries.push(Entry {
            for_workers: index > 0,
            ..entry(&state, instance)?
        });
    }
    let ages = || instances.iter().filter_map(Instance::age);
    let inventory = Inventory {
        label: format!("AWS testbed {name} of {}", first.instance_type),
        entries,
        booted_by: Instant::now() + BOOT_TIME.saturating_sub(ages().min().unwrap_or(BOOT_TIME)),
    };
    let volume = first
        .number(DISK_SIZE_TAG)
        .zip(first.number(DISK_SPEED_TAG));
    let timer = first.number::<u32>(SHUTDOWN_TAG).zip(ages().max());
    Ok(Box::new(Testbed {
        remote: Remote::new(inventory, options),
        flags,
        hardware: Hardware::new(&kind),
        volume: volume.map(|(gib, mib_per_s)| Volume { gib, mib_per_s }),
        stops_at: timer.map(|(minutes, age)| {
            Instant::now() + Duration::from_mins(minutes.into()).saturating_sub(age)
        }),
        regions: validators
            .iter()
            .map(|hosts| hosts[0].region.clone())
            .collect(),
    }))
}

/// Each validator's instances. Validators take the regions in turn.
fn validators(instances: &[Instance]) -> Vec<&[Instance]> {
    let mut validators = Vec::new();
    for region in instances.chunk_by(|one, other| one.region == other.region) {
        let size = region[0].number(GROUP_TAG).unwrap_or(1).max(1);
        let position = region[0].number::<usize>(POSITION_TAG);
        validators.extend(
            region
                .chunks(size)
                .enumerate()
                .map(|(turn, hosts)| ((turn, position), hosts)),
        );
    }
    validators.sort_by_key(|(place, _)| *place);
    validators.into_iter().map(|(_, hosts)| hosts).collect()
}

fn entry(state: &State, instance: &Instance) -> Result<Entry> {
    let address = instance
        .address
        .as_ref()
        .filter(|_| instance.state == "running")
        .with_context(|| {
            let Instance {
                id,
                region,
                state: now,
                ..
            } = instance;
            format!(
                "{id} in {region} is {now}; run `mrv-bench aws start --name {}`",
                state.name
            )
        })?;
    let path = |path: &std::path::Path| {
        let text = path.to_string_lossy();
        format!(
            "\"{}\"",
            text.replace('\\', r"\\")
                .replace('"', "\\\"")
                .replace('%', "%%")
        )
    };
    // A host key is remembered under the instance's id, which outlasts its address.
    let mut ssh_options = vec![
        format!("HostKeyAlias={}", instance.id),
        format!("UserKnownHostsFile={}", path(&state.known_hosts())),
        "StrictHostKeyChecking=accept-new".into(),
        "CheckHostIP=no".into(),
    ];
    if let Some(file) = &state.identity {
        ssh_options.extend([
            format!("IdentityFile={}", path(file)),
            NAMED_KEYS_ONLY.into(),
        ]);
    }
    Ok(Entry {
        address: Some(address.clone()),
        ssh_options,
        ..Entry::new(format!("ubuntu@{address}"))
    })
}
