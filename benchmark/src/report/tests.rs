use std::fs;

use mrv_config::Preset;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::results::{Design, Record};

fn record(ordering: &str, rate: u64, tps: u64, latency_ms: u64) -> Value {
    json!({"mode": "simulated", "ordering": ordering, "nodes": 10, "rate": rate, "tps": tps, "latency_ms": {"mean": latency_ms}, "agreement": true,
        "parameters": Preset::Paper.settings()})
}

/// Level up to 100K tx/s, and saturated at `peak`.
fn curve(ordering: &str, peak: u64, latency_ms: u64) -> Vec<Value> {
    let steps = [(10_000, 1), (100_000, 1), (900_000, 5)];
    steps
        .map(|(rate, factor)| record(ordering, rate, peak.min(rate), latency_ms * factor))
        .into()
}

fn changed(mut records: Vec<Value>, name: &str, value: Value) -> Vec<Value> {
    records
        .iter_mut()
        .for_each(|record| record[name] = value.clone());
    records
}

fn with_parameter(mut records: Vec<Value>, name: &str, value: Value) -> Vec<Value> {
    for record in &mut records {
        record["parameters"][name] = value.clone();
    }
    records
}

fn recommended(records: Vec<Value>) -> Vec<Value> {
    changed(records, "parameters", json!(Preset::Recommended.settings()))
}

fn verdict(curves: &[Vec<Value>], claim: &str) -> String {
    let records: Vec<Record> = serde_json::from_value(curves.concat().into()).unwrap();
    let table = claims::table(&Testbed::all(&records)[0]);
    table
        .rows
        .iter()
        .find(|row| row[0].starts_with(claim))
        .unwrap()[1..]
        .join(" | ")
}

fn folder(files: &[(&str, Vec<u8>)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, bytes)| fs::write(folder.path().join(name), bytes).unwrap());
    folder
}

fn read(folder: &TempDir, name: &str) -> String {
    fs::read_to_string(folder.path().join(name)).unwrap()
}

#[test]
fn verdicts_follow_the_figures() {
    let against_tusk = |mrv, claim| verdict(&[curve("tusk", 200_000, 2000), mrv], claim);
    let (same, moderate) = ("MRV's peak is the same", "MRV adds moderate");
    assert_eq!(
        against_tusk(curve("mrv", 190_000, 2400), same),
        "n = 10: 190K against 200K | holds"
    );
    assert_eq!(
        against_tusk(curve("mrv", 150_000, 2400), same),
        "n = 10: 150K against 200K | fails"
    );
    assert_eq!(
        against_tusk(curve("mrv", 190_000, 2400)[..2].into(), same),
        "n = 10: ≥ 100K against 200K | needs more load"
    );
    assert_eq!(
        against_tusk(curve("mrv", 190_000, 2400), moderate),
        "n = 10: +400 ms (+20%) | holds"
    );
    assert_eq!(
        against_tusk(curve("mrv", 190_000, 3200), moderate),
        "n = 10: +1200 ms (+60%) | fails"
    );
    assert_eq!(
        against_tusk(curve("mrv", 190_000, 2400), "DoD-style peaks"),
        " | not run"
    );

    let against_mrv = |other, claim| verdict(&[curve("mrv", 200_000, 2000), other], claim);
    assert!(against_mrv(curve("dod", 120_000, 3000), "DoD-style peaks").ends_with("holds"));
    assert!(against_mrv(curve("dod", 195_000, 3000), "DoD-style peaks").ends_with("fails"));
    assert!(against_mrv(curve("dod", 120_000, 1500), "DoD-style has higher").ends_with("fails"));
    let low_f = |latency_ms| with_parameter(curve("mrv", 200_000, latency_ms), "mrv_f", json!(1));
    assert_eq!(
        against_mrv(low_f(1600), "MRV's latency is higher"),
        "+400 ms (+25%) | holds"
    );
    assert_eq!(
        against_mrv(low_f(2000), "MRV's latency is higher"),
        "+0 ms (+0%) | fails"
    );
    let small_batches = with_parameter(curve("mrv", 120_000, 2000), "batch_size", json!(100_000));
    assert_eq!(
        against_mrv(small_batches, "Batches below"),
        "MRV at 100 KB: 120K against 200K | fails"
    );
}

#[test]
fn only_the_paper_preset_gets_verdicts() {
    let claim = "MRV adds moderate";
    let paper = [curve("tusk", 200_000, 2000), curve("mrv", 200_000, 2400)];
    let with_ours = [paper.concat(), recommended(curve("mrv", 300_000, 800))];
    assert_eq!(verdict(&with_ours, claim), "n = 10: +400 ms (+20%) | holds");
    let faster = paper.map(|runs| with_parameter(runs, "early_release", json!(true)));
    assert_eq!(
        verdict(&faster, claim),
        "n = 10: +400 ms (+20%) | needs the paper preset"
    );
}

#[test]
fn recommended_is_drawn_beside_the_paper_preset_on_the_same_hosts_only() {
    let ours = || recommended(curve("mrv", 300_000, 800));
    let elsewhere = changed(ours(), "setup", json!("stronger hosts"));
    let records = [curve("mrv", 200_000, 2000), ours(), elsewhere].concat();
    let folder = folder(&[("runs.json", Value::from(records).to_string().into())]);
    write(folder.path()).unwrap();
    let [both, alone] =
        ["", "-2"].map(|end| read(&folder, &format!("plots/load-simulated{end}.svg")));
    let (both, alone) = if both.contains("paper") {
        (both, alone)
    } else {
        (alone, both)
    };
    for label in [
        "MRV (paper preset)",
        "MRV (ours: recommended preset)",
        "Dashed: ours",
    ] {
        assert!(both.contains(label) && !alone.contains(label), "{label}");
    }
    assert_eq!(
        read(&folder, "results.csv")
            .matches(",recommended\n")
            .count(),
        6
    );
}

