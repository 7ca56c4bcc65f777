//! Looks up what a launch needs in one region, before anything is made.

use anyhow::{Context, Result, ensure};
use aws_sdk_ec2::types::{ArchitectureType, Image, InstanceType, InstanceTypeInfo, LocationType};

use super::api::Answer;
use super::capacity::Hardware;
use super::region::{Region, filter};

/// The account under which Canonical publishes Ubuntu.
const CANONICAL: &str = "099720109477";

pub(super) struct Survey {
    pub image_id: String,
    pub image_name: String,
    pub root_device: String,
    pub vpc: String,
    /// The default subnets of the zones that offer the instance type.
    pub subnets: Vec<String>,
    pub hardware: Hardware,
}

impl Region {
    pub(super) async fn describe(&self, instance_type: &str) -> Result<InstanceTypeInfo> {
        let request = self
            .ec2
            .describe_instance_types()
            .instance_types(InstanceType::from(instance_type));
        let unknown = || format!("cannot find the instance type {instance_type}");
        let kinds = request.send().await.answer().with_context(unknown)?;
        let kind = kinds.instance_types().first();
        kind.cloned().with_context(unknown)
    }

    pub(super) async fn survey(&self, instance_type: &str) -> Result<Survey> {
        let kind = self.describe(instance_type).await?;
        let is_arm = kind.processor_info().is_some_and(|cpu| {
            cpu.supported_architectures()
                .contains(&ArchitectureType::Arm64)
        });
        let image = self.ubuntu(if is_arm { "arm64" } else { "amd64" }).await?;
        let (vpc, subnets) = self.network(instance_type).await?;
        Ok(Survey {
            image_id: image.image_id.context("the image has no id")?,
            image_name: image.name.unwrap_or_default(),
            root_device: image
                .root_device_name
                .context("the image has no root device")?,
            vpc,
            subnets,
            hardware: Hardware::new(&kind),
        })
    }

    /// The newest image of the newest long-term release.
    async fn ubuntu(&self, architecture: &str) -> Result<Image> {
        let pattern = format!("ubuntu/images/hvm-ssd*/ubuntu-*.04-{architecture}-server-*");
        let request = self
            .ec2
            .describe_images()
            .owners(CANONICAL)
            .filters(filter("name", &pattern));
        let pages = request
            .filters(filter("state", "available"))
            .into_paginator();
        let images = pages
            .items()
            .send()
            .try_collect()
            .await
            .answer()
            .context("cannot list the images")?;
        let dated = images
            .into_iter()
            .filter_map(|image| Some((long_term_year(image.name()?)?, image)));
        let newest = dated
            .max_by_key(|(year, image)| (*year, image.creation_date.clone(), image.name.clone()));
        Ok(newest
            .with_context(|| {
                format!("no Ubuntu image: Canonical has no long-term release named {pattern} here")
            })?
            .1)
    }

    async fn network(&self, instance_type: &str) -> Result<(String, Vec<String>)> {
        let pages = self
            .ec2
            .describe_subnets()
            .filters(filter("default-for-az", "true"))
            .into_paginator();
        let mut subnets = pages
            .items()
            .send()
            .try_collect()
            .await
            .answer()
            .context("cannot list the subnets")?;
        let vpc = subnets
            .first()
            .and_then(|subnet| subnet.vpc_id.clone())
            .with_context(|| {
                format!(
                    "no default network: make one with `aws ec2 create-default-vpc --region {}`",
                    self.name
                )
            })?;
        let request = self
            .ec2
            .describe_instance_type_offerings()
            .location_type(LocationType::AvailabilityZone);
        let pages = request
            .filters(filter("instance-type", instance_type))
            .into_paginator();
        let offers = pages
            .items()
            .send()
            .try_collect()
            .await
            .answer()
            .context("cannot list the zones")?;
        subnets.retain(|subnet| {
            offers
                .iter()
                .any(|offer| offer.location() == subnet.availability_zone())
        });
        ensure!(
            !subnets.is_empty(),
            "no zone with a default subnet offers {instance_type}"
        );
        subnets.sort_by(|one, other| one.availability_zone.cmp(&other.availability_zone));
        Ok((
            vpc,
            subnets
                .into_iter()
                .filter_map(|subnet| subnet.subnet_id)
                .collect(),
        ))
    }
}

/// Long-term releases are those of April in even years.
fn long_term_year(image_name: &str) -> Option<u32> {
    let year = image_name
        .split('-')
        .find_map(|word| word.strip_suffix(".04")?.parse().ok())?;
    (year % 2 == 0).then_some(year)
}
