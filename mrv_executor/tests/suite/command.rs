//! The `mrv` command, run as a user runs it.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind, PipeWriter, Write};
use std::process::{Command, Output, Stdio};

use serde_json::{Value, json};

const EXAMPLE: &str = "examples/slow-block.jsonl";
const WAN: &str = "tests/vectors/narwhal-wan.jsonl";
const CYCLES: &str = "tests/vectors/cycles.jsonl --window 3 --f 1 --tie-break shuffled";

fn mrv(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mrv"));
    command
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(words.split(' '));
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

fn piped(words: &str, input: &str) -> Output {
    fed(&mut mrv(words), input)
}

fn fed(command: &mut Command, input: &str) -> Output {
    let mut child = command.spawn().unwrap();
    // A command may end without reading all its input. The caller judges it by its output.
    if let Err(error) = child.stdin.take().unwrap().write_all(input.as_bytes()) {
        assert_eq!(error.kind(), ErrorKind::BrokenPipe);
    }
    child.wait_with_output().unwrap()
}

/// A pipe that no process can read.
///
/// Dropping our read end is not enough: a child that another test is starting has a copy of every
/// open descriptor until it execs. A write fails only once all copies are gone, so wait for that.
fn closed_pipe() -> PipeWriter {
    let (reader, mut writer) = io::pipe().unwrap();
    drop(reader);
    let error = io::copy(&mut io::repeat(0), &mut writer).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BrokenPipe);
    writer
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn printed(words: &str) -> String {
    let output = piped(words, "");
    assert!(output.status.success(), "{words}: {}", text(output.stderr));
    text(output.stdout)
}

fn refusal(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1));
    text(output.stderr)
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn file(path: &str) -> String {
    fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

#[test]
fn order_matches_every_vector() {
    for case in serde_json::from_str::<Vec<Value>>(&file("tests/vectors/cases.json")).unwrap() {
        let path = |field: &str| format!("tests/vectors/{}", case[field].as_str().unwrap());
        let mut words = format!("order {} --json", path("trace"));
        for (name, value) in case["options"].as_object().unwrap() {
            words += &format!(" --{} {value}", name.replace('_', "-")).replace('"', "");
        }
        let mut lines = json_lines(&printed(&words));
        for line in &mut lines {
            let released_at = line.as_object_mut().unwrap().remove("released_at").unwrap();
            assert_eq!(
                released_at.as_array().unwrap().len(),
                line["order"].as_array().unwrap().len()
            );
        }
        assert_eq!(lines, json_lines(&file(&path("expected"))), "{words}");
    }
}

#[test]
fn the_table_marks_what_evidence_moved() {
    let output = piped("order -", &file(EXAMPLE));
    assert!(
        text(output.stdout)
            .ends_with("order\n      0          1       4      2  1:1* 1:2* 1:0 2:0\n")
    );
    assert!(text(output.stderr).starts_with("1 slice left"));
}

#[test]
fn flags_override_the_header() {
    let trace = file(EXAMPLE).replacen('{', r#"{"first_slice":7,"options":{"window":1},"#, 1);
    let first_line = |words| json_lines(&text(piped(words, &trace).stdout)).remove(0);
    let line = first_line("order - --json");
    assert_eq!(
        (&line["slice"], &line["pairs"]["truncated"]),
        (&json!(7), &json!(3))
    );
    assert_eq!(first_line("order - --json --window 2")["pairs"]["edge"], 2);
}

#[test]
fn errors_name_the_place_and_the_cause() {
    let twice = format!(
        "{}\n{}",
        file(EXAMPLE),
        file(EXAMPLE).lines().nth(1).unwrap()
    );
    for words in ["order -", "stats -", "view - -o -", "explain - 8:0 9:0"] {
        assert_eq!(
            refusal(piped(words, &twice)),
            "error: standard input: line 5: vertex 1:0 is given twice\n"
        );
    }
    let no_stake = file(EXAMPLE).replacen("[1,", "[0,", 1);
    assert_eq!(
        refusal(piped("order -", &no_stake)),
        "error: standard input: line 1: validator 0 has a zero stake\n"
    );
    assert!(
        refusal(piped("order absent.jsonl", "")).starts_with("error: cannot open absent.jsonl: ")
    );
    assert!(refusal(piped(&format!("order {WAN} --f 2"), "")).starts_with("error: --f: f is 2"));
    assert!(
        refusal(piped(&format!("explain {EXAMPLE} 1:0 9:9"), ""))
            .ends_with("no commit holds block 9:9\n")
    );
}

#[test]
fn a_closed_pipe_ends_quietly() {
    for words in [
        "order -",
        "order - --json",
        "stats -",
        "view - -o -",
        "explain - 1:0 1:1",
    ] {
        let output = fed(mrv(words).stdout(closed_pipe()), &file(EXAMPLE));
        assert_eq!(
            (output.status.code(), &*text(output.stderr)),
            (Some(0), ""),
            "{words}"
        );
    }
}

#[test]
fn explain_gives_the_counts_round_by_round() {
    let story = printed(&format!("explain {EXAMPLE} 1:0 1:1"));
    assert!(
        story.starts_with("1:1 goes before 1:0, because of evidence.\n"),
        "{story}"
    );
    assert!(
        story.ends_with(
            "       2          3          1   1:1 leads by 2\n       3          3          3\n"
        ),
        "{story}"
    );
    assert!(
        printed(&format!("explain {EXAMPLE} 1:3 2:0"))
            .starts_with("2:0 goes before 1:3, because of consensus.")
    );
    assert!(
        printed(&format!("explain {EXAMPLE} 3:0 3:1"))
            .starts_with("The order of 3:0 and 3:1 is not final")
    );
}

#[test]
fn one_block_is_explained_against_its_neighbours() {
    for slice in json_lines(&printed(&format!("order {CYCLES} --json"))) {
        let name = |block: &serde_json::Value| format!("{}:{}", block[0], block[1]);
        let order: Vec<_> = slice["order"]
            .as_array()
            .unwrap()
            .iter()
            .map(name)
            .collect();
        for (place, block) in order.iter().enumerate().step_by(5) {
            let story = printed(&format!("explain {CYCLES} {block}"));
            let (first, rest) = story.split_once('\n').unwrap();
            assert!(first.starts_with(&format!(
                "{block} is block {} of {}",
                place + 1,
                order.len()
            )));
            let pairs = order.windows(2).filter(|pair| pair.contains(block));
            let told = pairs.map(|pair| printed(&format!("explain {CYCLES} {}", pair.join(" "))));
            assert_eq!(
                rest,
                told.flat_map(|one| ["\n".into(), one]).collect::<String>()
            );
        }
    }
    assert!(printed(&format!("explain {EXAMPLE} 3:1")).contains("is not final"));
}

#[test]
fn explain_agrees_with_order_for_every_kind_of_reason() {
    let mut reasons = BTreeSet::new();
    for slice in json_lines(&printed(&format!("order {CYCLES} --json"))) {
        let blocks = slice["order"].as_array().unwrap();
        for (first, second) in blocks
            .iter()
            .zip(&blocks[1..])
            .chain(blocks.iter().zip(&blocks[3..]))
        {
            let story = printed(&format!("explain {CYCLES} {second} {first}"));
            let start = format!(
                "{}:{} goes before {}:{}, because of ",
                first[0], first[1], second[0], second[1]
            );
            let reason = story
                .lines()
                .next()
                .unwrap()
                .strip_prefix(&start)
                .expect(&story);
            let shows_a_path = story.lines().take(3).any(|line| line.starts_with("  "));
            assert_eq!(
                shows_a_path,
                !["evidence.", "the tie-break."].contains(&reason),
                "{story}"
            );
            reasons.insert(reason.to_owned());
        }
    }
    let expected = [
        "a chain of evidence.",
        "a cycle.",
        "ancestry.",
        "evidence on another pair.",
        "evidence.",
        "the tie-break.",
    ];
    assert_eq!(Vec::from_iter(reasons), expected);
}

#[test]
fn stats_count_wins_and_waits() {
    let stats = json_lines(&printed(&format!("stats {EXAMPLE} --json"))).remove(0);
    assert_eq!(stats["wait_for_seal"], json!({"mean": 1.0, "max": 1}));
    assert_eq!(
        stats["validators"][1],
        json!({"blocks": 1, "pairs": 2, "wins": 2, "ties": 1, "tie_wins": 1, "edges_for": 1, "edges_against": 0})
    );
    assert_eq!(stats["validators"][0]["edges_against"], 2);

    let wait = |flags| {
        let stats = json_lines(&printed(&format!("stats {WAN} {flags}"))).remove(0);
        stats["wait_for_release"]["mean"].as_f64().unwrap()
    };
    assert!(wait("--json --quorum-parents --gc-depth 50") < wait("--json"));
}

fn page_data(page: &str) -> Value {
    let (_, rest) = page.split_once(r#"type="application/json">"#).unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

#[test]
fn view_holds_both_orders_of_the_chosen_slices() {
    let data = page_data(&printed(&format!("view {EXAMPLE} -o -")));
    assert_eq!(data["slices"][0]["mrv"], json!([1, 2, 0, 3]));
    assert_eq!(data["slices"][0]["tusk"], json!([0, 1, 2, 3]));
    assert_eq!(data["slices"][1]["sealedAt"], Value::Null);

    let data = page_data(&printed(&format!("view {WAN} -o - --from 2 --slices 2")));
    let shown = data["slices"]
        .as_array()
        .unwrap()
        .iter()
        .map(|slice| json!([slice["index"], slice["sealedAt"]]));
    assert_eq!(Value::from_iter(shown), json!([["2", "4"], ["3", "5"]]));
}

#[test]
fn view_keeps_a_file_name_as_text_and_never_overwrites_the_trace() {
    let folder = tempfile::tempdir().unwrap();
    let name = "<!--<script>&'.jsonl";
    let trace = folder.path().join(name);
    fs::write(&trace, file(EXAMPLE)).unwrap();
    let page = text(mrv("view -o -").arg(&trace).output().unwrap().stdout);
    assert!(!page.contains(name));
    assert_eq!(page_data(&page)["name"], name);

    assert!(
        refusal(mrv("view -o").args([&trace, &trace]).output().unwrap())
            .contains("is the trace itself")
    );
    assert_eq!(fs::read_to_string(&trace).unwrap(), file(EXAMPLE));
}