#[test]
fn a_published_peak_is_judged_on_aws_only() {
    let claim = "MRV peaks at 210K";
    assert_eq!(
        verdict(&[curve("mrv", 400_000, 2000)], claim),
        "400K tx/s | cannot be tested without AWS"
    );
    let on_aws = |peak| {
        changed(
            changed(curve("mrv", peak, 2000), "mode", json!("measured")),
            "setup",
            json!("remote, AWS testbed a of m5.xlarge"),
        )
    };
    assert_eq!(verdict(&[on_aws(400_000)], claim), "400K tx/s | holds");
    assert_eq!(verdict(&[on_aws(150_000)], claim), "150K tx/s | fails");
}

#[test]
fn records_are_found_in_every_form_and_counted_once() {
    let [a, b, c] = <[Value; 3]>::try_from(curve("mrv", 200_000, 2000)).unwrap();
    let utf16 = format!("\u{feff}{c:#}\r\n")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let folder = folder(&[
        ("results.json", format!("[{a}]").into()),
        ("lines.jsonl", format!("{a}\n{b}\n").into()),
        ("windows.JSON", utf16),
        ("sweep.json", br#"{"nodes": 4, "rate": [1000]}"#.into()),
    ]);
    for _ in 0..2 {
        write(folder.path()).unwrap();
        assert_eq!(
            crate::results::load_records(folder.path()).unwrap().len(),
            3
        );
        assert_eq!(read(&folder, "results.csv").lines().count(), 4);
    }
    assert!(read(&folder, "index.html").contains(&read(&folder, "plots/load-simulated.svg")));
}

#[test]
fn unlike_runs_get_plots_of_their_own_and_failed_ones_none() {
    let mrv = || curve("mrv", 200_000, 2000);
    let lossy = changed(curve("tusk", 200_000, 2000), "lost", json!(5));
    let unsynced = with_parameter(curve("mrv", 300_000, 1900), "sync_batches", json!(true));
    let records = [
        mrv(),
        changed(mrv(), "mode", json!("emulated")),
        lossy,
        unsynced,
    ]
    .concat();
    let folder = folder(&[("runs.json", Value::from(records).to_string().into())]);
    assert!(write(folder.path()).unwrap().contains("5 lost"));
    for (file, label) in [
        ("emulated", "(emulated)"),
        ("simulated", "(simulated)"),
        ("simulated-2", "(simulated)"),
    ] {
        let svg = read(&folder, &format!("plots/load-{file}.svg"));
        assert!(
            svg.contains(label) && svg.contains("MRV") && !svg.contains("Tusk"),
            "{file}"
        );
    }
}

#[test]
fn a_records_text_stays_text() {
    let records = changed(
        curve("mrv", 200_000, 2000),
        "setup",
        json!("=1+1\"<script>|\u{1b}[2J"),
    );
    let folder = folder(&[("runs.json", Value::from(records).to_string().into())]);
    assert!(
        write(folder.path())
            .unwrap()
            .contains(r#"=1+1"\<script>\| \[2J"#)
    );
    assert!(
        read(&folder, "index.html").contains("&lt;script&gt;")
            && !read(&folder, "index.html").contains("<script")
    );
    assert!(read(&folder, "results.csv").contains(r#","'=1+1""<script>| [2J","#));
}

#[test]
fn a_saved_study_that_counted_blocks_says_so_and_is_not_taken_for_a_new_one() {
    let tusk = json!({"order": "Tusk", "metrics": {"front_run": {"mean": 12.5, "margin": 2.0, "samples": 40}},
        "wins_by_key": [], "wins_by_region": [], "front_run_by_region": []});
    let study = json!({"mode": "simulated",
        "settings": {"nodes": 10, "attackers": null, "runs": 40, "seed": 0, "duration_s": 30, "consensus": "tusk"},
        "scenarios": [{"name": "control", "orders": [tusk], "windows": []}]});
    let folder = folder(&[("fairness.json", study.to_string().into())]);
    let text = write(folder.path()).unwrap();
    assert!(
        text.contains("The victim's committed blocks") && text.contains("| 12.5 ± 2.0 |"),
        "{text}"
    );
    assert!(
        !text.contains("blind") && !text.contains("Replies"),
        "{text}"
    );
    let saved = saved::study(folder.path()).unwrap().unwrap();
    assert_ne!(saved.design, Design::default());
}

#[test]
fn a_bad_folder_is_refused_by_name_and_left_alone() {
    let unlabelled = changed(curve("mrv", 200_000, 2000), "mode", Value::Null);
    for (name, text, cause) in [
        ("notes.txt", String::new(), "holds no runs"),
        ("cut.json", "[{\"tps\":".into(), "cut.json: not valid JSON"),
        (
            "runs.json",
            unlabelled[0].to_string(),
            "runs.json: record 1 has no `mode`",
        ),
        (
            "fairness.json",
            "{}".into(),
            "fairness.json: not the output of",
        ),
    ] {
        let folder = folder(&[(name, text.into())]);
        let error = format!("{:#}", write(folder.path()).unwrap_err());
        assert!(error.contains(cause), "{error}");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
