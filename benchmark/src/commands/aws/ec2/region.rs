//! The testbed's part of one region: finding it, and its instances' states.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use aws_config::BehaviorVersion;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_sdk_ec2::Client;
use aws_sdk_ec2::config::ProvideCredentials;
use aws_sdk_ec2::types::{self, Filter, ResourceType, Tag, TagSpecification};
use serde::Serialize;

use super::api::{Answer, FullZone, Waiting, patiently};
use super::state::State;
use crate::interrupt;

const TESTBED_TAG: &str = "mrv-testbed";
/// The region's place in the list, and the number of instances that make one validator.
pub(super) const POSITION_TAG: &str = "mrv-position";
pub(super) const GROUP_TAG: &str = "mrv-hosts-per-validator";
/// What `create` chose, for sweeps to plan with.
pub(super) const DISK_SIZE_TAG: &str = "mrv-disk-gib";
pub(super) const DISK_SPEED_TAG: &str = "mrv-disk-mib-per-s";
pub(super) const SHUTDOWN_TAG: &str = "mrv-shutdown-minutes";
const STATE_PATIENCE: Duration = Duration::from_secs(600);
const ATTEMPTS: u32 = 8;
const NOT_YET_KNOWN: &str = "InvalidInstanceID.NotFound";

pub(super) struct Region {
    pub name: String,
    pub testbed: String,
    pub ec2: Client,
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct Instance {
    pub region: String,
    pub id: String,
    pub state: String,
    pub instance_type: String,
    pub address: Option<String>,
    #[serde(skip)]
    pub details: types::Instance,
}

impl Instance {
    fn new(region: &str, details: types::Instance) -> Option<Self> {
        Some(Self {
            region: region.into(),
            id: details.instance_id()?.into(),
            state: details.state()?.name()?.as_str().into(),
            instance_type: details.instance_type()?.as_str().into(),
            address: details
                .public_ip_address()
                .filter(|ip| !ip.is_empty())
                .map(String::from),
            details,
        })
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(&*self.state, "shutting-down" | "terminated")
    }

    pub(super) fn number<T: FromStr>(&self, tag: &str) -> Option<T> {
        tag_value(self.details.tags(), tag)?.parse().ok()
    }

    /// The time since it last started.
    pub(super) fn age(&self) -> Option<Duration> {
        Some(
            SystemTime::try_from(*self.details.launch_time()?)
                .ok()?
                .elapsed()
                .unwrap_or_default(),
        )
    }
}

fn tag_value<'a>(tags: &'a [Tag], key: &str) -> Option<&'a str> {
    tags.iter().find(|tag| tag.key() == Some(key))?.value()
}

pub(super) fn filter(name: &str, value: &str) -> Filter {
    Filter::builder().name(name).values(value).build()
}

pub(super) fn tag(key: &str, value: impl ToString) -> Tag {
    Tag::builder().key(key).value(value.to_string()).build()
}

pub(super) fn ids<'a>(instances: impl IntoIterator<Item = &'a Instance>) -> Vec<String> {
    instances
        .into_iter()
        .map(|instance| instance.id.clone())
        .collect()
}

/// A client for each of the testbed's regions, once credentials are found.
pub(super) async fn connect(state: &State) -> Result<Vec<Region>> {
    let region = |name: &String| aws_config::Region::new(name.clone());
    let timeouts = TimeoutConfig::builder().operation_attempt_timeout(Duration::from_secs(60));
    let shared = aws_config::defaults(BehaviorVersion::latest())
        .region(state.regions.first().map(region))
        .retry_config(RetryConfig::standard().with_max_attempts(ATTEMPTS))
        .timeout_config(timeouts.build())
        .load()
        .await;
    let advice = "no AWS credentials: run `aws configure`, or set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY";
    shared
        .credentials_provider()
        .context(advice)?
        .provide_credentials()
        .await
        .context(advice)?;
    let connect_to = |name: &String| {
        let config = aws_sdk_ec2::config::Builder::from(&shared)
            .region(region(name))
            .retry_classifier(FullZone)
            .build();
        Region {
            name: name.clone(),
            testbed: state.name.clone(),
            ec2: Client::from_conf(config),
        }
    };
    Ok(state.regions.iter().map(connect_to).collect())
}

