//! `mrv-bench aws` against moto, a mock of EC2, which `make test-remote` starts on loopback.

mod cloud;
mod proxy;
#[path = "../script/mod.rs"]
mod script;
mod sweeps;

use std::collections::BTreeSet;

use aws_sdk_ec2::types::InstanceAttributeName;
use base64::prelude::{BASE64_STANDARD, Engine};

use self::cloud::{Cloud, REGIONS, finish, wait};
use self::proxy::PASS;
use self::proxy::Reply::{Altered, Error, Explained, Lost, Xml};

const EAST: &str = REGIONS[0];
const WEST: &str = REGIONS[1];
const CREATE_TWO: &str = "aws create --yes --nodes 4 --regions us-east-1,us-west-1";
/// In `images.json`: Canonical's newest x86 image of the newest long-term release.
const CURRENT_UBUNTU: &str = "ami-00000003";

fn addresses(cloud: &Cloud, region: &'static str) -> Vec<String> {
    cloud
        .instances(region, "running")
        .into_iter()
        .map(|one| one.public_ip_address.unwrap())
        .collect()
}

fn assert_open_to_the_testbed_only(cloud: &Cloud, regions: &[&'static str], operator: &str) {
    let members = regions.iter().flat_map(|region| addresses(cloud, region));
    let rules = members.map(|address| format!("20000-29999 {address}/32"));
    let expected: BTreeSet<String> = rules.chain([format!("22-22 {operator}")]).collect();
    for region in regions {
        let groups = cloud.firewall(region);
        assert!(groups.iter().all(|rules| rules.len() <= 60));
        assert_eq!(
            groups.into_iter().flatten().collect::<BTreeSet<_>>(),
            expected
        );
    }
}

#[test]
fn a_testbed_is_created_stopped_started_and_destroyed() {
    let cloud = Cloud::new("life");
    cloud.succeed("aws create --yes --nodes 7 --shutdown-after 90min --rate 400000 --duration 300");
    assert_eq!(
        REGIONS.map(|region| cloud.holdings(region)),
        [2, 2, 1, 1, 1].map(|n| [n, 1, 1, n])
    );
    assert_open_to_the_testbed_only(&cloud, &REGIONS, "192.0.2.1/32");
    let instance = cloud.instances(EAST, "running").remove(0);
    assert_eq!(
        (
            instance.image_id(),
            instance.instance_type().unwrap().as_str()
        ),
        (Some(CURRENT_UBUNTU), "m5.xlarge")
    );
    let launch = &cloud.proxy.calls("RunInstances")[0];
    // 400,000 x 512 B x 300 s is 57.2 GiB, with a quarter more and 10 GiB for the system.
    assert_eq!(
        launch.get("BlockDeviceMapping.1.Ebs.VolumeSize"),
        Some("82")
    );
    assert_eq!(
        launch.get("InstanceInitiatedShutdownBehavior"),
        Some("stop")
    );
    let request = cloud
        .ec2(EAST)
        .describe_instance_attribute()
        .set_instance_id(instance.instance_id);
    let script = wait(request.attribute(InstanceAttributeName::UserData).send())
        .unwrap()
        .user_data;
    let script = BASE64_STANDARD
        .decode(script.unwrap().value.unwrap())
        .unwrap();
    assert!(
        String::from_utf8(script)
            .unwrap()
            .contains("\nOnBootSec=90min\n")
    );

    cloud.fail(
        "aws create --yes",
        &["nothing was started", "already has instances"],
    );
    let listed: Vec<serde_json::Value> =
        serde_json::from_str(&cloud.succeed("aws info --json")).unwrap();
    assert_eq!(listed.len(), 7);

    let before = addresses(&cloud, EAST);
    cloud.succeed("aws stop");
    assert_eq!(
        (cloud.instances(EAST, "stopped").len(), cloud.firewall(EAST)),
        (2, vec![BTreeSet::new()])
    );
    cloud.fail(
        "remote --aws life",
        &["is stopped; run `mrv-bench aws start --name life`"],
    );
    cloud.succeed("aws start --ssh-from 198.51.100.9/24");
    assert_ne!(addresses(&cloud, EAST), before);
    assert_open_to_the_testbed_only(&cloud, &REGIONS, "198.51.100.0/24");

    assert!(cloud.succeed("aws destroy").contains("Removed 7 instances"));
    cloud.assert_empty(&REGIONS);
    assert!(cloud.succeed("aws destroy").contains("Removed 0 instances"));
}

#[test]
fn remote_takes_the_regions_in_turn_at_their_present_addresses() {
    let cloud = Cloud::new("turns");
    cloud.succeed("aws create --yes --nodes 4 --worker-hosts 1 --regions us-west-1,us-east-1");
    cloud.succeed("aws stop");
    cloud.succeed("aws start");
    cloud.fail(
        "remote --aws turns --nodes 5",
        &["there are hosts for 4 validators"],
    );
    let text = cloud.fail(
        "remote --aws turns --upload .",
        &[
            "HostKeyAlias=i-",
            "/.ssh/id_ed25519\" -o IdentitiesOnly=yes",
        ],
    );
    let tried = text
        .lines()
        .filter_map(|line| line.strip_prefix("ubuntu@")?.split(':').next());
    let (west, east) = (addresses(&cloud, WEST), addresses(&cloud, EAST));
    let in_turn = [&west[..2], &east[..2], &west[2..], &east[2..]].concat();
    assert_eq!(tried.collect::<Vec<_>>(), in_turn);
}

#[test]
fn destroy_leaves_other_things_alone() {
    let (ours, theirs) = (Cloud::new("near"), Cloud::new("near-0"));
    ours.succeed(CREATE_TWO);
    theirs.succeed(CREATE_TWO);
    let ec2 = || ours.ec2(EAST);
    let untagged = wait(
        ec2()
            .create_security_group()
            .group_name("mrv-near.1")
            .description("x")
            .send(),
    );
    ours.fail("aws destroy --name near*", &["--name"]);
    // As if EC2 had ignored the filter.
    ours.proxy.script(
        EAST,
        "DescribeInstances",
        &[Altered("Value.1=near", "Value.1=near*")],
    );
    ours.succeed("aws destroy");
    ours.assert_empty(&[EAST, WEST]);
    assert_eq!(theirs.holdings(EAST), [2, 1, 1, 2]);
    wait(
        ec2()
            .describe_security_groups()
            .group_ids(untagged.unwrap().group_id.unwrap())
            .send(),
    )
    .unwrap();
}

#[test]
fn create_shows_its_plan_and_asks_first() {
    let cloud = Cloud::new("asks");
    let create = || cloud.command("aws create --nodes 2 --regions us-east-1");
    for refusal in ["", "n\n"] {
        let (succeeded, text) = finish(create(), refusal);
        assert!(
            !succeeded && text.contains("2 x m5.xlarge") && text.contains("(8 vCPUs)"),
            "{text}"
        );
        assert_eq!(
            cloud.proxy.calls("").len(),
            cloud.proxy.calls("Describe").len()
        );
    }
    assert!(finish(create(), "y\n").0);
    assert_eq!(cloud.holdings(EAST), [2, 1, 1, 2]);
}

#[test]
fn more_instances_than_a_group_has_rules_get_more_groups() {
    let cloud = Cloud::new("large");
    cloud.succeed("aws create --yes --nodes 60 --regions eu-north-1");
    assert_eq!(
        cloud.instances("eu-north-1", "running")[0].network_interfaces()[0]
            .groups()
            .len(),
        2
    );
    assert_open_to_the_testbed_only(&cloud, &["eu-north-1"], "192.0.2.1/32");
}

#[test]
fn pages_throttling_lag_and_lost_answers_are_waited_out() {
    let cloud = Cloud::new("habits");
    let script = |action, replies: &[_]| cloud.proxy.script(EAST, action, replies);
    let (throttled, no_group) = (
        Error(503, "RequestLimitExceeded"),
        Error(400, "InvalidGroup.NotFound"),
    );
    let second_page = Altered("NextToken=more", "Unused=1");
    script(
        "DescribeImages",
        &[
            throttled.clone(),
            Xml("<imagesSet/><nextToken>more</nextToken>"),
            second_page.clone(),
        ],
    );
    script("ImportKeyPair", &[Lost]);
    script("CreateSecurityGroup", &[Lost]);
    script(
        "RunInstances",
        &[throttled, no_group.clone(), Error(500, "InternalError")],
    );
    script(
        "DescribeInstances",
        &[PASS, Xml("<reservationSet/>"), Xml("<reservationSet/>")],
    );
    script("AuthorizeSecurityGroupIngress", &[no_group, Lost]);
    cloud.succeed(CREATE_TWO);
    assert_eq!(cloud.holdings(EAST), [2, 1, 1, 2]);
    assert_open_to_the_testbed_only(&cloud, &[EAST, WEST], "192.0.2.1/32");
    let launches = cloud.proxy.calls("RunInstances");
    let east = launches.iter().filter(|call| call.region == EAST);
    let tokens: BTreeSet<_> = east.map(|call| call.get("ClientToken").unwrap()).collect();
    assert_eq!(tokens.len(), 1);

    script(
        "DescribeInstances",
        &[
            Xml("<reservationSet/><nextToken>more</nextToken>"),
            second_page,
        ],
    );
    script(
        "TerminateInstances",
        &[Error(400, "InvalidInstanceID.NotFound")],
    );
    script("DeleteSecurityGroup", &[Error(400, "DependencyViolation")]);
    cloud.succeed("aws destroy");
    cloud.assert_empty(&[EAST, WEST]);
    assert!(cloud.proxy.script_is_used_up());
}

#[test]
fn a_full_zone_is_asked_once_and_the_next_is_tried() {
    let cloud = Cloud::new("full");
    let full = Error(500, "InsufficientInstanceCapacity");
    let create = "aws create --yes --nodes 1 --regions us-west-1";
    // The mock has two zones here.
    cloud.proxy.script(WEST, "RunInstances", &vec![full; 3]);
    cloud.fail(create, &["nothing is left running", "Try again later"]);
    cloud.succeed(create);
    let launches = cloud.proxy.calls("RunInstances");
    let zones: Vec<_> = launches
        .iter()
        .map(|call| call.get("NetworkInterface.1.SubnetId"))
        .collect();
    assert_ne!(zones[0], zones[1]);
    assert_eq!(zones[..2], zones[2..]);
}

#[test]
fn a_key_that_is_only_in_the_agent_is_named_by_its_public_half() {
    let cloud = Cloud::new("agent");
    std::fs::remove_file(cloud.home.path().join(".ssh/id_ed25519")).unwrap();
    cloud.succeed(CREATE_TWO);
    cloud.fail(
        "remote --aws agent --upload .",
        &["/.ssh/id_ed25519.pub\" -o IdentitiesOnly=yes"],
    );
}

#[test]
fn a_booting_host_is_awaited_aloud_and_a_lasting_refusal_is_not() {
    let cloud = Cloud::new("boots");
    cloud.succeed("aws create --yes --nodes 1 --regions us-east-1");
    let ssh = r#"[ "$1" = -G ] && exit 1
        [ -e up ] && echo Too many authentication failures >&2 || echo Connection refused >&2
        : >up; exit 255"#;
    script::write(&cloud.home.path().join("bin/ssh"), ssh);
    let started = std::time::Instant::now();
    cloud.fail(
        "remote --aws boots --nodes 1 --upload .",
        &[
            "to boot: cannot connect: Connection refused",
            "name the right one with --identity",
        ],
    );
    // A boot is awaited for 300 s.
    assert!(started.elapsed().as_secs() < 200);
}

#[test]
fn what_is_missing_is_named_before_anything_is_made() {
    let cloud = Cloud::new("missing");
    let mut anonymous = cloud.command(CREATE_TWO);
    anonymous
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY");
    let (succeeded, text) = finish(anonymous, "");
    assert!(
        !succeeded && text.starts_with("error: no AWS credentials"),
        "{text}"
    );
    for (action, reply, expected) in [
        (
            "DescribeImages",
            Xml("<imagesSet/>"),
            "us-west-1: no Ubuntu image",
        ),
        (
            "DescribeSubnets",
            Xml("<subnetSet/>"),
            "create-default-vpc --region us-west-1",
        ),
        ("DescribeInstanceTypeOfferings", Xml(""), "offers m5.xlarge"),
        (
            "DescribeInstances",
            Error(401, "AuthFailure"),
            "credentials are current",
        ),
        (
            "DescribeInstances",
            Error(403, "UnauthorizedOperation"),
            "permissions",
        ),
    ] {
        cloud.proxy.script(WEST, action, &[reply]);
        cloud.fail(CREATE_TWO, &["nothing was started", expected]);
    }
    cloud.fail(
        "aws create --yes --public-key .ssh/id_ed25519",
        &["this is a private key"],
    );
    assert_eq!(
        cloud.proxy.calls("").len(),
        cloud.proxy.calls("Describe").len()
    );
}

#[test]
fn a_launch_that_fails_anywhere_is_undone_everywhere() {
    let cloud = Cloud::new("undone");
    for (action, reply, expected) in [
        (
            "RunInstances",
            Error(400, "VcpuLimitExceeded"),
            "Service Quotas",
        ),
        (
            "RunInstances",
            Explained(
                "InvalidParameterCombination",
                "The specified instance type is not eligible for Free Tier.",
            ),
            "Upgrade it to the Paid plan",
        ),
        (
            "RunInstances",
            Altered("Count=2", "Count=1"),
            "us-west-1: EC2 launched only 1 of 2",
        ),
        (
            "AuthorizeSecurityGroupIngress",
            Error(400, "RulesPerSecurityGroupLimitExceeded"),
            "firewall",
        ),
    ] {
        cloud.proxy.script(WEST, action, &[reply]);
        cloud.fail(CREATE_TWO, &["nothing is left running", expected]);
        cloud.assert_empty(&[EAST, WEST]);
    }
    assert_eq!(cloud.instances(EAST, "terminated").len(), 8);
}

#[test]
fn what_cannot_be_undone_is_announced() {
    let cloud = Cloud::new("stuck");
    cloud
        .proxy
        .script(WEST, "RunInstances", &[Error(400, "VcpuLimitExceeded")]);
    cloud.proxy.script(
        EAST,
        "TerminateInstances",
        &[Error(403, "UnauthorizedOperation")],
    );
    let text = cloud.fail(
        CREATE_TWO,
        &[
            "MAY STILL BE RUNNING",
            "aws destroy --name stuck",
            "VcpuLimitExceeded",
        ],
    );
    assert!(
        text.contains(cloud.instances(EAST, "running")[0].instance_id().unwrap()),
        "{text}"
    );
    cloud.succeed("aws destroy");
    cloud.assert_empty(&[EAST, WEST]);
}

#[test]
fn a_start_that_fails_anywhere_stops_the_rest_again() {
    let cloud = Cloud::new("restart");
    cloud.succeed(CREATE_TWO);
    cloud.succeed("aws stop");
    cloud.proxy.script(
        WEST,
        "StartInstances",
        &[Error(500, "InsufficientInstanceCapacity")],
    );
    cloud.fail(
        "aws start",
        &[
            "the testbed is stopped again",
            "us-west-1: cannot start",
            "Try again later",
        ],
    );
    assert_eq!(cloud.instances(EAST, "stopped").len(), 2);
}
