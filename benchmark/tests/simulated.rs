//! `simulate` and `chaos` from the command line.

use std::process::{Command, Output};

use mrv_simulator::chaos::Misbehaviour;
use serde_json::Value;

fn bench(arguments: &str, more: &[&std::path::Path]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mrv-bench"));
    command
        .args(arguments.split(' '))
        .args(more)
        .output()
        .unwrap()
}

fn record(flags: &str) -> Value {
    let output = bench(
        &format!("simulate --json --rate 1000 --duration 4 {flags}"),
        &[],
    );
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn a_seed_gives_the_same_record_and_the_stages_add_up_to_its_latency() {
    let first = record("--seed 1 --workers 2 --crashed 1");
    assert_eq!(first, record("--seed 1 --workers 2 --crashed 1"));
    assert_ne!(
        first["latency_ms"],
        record("--seed 2 --workers 2 --crashed 1")["latency_ms"]
    );
    assert_eq!([&first["sent"], &first["output"]], [4000, 4000]);
    assert_eq!(
        (first["mode"].as_str(), first["agreement"].as_bool()),
        (Some("simulated"), Some(true))
    );
    let stages = first["stages_ms"].as_object().unwrap().values();
    let total: f64 = stages.filter_map(Value::as_f64).sum();
    assert!((total - first["latency_ms"]["mean"].as_f64().unwrap()).abs() < 1.0);
}

#[test]
fn the_file_and_the_flags_win_over_a_preset_also_in_a_sweep() {
    let brief = |record: &Value| {
        let tie_break = &record["parameters"]["mrv_tie_break"];
        format!("{} {tie_break}", record["blind_batches"])
    };
    assert_eq!(brief(&record("--preset recommended")), r#"true "shuffled""#);
    assert_eq!(
        brief(&record("--blind-batches off --preset recommended")),
        r#"false "shuffled""#
    );

    let folder = tempfile::tempdir().unwrap();
    let [parameters, sweep] = ["parameters", "sweep"].map(|name| folder.path().join(name));
    std::fs::write(&parameters, r#"{"mrv_tie_break":"creator"}"#).unwrap();
    std::fs::write(&sweep, r#"{"preset":[null,"recommended"]}"#).unwrap();
    let output = bench(
        "simulate --json --rate 100 --duration 2 --parameters",
        &[
            &parameters,
            "--sweep".as_ref(),
            &sweep,
            "--out".as_ref(),
            folder.path(),
        ],
    );
    let records = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let found: Vec<_> = records.map(|record| brief(&record.unwrap())).collect();
    assert_eq!(
        found,
        [r#"false "creator""#, r#"true "creator""#],
        "{output:?}"
    );
}

#[test]
fn the_five_regions_are_the_default() {
    let dissemination = |flag| record(flag)["stages_ms"]["dissemination"].as_f64().unwrap();
    assert!(dissemination("--nodes 5") > 100.0 && dissemination("--no-wan") < 10.0);
}

#[test]
fn a_trace_is_written_or_its_path_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let (good, bad) = (
        folder.path().join("a b.jsonl"),
        folder.path().join("absent/trace"),
    );
    let run = |path| bench("simulate --rate 100 --duration 2 --trace", &[path]);
    assert!(run(&good).status.success());
    let trace = std::fs::read_to_string(&good).unwrap();
    assert!(trace.starts_with(r#"{"format":"mrv-trace/1""#) && trace.lines().count() > 5);
    let refused = run(&bad);
    assert!(!refused.status.success());
    assert!(String::from_utf8_lossy(&refused.stderr).contains("absent/trace"));
}

#[test]
fn chaos_counts_its_seeds_and_shows_the_plan_of_a_single_one() {
    let printed = |arguments| {
        let output = bench(arguments, &[]);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    assert!(printed("chaos --seeds 0..4").starts_with("Seeds     4 passed"));
    let plan = printed("chaos --seeds 3");
    assert!(plan.contains("the faults heal") && !plan.contains("consensus: Shoal"));
    assert!(printed("chaos --seeds 3 --shoal").contains("consensus: Shoal"));
}

#[test]
fn every_misbehaviour_in_the_help_loses_nothing_and_at_most_doubles_the_latency_of_a_crash() {
    let help = String::from_utf8(bench("simulate --help", &[]).stdout).unwrap();
    let latency = |record: &Value| record["latency_ms"]["mean"].as_f64().unwrap();
    for (nodes, faulty) in [(4, 1), (10, 3)] {
        let crashed = record(&format!("--nodes {nodes} --crashed {faulty}"));
        for misbehaviour in Misbehaviour::ALL {
            let (name, is_blind) = (misbehaviour.name(), misbehaviour.needs_blind_batches());
            assert!(help.contains(&format!("- {name}:")), "{help}");
            let run = record(&format!(
                "--nodes {nodes} --byzantine {name} --blind-batches {is_blind}"
            ));
            assert_eq!([&run["sent"], &run["output"]], [4000, 4000], "{name}");
            assert_eq!(run["byzantine"], name);
            assert!(latency(&run) <= 2.0 * latency(&crashed), "{name}: {run}");
        }
    }
}

#[test]
fn misbehaviour_beyond_what_the_committee_tolerates_is_refused() {
    for (flags, cause) in [
        ("mute --crashed 1", "tolerate no further fault"),
        ("mute --nodes 3", "tolerate no further fault"),
        ("mute --nodes 5 --ordering dod", "use --crashed"),
        ("junk-text", "needs --blind-batches"),
        ("fill-disk", "fill-disks"),
    ] {
        let refused = bench(&format!("simulate --byzantine {flags}"), &[]);
        let said = String::from_utf8_lossy(&refused.stderr);
        assert!(!refused.status.success() && said.contains(cause), "{said}");
    }
}
