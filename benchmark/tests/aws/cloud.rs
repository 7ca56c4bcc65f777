//! One test's user, with a home folder and made-up credentials, and a view of what moto holds.

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Command, Stdio};

use aws_sdk_ec2::config::{BehaviorVersion, Credentials, Region};
use aws_sdk_ec2::types::{Filter, Instance};
use aws_sdk_ec2::{Client, Config};
use tempfile::TempDir;

use crate::proxy::Proxy;
use crate::script;

pub(crate) const REGIONS: [&str; 5] = [
    "us-east-1",
    "us-west-1",
    "ap-southeast-2",
    "eu-north-1",
    "ap-northeast-1",
];

pub(crate) struct Cloud {
    pub name: &'static str,
    pub proxy: Proxy,
    pub home: TempDir,
    /// The test's own way to moto, apart from the calls that it scripts and counts.
    unscripted: Proxy,
}

pub(crate) fn wait<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(work)
}

impl Cloud {
    pub(crate) fn new(name: &'static str) -> Self {
        let moto =
            std::env::var("MOTO_ADDRESS").expect("`make test-remote` starts moto for these tests");
        assert!(moto.parse::<SocketAddr>().unwrap().ip().is_loopback());
        let home = tempfile::tempdir().unwrap();
        for folder in [".ssh", "bin"] {
            fs::create_dir(home.path().join(folder)).unwrap();
        }
        let mut keygen = Command::new("ssh-keygen");
        keygen
            .args(["-q", "-t", "ed25519", "-N", "", "-f"])
            .arg(home.path().join(".ssh/id_ed25519"));
        assert!(keygen.status().unwrap().success());
        // Moto's addresses are other people's, so neither program may ever be the real one.
        let stand_ins = [
            ("curl", "echo 192.0.2.1"),
            ("ssh", r#"echo "$*" >&2; exit 1"#),
        ];
        for (program, body) in stand_ins {
            script::write(&home.path().join("bin").join(program), body);
        }
        // For `--upload .`
        for program in ["mrv-node", "mrv-bench"] {
            fs::write(home.path().join(program), "").unwrap();
        }
        Self {
            name,
            proxy: Proxy::start(&moto),
            unscripted: Proxy::start(&moto),
            home,
        }
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mrv-bench"));
        command
            .args(words.split(' '))
            .current_dir(&self.home)
            .env_clear();
        if words.starts_with("aws") && !words.contains("--name") {
            command.args(["--name", self.name]);
        }
        command
            .env("HOME", self.home.path())
            .env("PATH", self.home.path().join("bin"));
        command.envs([
            ("AWS_ENDPOINT_URL", self.proxy.url.as_str()),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_ACCESS_KEY_ID", "testing"),
            ("AWS_SECRET_ACCESS_KEY", "testing"),
        ]);
        command
    }

    pub(crate) fn succeed(&self, words: &str) -> String {
        let (succeeded, text) = finish(self.command(words), "");
        assert!(succeeded, "{text}");
        text
    }

    pub(crate) fn fail(&self, words: &str, expected: &[&str]) -> String {
        let (succeeded, text) = finish(self.command(words), "");
        assert!(
            !succeeded && expected.iter().all(|part| text.contains(part)),
            "{text}"
        );
        text
    }

    pub(crate) fn ec2(&self, region: &'static str) -> Client {
        let config = Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .endpoint_url(&self.unscripted.url)
            .credentials_provider(Credentials::new("testing", "testing", None, None, "test"));
        Client::from_conf(config.region(Region::new(region)).build())
    }

    fn tagged(&self) -> Filter {
        Filter::builder()
            .name("tag:mrv-testbed")
            .values(self.name)
            .build()
    }

    pub(crate) fn instances(&self, region: &'static str, state: &str) -> Vec<Instance> {
        let state = Filter::builder()
            .name("instance-state-name")
            .values(state)
            .build();
        let request = self
            .ec2(region)
            .describe_instances()
            .filters(self.tagged())
            .filters(state);
        wait(request.send())
            .unwrap()
            .reservations()
            .iter()
            .flat_map(|r| r.instances().to_vec())
            .collect()
    }

    /// Each group's rules, as `FIRST-LAST RANGE`.
    pub(crate) fn firewall(&self, region: &'static str) -> Vec<BTreeSet<String>> {
        let groups = wait(
            self.ec2(region)
                .describe_security_groups()
                .filters(self.tagged())
                .send(),
        );
        let rules = |entry: &aws_sdk_ec2::types::IpPermission| {
            let ports = format!("{}-{}", entry.from_port.unwrap(), entry.to_port.unwrap());
            entry
                .ip_ranges()
                .iter()
                .map(|range| format!("{ports} {}", range.cidr_ip().unwrap()))
                .collect::<Vec<_>>()
        };
        groups
            .unwrap()
            .security_groups()
            .iter()
            .map(|group| group.ip_permissions().iter().flat_map(rules).collect())
            .collect()
    }

    /// Running instances, security groups, key pairs and disks.
    pub(crate) fn holdings(&self, region: &'static str) -> [usize; 4] {
        let keys = wait(
            self.ec2(region)
                .describe_key_pairs()
                .filters(self.tagged())
                .send(),
        )
        .unwrap();
        let disks = wait(
            self.ec2(region)
                .describe_volumes()
                .filters(self.tagged())
                .send(),
        )
        .unwrap();
        [
            self.instances(region, "running").len(),
            self.firewall(region).len(),
            keys.key_pairs().len(),
            disks.volumes().len(),
        ]
    }

    pub(crate) fn assert_empty(&self, regions: &[&'static str]) {
        for region in regions {
            assert_eq!(self.holdings(region), [0; 4], "{region}");
        }
    }
}

/// Whether the command succeeded when given `input`, and all that it printed.
pub(crate) fn finish(mut command: Command, input: &str) -> (bool, String) {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    (
        output.status.success(),
        String::from_utf8([output.stderr, output.stdout].concat()).unwrap(),
    )
}
