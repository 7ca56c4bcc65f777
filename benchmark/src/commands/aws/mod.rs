//! `mrv-bench aws`: a testbed of EC2 instances across regions.
//!
//! Everything that is made carries the tag `mrv-testbed=NAME`, and only what carries it is ever
//! changed or removed. EC2 is the record of what exists. This machine remembers only the regions,
//! the key's path and the hosts' keys.
//!
//! The SDK is behind the cargo feature `aws`. Without it, the commands say how to get it.

mod args;
#[cfg(feature = "aws")]
mod ec2;

pub(crate) use self::args::{Command, Sweeps};
#[cfg(feature = "aws")]
pub(crate) use self::ec2::{execute, runner};

#[cfg(not(feature = "aws"))]
const LEFT_OUT: &str = "this mrv-bench was built without the AWS SDK; build it with `make aws`, or with cargo's `--features aws`";

#[cfg(not(feature = "aws"))]
pub(crate) fn execute(_: Command) -> anyhow::Result<()> {
    anyhow::bail!(LEFT_OUT)
}

#[cfg(not(feature = "aws"))]
pub(crate) fn runner(
    _: &str,
    _: crate::run::remote::RemoteOptions,
    _: Sweeps,
) -> anyhow::Result<Box<dyn crate::run::runner::Runner>> {
    anyhow::bail!(LEFT_OUT)
}
