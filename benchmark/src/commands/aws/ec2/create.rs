//! `aws create`: look, ask, launch. If any step fails, everything that was made is removed again.

use std::cell::RefCell;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aws_sdk_ec2::operation::run_instances::builders::RunInstancesFluentBuilder;
use aws_sdk_ec2::types::{
    BlockDeviceMapping, EbsBlockDevice, HttpTokensState, InstanceMetadataOptionsRequest,
    InstanceNetworkInterfaceSpecification, ResourceType, ShutdownBehavior, VolumeType,
};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::access::{self, GROUP_NOT_FOUND, MAX_INSTANCES};
use super::api::{NO_CAPACITY, patiently};
use super::capacity::{Capacity, Volume};
use super::region::{
    self, DISK_SIZE_TAG, DISK_SPEED_TAG, GROUP_TAG, Instance, POSITION_TAG, Region, SHUTDOWN_TAG,
    everywhere, tag,
};
use super::state::State;
use super::survey::Survey;
use super::{Made, operator};
use crate::commands::aws::args::Create;
use crate::interrupt;
use crate::results::Run;

const BOOT_SCRIPT: &str = include_str!("boot.sh");

struct Order<'a> {
    args: &'a Create,
    public_key: String,
    operator: String,
    /// The run that the disks are sized for.
    heaviest: Run,
    volume: Volume,
    shutdown_minutes: u64,
    regions: usize,
}

pub(super) async fn create(args: &Create) -> Result<()> {
    let mut state = State::load(&args.testbed)?;
    let elsewhere = state.other_regions().join(", ");
    ensure!(
        elsewhere.is_empty(),
        "testbed {} was made in {elsewhere}; destroy it first, or choose another --name",
        state.name
    );
    state.regions.truncate(args.nodes.into());
    let (public_key, identity) = operator::public_key(args.public_key.as_deref())?;
    let order = Order::new(args, public_key, state.regions.len())?;
    let regions = region::connect(&state).await?;
    let surveys = everywhere(&regions, async |_, region| {
        ensure!(
            region.instances().await?.is_empty(),
            "testbed {} already has instances; destroy it first, or choose another --name",
            region.testbed
        );
        region.survey(&args.instance_type).await
    });
    let surveys = surveys.await.context("nothing was started")?;
    order.show(&regions, &surveys);
    let question = "AWS bills for these until they are destroyed. Start them?";
    ensure!(
        args.yes || operator::agrees(question)?,
        "nothing was started; --yes skips the question"
    );
    state.identity = Some(identity);
    state.remember()?;
    interrupt::catch()?;
    let made = RefCell::new(vec![Made::default(); regions.len()]);
    match order.fulfil(&regions, &surveys, &made).await {
        Ok(instances) => {
            super::show(&instances, false)?;
            note!(
                "Next: mrv-bench remote --aws {} --nodes {}",
                state.name,
                args.nodes
            );
            Ok(())
        }
        Err(fault) => {
            note!("The launch did not finish. Removing what it made.");
            let outcome = match super::remove(&mut state, &regions, &made.take()).await {
                Ok(_) => "the launch was undone, and nothing is left running".into(),
                Err(trouble) => format!("{trouble:#}\nThe launch had failed"),
            };
            Err(fault.context(outcome))
        }
    }
}

impl<'a> Order<'a> {
    fn new(args: &'a Create, public_key: String, regions: usize) -> Result<Self> {
        let heaviest = Run {
            nodes: args.nodes.into(),
            rate: args.rate.into(),
            tx_size: args.tx_size as usize,
            duration_s: args.duration.into(),
            ..Run::default()
        };
        let volume = Volume::for_run(&heaviest)?;
        let allowed = Duration::from_secs(600)..=Duration::from_secs(30 * 24 * 3600);
        ensure!(
            allowed.contains(&args.shutdown_after),
            "--shutdown-after: must be from 10min to 30days"
        );
        let order = Self {
            args,
            public_key,
            operator: args.operator.range()?,
            heaviest,
            volume,
            shutdown_minutes: args.shutdown_after.as_secs().div_ceil(60),
            regions,
        };
        ensure!(
            order.total() <= MAX_INSTANCES,
            "--nodes: a testbed has at most {MAX_INSTANCES} instances, found {}",
            order.total()
        );
        Ok(order)
    }

    fn hosts_per_validator(&self) -> usize {
        1 + usize::from(self.args.worker_hosts)
    }

    fn total(&self) -> usize {
        usize::from(self.args.nodes) * self.hosts_per_validator()
    }

    /// The instances of the region at `position`.
    fn share(&self, position: usize) -> usize {
        (usize::from(self.args.nodes) - position).div_ceil(self.regions)
            * self.hosts_per_validator()
    }

