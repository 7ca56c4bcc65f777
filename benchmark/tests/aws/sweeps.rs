//! What a testbed carries, and what is shown and asked before a sweep on it.

use std::fs::{self, File};
use std::io::Write;
use std::process::Command;

use rustix::fs::{Mode, OFlags};
use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::cloud::Cloud;

/// The first sign that a run has begun.
const BEGUN: &str = "Checking ";

/// All that `command` prints on standard error when `typed` comes from a terminal.
fn at_a_terminal(mut command: Command, typed: &str) -> String {
    let mut keyboard = File::from(openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap());
    grantpt(&keyboard).unwrap();
    unlockpt(&keyboard).unwrap();
    let name = ptsname(&keyboard, Vec::new()).unwrap();
    let terminal = rustix::fs::open(name, OFlags::RDWR | OFlags::NOCTTY, Mode::empty()).unwrap();
    keyboard.write_all(typed.as_bytes()).unwrap();
    String::from_utf8(command.stdin(terminal).output().unwrap().stderr).unwrap()
}

#[test]
fn create_shows_the_baselines_and_what_they_carry() {
    let cloud = Cloud::new("carries");
    for (flags, baselines, limit) in [
        (
            "m5.xlarge",
            "disk 143.75 MB/s (bursts to 593.75), network 1.25 Gbit/s (bursts to 5).",
            "280,000 tx/s, limited by the instance type's disk baseline",
        ),
        (
            "m5.8xlarge",
            "disk 850 MB/s, network 5 Gbit/s.",
            "300,000 tx/s, limited by the disk's 184 MiB/s",
        ),
        ("m5.8xlarge --rate 1200000 --nodes 50", "", "1,200,000 tx/s"),
        (
            "t2.micro",
            "disk not published",
            "network baseline of 0.064",
        ),
    ] {
        let create = format!("aws create --regions us-east-1 --instance-type {flags}");
        cloud.fail(&create, &[baselines, limit, "nothing was started"]);
    }
}

#[test]
fn a_sweep_shows_its_cost_and_asks_only_at_a_terminal() {
    let cloud = Cloud::new("cost");
    cloud.succeed("aws create --yes --nodes 10 --shutdown-after 10min");
    let file = r#"{"nodes": 10, "rate": [200000, 400000], "duration": 60, "repeats": 9}"#;
    fs::write(cloud.home.path().join("sweep.json"), file).unwrap();
    let sweep = "remote --aws cost --upload . --sweep sweep.json --out out";
    // 9 x 600,000 tx/s x 60 s x 512 B, to each of 8 validators in other regions.
    let forecast = "Up to 18 runs on AWS: about 0.4 hours, and 1,328 GB between regions";
    let text = cloud.fail(
        sweep,
        &[
            forecast,
            "9 of them offer more than the testbed carries: 280,000 tx/s",
            "stop themselves in 0.2 hours",
            BEGUN,
        ],
    );
    assert!(!text.contains("[y/N]"), "{text}");
    let listing = cloud.succeed(&format!("{sweep} --dry-run"));
    assert!(listing.contains(forecast), "{listing}");
    for (flag, typed, asks, begins) in [
        ("", "\n", true, false),
        ("", "y\n", true, true),
        (" --yes", "n\n", false, true),
    ] {
        let text = at_a_terminal(cloud.command(&format!("{sweep}{flag}")), typed);
        let found = [forecast, "[y/N]", BEGUN].map(|part| text.contains(part));
        assert_eq!(found, [true, asks, begins], "{text}");
    }
    cloud.fail(
        "remote --aws cost --upload . --rate 290000",
        &[
            "this run offers more than the testbed carries: 280,000 tx/s",
            BEGUN,
        ],
    );
}

#[test]
fn reproduce_names_its_limit_and_asks_before_any_run() {
    let cloud = Cloud::new("paper");
    cloud.succeed("aws create --yes --nodes 5 --rate 600000");
    for (flag, limit) in [
        (
            "",
            "280,000 tx/s, limited by the instance type's disk baseline",
        ),
        (" --burst", "600,000 tx/s, limited by the disk's 367 MiB/s"),
    ] {
        let words = format!("reproduce --aws paper --upload . --nodes 5 --out out{flag}");
        let text = at_a_terminal(cloud.command(&words), "n\n");
        let expected = [limit, "GB between regions", "no run was started"];
        assert!(expected.iter().all(|part| text.contains(part)), "{text}");
        assert!(!text.contains(BEGUN) && !text.contains("warning"), "{text}");
    }
}
