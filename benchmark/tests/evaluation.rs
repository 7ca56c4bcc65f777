//! `reproduce`, `fairness` and `report` as a user runs them.

use std::fs;
use std::path::Path;
use std::process::Command;

/// Whether it succeeded, and all that it printed.
fn bench(folder: &Path, arguments: &str) -> (bool, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mrv-bench"));
    let output = command
        .args(arguments.split(' '))
        .current_dir(folder)
        .output()
        .unwrap();
    (
        output.status.success(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn the_three_commands_fill_one_report() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments| {
        let (succeeded, printed) = bench(folder.path(), arguments);
        assert!(succeeded, "{printed}");
        printed
    };
    let reproduce = "reproduce --quick --nodes 5 --duration 6 --repeats 1 --no-fairness --out out";
    assert!(run(reproduce).contains("Run 1 of"));
    assert!(!run(reproduce).contains("Run "));
    let tables = run("fairness --nodes 4 --runs 2 --duration 20 --out out");
    for part in ["| withholding", "| blind batches", "| change if blind"] {
        assert!(tables.contains(part), "{part}");
    }

    let page = folder.path().join("out/index.html");
    let first = fs::read_to_string(&page).unwrap();
    fs::remove_file(&page).unwrap();
    let report = run("report out");
    for part in [
        "cannot be tested without AWS",
        "m5.xlarge, 4 cores, 1250 Mbit/s",
        "143.75 MB/s",
        "DoD-style (paper preset)",
        "MRV (ours: recommended preset)",
    ] {
        assert!(report.contains(part), "{part}");
    }
    assert!(!report.contains("needs the paper preset"));
    assert_eq!(fs::read_to_string(&page).unwrap(), first);
    for plot in [
        "load",
        "added-latency",
        "agreement",
        "bias",
        "front-running",
        "window",
    ] {
        let svg = fs::read_to_string(
            folder
                .path()
                .join(format!("out/plots/{plot}-simulated.svg")),
        )
        .unwrap();
        assert!(
            svg.contains("(simulated)") && first.contains(&svg),
            "{plot}"
        );
    }
}

#[test]
fn bad_arguments_are_refused_before_any_work() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("file"), "").unwrap();
    fs::write(folder.path().join("hosts"), "127.0.0.1\n").unwrap();
    for (arguments, cause) in [
        ("fairness --attackers 4", "attackers: must be from 1 to 3"),
        ("fairness --out file", "cannot write in file"),
        (
            "reproduce --duration 0 --out out",
            "duration: must be from 1",
        ),
        (
            "reproduce --hosts hosts --out out",
            "--nodes chooses the committee sizes",
        ),
        ("report absent", "cannot read the folder absent"),
    ] {
        let (succeeded, printed) = bench(folder.path(), arguments);
        assert!(
            !succeeded && printed.contains(cause),
            "{arguments}: {printed}"
        );
    }
    assert!(!folder.path().join("out").exists());
}
