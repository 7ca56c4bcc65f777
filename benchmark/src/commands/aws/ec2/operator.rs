//! The person at this machine: their public key, their address and their consent.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::commands::aws::args::Operator;

const ADDRESS_SERVICE: &str = "https://checkip.amazonaws.com";

/// The key's type and data, and its file for ssh: the private key if that lies beside it, and
/// otherwise the public one, by which ssh picks it out of the agent.
pub(super) fn public_key(given: Option<&Path>) -> Result<(String, PathBuf)> {
    let usual =
        |name| Some(std::env::home_dir()?.join(".ssh").join(name)).filter(|path| path.exists());
    let path = given
        .map(PathBuf::from)
        .or_else(|| usual("id_ed25519.pub"))
        .or_else(|| usual("id_rsa.pub"));
    let path = path.context(
        "no public key in ~/.ssh: make one with `ssh-keygen -t ed25519`, or pass --public-key",
    )?;
    let key = crate::text::load(&path, |text| {
        ensure!(
            !text.contains("PRIVATE KEY"),
            "this is a private key; pass its .pub file"
        );
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [kind @ ("ssh-ed25519" | "ssh-rsa"), data, ..] => Ok(format!("{kind} {data}")),
            _ => bail!("EC2 takes only OpenSSH public keys of type ssh-ed25519 or ssh-rsa"),
        }
    })?;
    let private = path.with_extension("");
    let identity = if private.is_file() { private } else { path };
    Ok((key, std::path::absolute(identity)?))
}

impl Operator {
    /// The addresses that may use SSH, as EC2 writes a range.
    pub(super) fn range(&self) -> Result<String> {
        if let Some(given) = &self.ssh_from {
            return range(given)
                .with_context(|| format!("--ssh-from: {given:?} is not an IPv4 address or range"));
        }
        let answer = Command::new("curl")
            .args(["-4fsS", "--max-time", "15", ADDRESS_SERVICE])
            .output();
        let address = answer
            .ok()
            .and_then(|answer| String::from_utf8(answer.stdout).ok());
        address.filter(|text| !text.contains('/')).and_then(|text| range(&text)).with_context(|| {
            format!("cannot learn this machine's public address from {ADDRESS_SERVICE} with curl; pass --ssh-from")
        })
    }
}

fn range(text: &str) -> Option<String> {
    let (address, bits) = text.trim().split_once('/').unwrap_or((text.trim(), "32"));
    let (address, bits): (Ipv4Addr, u32) = (address.parse().ok()?, bits.parse().ok()?);
    let mask = u32::MAX.checked_shl(32_u32.checked_sub(bits)?).unwrap_or(0);
    Some(format!(
        "{}/{bits}",
        Ipv4Addr::from(address.to_bits() & mask)
    ))
}

pub(super) fn agrees(question: &str) -> Result<bool> {
    note!("{question} [y/N]");
    let mut answer = String::new();
    std::io::stdin()
        .read_line(&mut answer)
        .context("cannot read the answer")?;
    Ok(matches!(&*answer.trim().to_lowercase(), "y" | "yes"))
}

#[cfg(test)]
mod tests {
    use super::range;

    #[test]
    fn a_range_is_written_as_ec2_lists_it() {
        assert_eq!(range("192.0.2.7\n").unwrap(), "192.0.2.7/32");
        assert_eq!(range("192.0.2.7/24").unwrap(), "192.0.2.0/24");
        assert_eq!(range("192.0.2.7/0").unwrap(), "0.0.0.0/0");
        assert_eq!((range("192.0.2.7/33"), range("::1")), (None, None));
    }
}