/// Does `work` in all regions at once, and lets each finish even if another fails.
pub(super) async fn everywhere<T>(
    regions: &[Region],
    work: impl AsyncFn(usize, &Region) -> Result<T>,
) -> Result<Vec<T>> {
    let all = regions
        .iter()
        .enumerate()
        .map(|(position, region)| work(position, region));
    let (mut values, mut faults) = (Vec::new(), Vec::new());
    for (region, outcome) in regions.iter().zip(futures::future::join_all(all).await) {
        match outcome {
            Ok(value) => values.push(value),
            Err(fault) if fault.is::<interrupt::Interrupted>() => return Err(fault),
            Err(fault) => faults.push(format!("{}: {fault:#}", region.name)),
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(values)
}

impl Region {
    /// What the testbed's resources are called.
    pub(super) fn label(&self) -> String {
        format!("mrv-{}", self.testbed)
    }

    pub(super) fn ours(&self) -> Filter {
        filter(&format!("tag:{TESTBED_TAG}"), &self.testbed)
    }

    /// Checks again what [`Region::ours`] selects, since a mistake would destroy something.
    pub(super) fn owns(&self, tags: &[Tag]) -> bool {
        tag_value(tags, TESTBED_TAG) == Some(&self.testbed)
    }

    pub(super) fn tags(&self, kind: ResourceType, more: &[Tag]) -> TagSpecification {
        let tags = [
            &[tag(TESTBED_TAG, &self.testbed), tag("Name", self.label())],
            more,
        ]
        .concat();
        TagSpecification::builder()
            .resource_type(kind)
            .set_tags(Some(tags))
            .build()
    }

    /// The testbed's instances, in a lasting order. Terminated ones stay listed for a while.
    async fn listed(&self) -> Result<Vec<Instance>> {
        let pages = self
            .ec2
            .describe_instances()
            .filters(self.ours())
            .into_paginator();
        let reservations = pages
            .items()
            .send()
            .try_collect()
            .await
            .answer()
            .context("cannot list the instances")?;
        let all = reservations
            .into_iter()
            .flat_map(|reservation| reservation.instances)
            .flatten();
        let ours = all.filter(|details| self.owns(details.tags()));
        let mut instances: Vec<_> = ours
            .filter_map(|details| Instance::new(&self.name, details))
            .collect();
        instances
            .sort_by_key(|instance| (instance.details.ami_launch_index(), instance.id.clone()));
        Ok(instances)
    }

    pub(super) async fn instances(&self) -> Result<Vec<Instance>> {
        Ok(self
            .listed()
            .await?
            .into_iter()
            .filter(|instance| !instance.is_gone())
            .collect())
    }

    /// Waits until all these instances run and have addresses. Ctrl-C ends the wait.
    pub(super) async fn await_running(&self, ids: &[String]) -> Result<Vec<Instance>> {
        let mut waiting = Waiting::new(STATE_PATIENCE);
        loop {
            interrupt::check()?;
            let mut found = self.listed().await?;
            found.retain(|instance| ids.contains(&instance.id));
            if let Some(lost) = found.iter().find(|instance| instance.is_gone()) {
                let reason = lost
                    .details
                    .state_reason()
                    .and_then(|reason| reason.message());
                bail!(
                    "EC2 terminated {}: {}",
                    lost.id,
                    reason.unwrap_or("it gave no reason")
                );
            }
            let ready =
                |instance: &Instance| instance.state == "running" && instance.address.is_some();
            if found.len() == ids.len() && found.iter().all(ready) {
                return Ok(found);
            }
            waiting.more("the instances to run").await?;
        }
    }

    /// Waits until no instance is in one of these states.
    async fn await_none(&self, states: &[&str], awaited: &str) -> Result<Vec<Instance>> {
        let mut waiting = Waiting::new(STATE_PATIENCE);
        loop {
            let found = self.listed().await?;
            if !found
                .iter()
                .any(|instance| states.contains(&instance.state.as_str()))
            {
                return Ok(found);
            }
            waiting.more(awaited).await?;
        }
    }

    pub(super) async fn stop(&self) -> Result<()> {
        let found = self
            .await_none(&["pending"], "the instances to finish starting")
            .await?;
        let running = ids(found.iter().filter(|instance| instance.state == "running"));
        if !running.is_empty() {
            let request = self.ec2.stop_instances().set_instance_ids(Some(running));
            request
                .send()
                .await
                .answer()
                .context("cannot stop the instances")?;
        }
        self.await_none(&["running", "stopping"], "the instances to stop")
            .await
            .map(drop)
    }

    pub(super) async fn start(&self) -> Result<Vec<Instance>> {
        let mut found = self
            .await_none(&["stopping"], "the instances to finish stopping")
            .await?;
        found.retain(|instance| !instance.is_gone());
        let stopped = ids(found.iter().filter(|instance| instance.state == "stopped"));
        if !stopped.is_empty() {
            let request = self.ec2.start_instances().set_instance_ids(Some(stopped));
            request
                .send()
                .await
                .answer()
                .context("cannot start the instances")?;
        }
        self.await_running(&ids(&found)).await
    }

    /// Terminates the tagged instances, and those just `launched`, which may not be listed yet.
    pub(super) async fn terminate(&self, launched: &[String]) -> Result<usize> {
        let mut all = [ids(&self.instances().await?), launched.to_vec()].concat();
        all.sort();
        all.dedup();
        if !all.is_empty() {
            let request = self
                .ec2
                .terminate_instances()
                .set_instance_ids(Some(all.clone()));
            let outcome = patiently(&[NOT_YET_KNOWN], async || request.clone().send().await).await;
            outcome.with_context(|| format!("cannot terminate {}", all.join(", ")))?;
        }
        let living = ["pending", "running", "stopping", "stopped", "shutting-down"];
        self.await_none(&living, "the instances to terminate")
            .await?;
        Ok(all.len())
    }
}