    fn show(&self, regions: &[Region], surveys: &[Survey]) {
        note!(
            "Testbed {}: {} x {}, on demand",
            self.args.testbed.name,
            self.total(),
            self.args.instance_type
        );
        for (position, (region, survey)) in regions.iter().zip(surveys).enumerate() {
            let (
                count,
                Survey {
                    image_id,
                    image_name,
                    hardware,
                    ..
                },
            ) = (self.share(position), survey);
            note!(
                "  {:<15} {count:>3} ({} vCPUs)  {image_id} {image_name}",
                region.name,
                count * hardware.vcpus
            );
        }
        note!(
            "Each has a public address and a gp3 disk of {} GiB at {} MiB/s.",
            self.volume.gib,
            self.volume.mib_per_s
        );
        let hardware = &surveys[0].hardware;
        note!("Baselines of {}: {hardware}.", self.args.instance_type);
        let capacity = Capacity {
            hardware,
            volume: Some(self.volume),
            bursts: false,
        };
        let share = 1.0 / f64::from(self.args.worker_hosts.max(1));
        if let Some(limit) = capacity.limit(&self.heaviest, share) {
            note!(
                "With transactions of {} bytes, the testbed carries up to {limit}.",
                self.args.tx_size
            );
        }
        note!(
            "SSH is open to {}, and the validators' ports to the testbed only.",
            self.operator
        );
        note!(
            "Each stops itself {} minutes after it boots.",
            self.shutdown_minutes
        );
    }

    async fn fulfil(
        &self,
        regions: &[Region],
        surveys: &[Survey],
        made: &RefCell<Vec<Made>>,
    ) -> Result<Vec<Instance>> {
        // A request is never abandoned, also on Ctrl-C, so whatever it makes is known.
        everywhere(regions, async |position, region| {
            let mut here = Made::default();
            let outcome = self
                .launch(region, position, &surveys[position], &mut here)
                .await;
            made.borrow_mut()[position] = here;
            outcome
        })
        .await?;
        let made = made.borrow().clone();
        note!("Waiting for {} instances to run", self.total());
        let running = everywhere(regions, async |at, region| {
            region.await_running(&made[at].instances).await
        });
        let instances = running.await?.concat();
        let rules = access::rules(
            &self.operator,
            instances.iter().flat_map(|instance| &instance.address),
        );
        everywhere(regions, async |at, region| {
            region.allow_only(&rules, &made[at].groups).await
        })
        .await?;
        Ok(instances)
    }

    async fn launch(
        &self,
        region: &Region,
        position: usize,
        survey: &Survey,
        made: &mut Made,
    ) -> Result<()> {
        // Groups of a testbed whose instances were terminated elsewhere would bring their old rules.
        region.delete_groups(&[]).await?;
        let key = made
            .key
            .insert(region.import_key(&self.public_key).await?)
            .clone();
        region
            .make_groups(&survey.vpc, self.total(), &mut made.groups)
            .await?;
        let (count, mut subnets) = (self.share(position), survey.subnets.iter().peekable());
        while let Some(subnet) = subnets.next() {
            interrupt::check()?;
            let interface = InstanceNetworkInterfaceSpecification::builder()
                .device_index(0)
                .subnet_id(subnet)
                .set_groups(Some(made.groups.clone()))
                .associate_public_ip_address(true)
                .delete_on_termination(true);
            // With one token for all its repeats, a request launches at most once.
            let token = blake3::hash(&mrv_crypto::KeyPair::generate()?.public().0).to_string();
            let request = self
                .request(region, position, survey)
                .key_name(&key)
                .client_token(token);
            let request = request.network_interfaces(interface.build());
            let lagging = [
                GROUP_NOT_FOUND,
                "InvalidSecurityGroupID.NotFound",
                "InvalidKeyPair.NotFound",
            ];
            match patiently(&lagging, async || request.clone().send().await).await {
                Err(refusal) if refusal.code == NO_CAPACITY && subnets.peek().is_some() => {}
                outcome => {
                    let launched = outcome
                        .with_context(|| format!("cannot launch {count} instances"))?
                        .instances;
                    made.instances.extend(
                        launched
                            .into_iter()
                            .flatten()
                            .filter_map(|one| one.instance_id),
                    );
                    break;
                }
            }
        }
        ensure!(
            made.instances.len() == count,
            "EC2 launched only {} of {count} instances",
            made.instances.len()
        );
        Ok(())
    }

    fn request(
        &self,
        region: &Region,
        position: usize,
        survey: &Survey,
    ) -> RunInstancesFluentBuilder {
        let disk = EbsBlockDevice::builder()
            .volume_type(VolumeType::Gp3)
            .volume_size(self.volume.gib)
            .throughput(self.volume.mib_per_s)
            .delete_on_termination(true);
        let disk = BlockDeviceMapping::builder()
            .device_name(&survey.root_device)
            .ebs(disk.build());
        let metadata =
            InstanceMetadataOptionsRequest::builder().http_tokens(HttpTokensState::Required);
        let script = BOOT_SCRIPT.replace("@MINUTES@", &self.shutdown_minutes.to_string());
        let facts = [
            tag(POSITION_TAG, position),
            tag(GROUP_TAG, self.hosts_per_validator()),
            tag(DISK_SIZE_TAG, self.volume.gib),
            tag(DISK_SPEED_TAG, self.volume.mib_per_s),
            tag(SHUTDOWN_TAG, self.shutdown_minutes),
        ];
        let count = self.share(position) as i32;
        region
            .ec2
            .run_instances()
            .image_id(&survey.image_id)
            .instance_type(self.args.instance_type.as_str().into())
            .min_count(count)
            .max_count(count)
            .block_device_mappings(disk.build())
            .metadata_options(metadata.build())
            .user_data(BASE64_STANDARD.encode(script))
            .instance_initiated_shutdown_behavior(ShutdownBehavior::Stop)
            .tag_specifications(region.tags(ResourceType::Instance, &facts))
            .tag_specifications(region.tags(ResourceType::Volume, &[]))
            .tag_specifications(region.tags(ResourceType::NetworkInterface, &[]))
    }
}
