//! The three files, as people really save them and with the mistakes that they really make.

use mrv_config::*;
use mrv_crypto::KeyPair;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn authority(seed: u8, stake: Stake, workers: u32) -> Authority {
    let name = KeyPair::from_seed([seed; 32]).public();
    Authority::on_host(
        name,
        stake,
        "127.0.0.1",
        workers,
        &mut (3000 + 100 * u16::from(seed)..),
    )
    .unwrap()
}

fn committee() -> Committee {
    Committee::new((0..4).map(|seed| authority(seed, 1, 2)).collect()).unwrap()
}

fn saved(save: impl FnOnce(&std::path::Path) -> Result<(), ConfigError>) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file.json");
    save(&path).unwrap();
    std::fs::read_to_string(path).unwrap()
}

fn committee_text() -> String {
    saved(|path| committee().save(path))
}

fn key_text() -> String {
    saved(|path| save_keys(path, &KeyPair::from_seed([1; 32])))
}

fn settings(text: &str) -> Settings {
    Settings::from_bytes(text.as_bytes()).unwrap().0
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, ConfigError>, expected: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(expected), "{message}");
}

fn spellings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        text.replace('\n', "\r\n").into(),
        text.replace('"', " \" ").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        utf16(text, u16::to_be_bytes),
        marked.into(),
    ]
}

#[test]
fn every_spelling_of_a_saved_file_reads_back_the_same() {
    for bytes in spellings(&committee_text()) {
        assert_eq!(Committee::from_bytes(&bytes), Ok(committee()));
    }
    for bytes in spellings(&key_text()) {
        assert_eq!(keys_from_bytes(&bytes).unwrap().seed(), [1; 32]);
    }
    let chosen = Settings {
        mrv_window: Some(7),
        mrv_f: Some(0),
        mrv_rule: MrvRule::FixedWindow,
        sync_batches: false,
        ..Settings::default()
    };
    for bytes in spellings(&saved(|path| chosen.save(path))) {
        assert_eq!(Settings::from_bytes(&bytes), Ok((chosen.clone(), vec![])));
    }
}

#[test]
fn values_may_be_quoted_or_null() {
    let loose = r#"{"gc_depth": " 40 ", "batch_size": 2e5, "header_size": 64.0, "sync_batches": "False",
                    "mrv_rule": "Fixed_Window", "mrv_f": null}"#;
    let expected = Settings {
        gc_depth: 40,
        batch_size: 200_000,
        header_size: 64,
        sync_batches: false,
        mrv_rule: MrvRule::FixedWindow,
        ..Settings::default()
    };
    assert_eq!(settings(loose), expected);
    let quoted = committee_text().replace("\"stake\": 1", "\"stake\": \"1\"");
    assert_eq!(Committee::from_bytes(quoted.as_bytes()), Ok(committee()));
}

#[test]
fn the_defaults_are_the_papers() {
    let paper = r#"{"header_size": 1000, "max_header_delay": 200, "gc_depth": 50, "sync_retry_delay": 10000,
        "sync_retry_nodes": 3, "batch_size": 500000, "max_batch_delay": 200, "ordering": "mrv", "consensus": "tusk",
        "mrv_rule": "stopping-time", "mrv_tie_break": "creator", "sync_batches": true}"#;
    assert_eq!(settings(paper), settings("{}"));
    assert_eq!(settings(r#"{"gc_depth": 9}"#).window(), 9);
    assert_eq!(settings(r#"{"mrv_rule": "fixed-window"}"#).window(), 4);
}

#[test]
fn an_unknown_parameter_is_a_warning_with_the_nearest_name() {
    for (given, nearest) in [
        ("gc_dept", "gc_depth"),
        ("BatchSize", "batch_size"),
        ("window", "mrv_window"),
    ] {
        let (read, warnings) =
            Settings::from_bytes(format!("{{\"{given}\": 7}}").as_bytes()).unwrap();
        assert_eq!(read, Settings::default());
        assert_eq!(
            warnings,
            [format!(
                "unknown parameter \"{given}\" is ignored; the nearest name is \"{nearest}\""
            )]
        );
    }
}

#[test]
fn a_bad_parameter_names_its_field_and_cause() {
    for (text, expected) in [
        ("", "the file is empty"),
        ("// ours\n{}", "line 1 column 1; remove the comment"),
        ("{\n\"gc_depth\": 5 # rounds\n}", "remove the comment"),
        ("```json\n{}\n```", "remove the Markdown fence"),
        ("{“gc_depth”: 5}", "use straight double quotes"),
        ("[]", "expected an object, found a list"),
        ("{\n\"gc_depth\": 5,}", "line 2"),
        (
            r#"{"gc_depth": 1}"#,
            "gc_depth: must be from 2 to 10000, found 1",
        ),
        (
            r#"{"gc_depth": 5, "gc_depth ": 6}"#,
            "gc_depth: duplicate key",
        ),
        (
            r#"{"batch_size": -1}"#,
            "batch_size: expected a whole number",
        ),
        (r#"{"batch_size": 1.5}"#, "found 1.5"),
        (r#"{"batch_size": "500.000"}"#, "found \"500.000\""),
        (
            r#"{"batch_size": 8388609}"#,
            "batch_size: must be from 1 to 8388608",
        ),
        (
            r#"{"retain_rounds": 50, "mrv_window": 51, "early_release": false}"#,
            "retain_rounds: must be at least mrv_window (51) without early_release",
        ),
        (
            r#"{"retain_rounds": 49}"#,
            "retain_rounds: must be at least gc_depth (50)",
        ),
        (
            r#"{"ordering": "fair"}"#,
            "ordering: expected one of mrv, tusk, dod, found \"fair\"",
        ),
        (&key_text(), "not a parameter file"),
    ] {
        assert_fails(Settings::from_bytes(text.as_bytes()), expected);
    }
    assert_fails(
        Settings::from_bytes(b"{\n\"caf\xe9\": 1}"),
        "line 2 is neither UTF-8 nor UTF-16",
    );
    assert_fails(
        Settings::load("absent.json".as_ref()),
        "absent.json: cannot read the file",
    );
}

#[test]
fn the_manual_lists_every_parameter_with_its_default() {
    let manual = include_str!("../../docs/configuration.md");
    let defaults = serde_json::to_value(Settings::default()).unwrap();
    for (name, default) in defaults.as_object().unwrap() {
        let row = manual
            .lines()
            .find(|line| line.starts_with(&format!("| `{name}` |")))
            .expect(name);
        let listed = row.split('|').nth(3).unwrap().replace([' ', '`', ','], "");
        assert_eq!(listed, default.to_string().trim_matches('"'), "{name}");
    }
}

#[test]
fn mrv_f_is_bounded_by_weights_not_stakes() {
    let stakes = Stakes::new(vec![100; 4]).unwrap();
    assert_eq!(settings(r#"{"mrv_f": 1}"#).check(&stakes), Ok(()));
    assert_fails(
        settings(r#"{"mrv_f": 2}"#).check(&stakes),
        "mrv_f: must be at most 1",
    );
}

#[test]
fn a_bad_committee_names_its_field_and_cause() {
    let [first, second] = [0, 1].map(|seed| authority(seed, 1, 1).name.to_string());
    for (from, to, expected) in [
        (&*second, &*first, "duplicate key"),
        (&second, first.trim_end_matches('='), "duplicate key"),
        (
            &first,
            "alice",
            "authorities.alice: the name is not a public key",
        ),
        (
            &first,
            &mrv_crypto::PublicKey::default().to_string(),
            "not a usable ed25519 public key",
        ),
        (
            ":3101",
            ":3000",
            "duplicate address: 127.0.0.1:3000 is also authorities.",
        ),
        (
            ":3003",
            "",
            ".workers.0.transactions: \"127.0.0.1\" has no port",
        ),
        (":3003", ":0", "has no port"),
        ("\"1\": {", "\"00\": {", "worker 0 is given twice"),
        ("\"stake\": 1", "\"stake\": 0", ".stake: must be at least 1"),
        (
            "\"stake\"",
            "\"Stakes\"",
            ".stake: missing (is \"Stakes\" meant to be it?)",
        ),
    ] {
        assert_fails(
            Committee::from_bytes(committee_text().replace(from, to).as_bytes()),
            expected,
        );
    }
    assert_fails(
        Committee::new(vec![authority(0, 1, 1), authority(1, 1, 2)]),
        "same worker ids",
    );
    assert_fails(Committee::new(vec![authority(0, 1, 0)]), "1 to 256 workers");
    assert_fails(Committee::new(vec![]), "1 to 512 validators");
}

#[test]
fn indexes_follow_the_bytes_of_the_keys() {
    let committee = Committee::new(
        (0..9)
            .map(|seed| authority(seed, 1 + u64::from(seed), 1))
            .collect(),
    )
    .unwrap();
    assert!(
        committee
            .authorities()
            .is_sorted_by_key(|authority| authority.name.0)
    );
    for (index, authority) in (0..).zip(committee.authorities()) {
        assert_eq!(committee.index_of(&authority.name), Some(index));
        assert_eq!(committee.stakes().of(index), authority.stake);
    }
    assert_eq!(committee.index_of(&authority(9, 1, 1).name), None);
    assert_eq!(committee.stakes().of(9), 0);
}

#[test]
fn a_key_that_is_not_in_the_committee_is_named() {
    assert_eq!(
        committee().own_index(&committee().authorities()[2].name),
        Ok(2)
    );
    let outsider = authority(9, 1, 1).name;
    assert_fails(
        committee().own_index(&outsider),
        &format!("the key {outsider} is not in the committee"),
    );
}

#[test]
fn a_committee_may_use_host_names_and_ipv6() {
    for (given, host) in [
        ("Node.Example.org", "node.example.org"),
        ("[2001:db8::1]", "2001:db8::1"),
    ] {
        let read =
            Committee::from_bytes(committee_text().replace("127.0.0.1", given).as_bytes()).unwrap();
        assert_eq!(read.authorities()[0].workers[&1].transactions.host(), host);
        assert_eq!(
            Committee::from_bytes(saved(|path| read.save(path)).as_bytes()),
            Ok(read)
        );
    }
}

#[test]
fn thresholds_follow_the_total_stake() {
    for (total, quorum, validity) in [
        (1, 1, 1),
        (3, 3, 1),
        (4, 3, 2),
        (5, 4, 2),
        (6, 5, 2),
        (10, 7, 4),
    ] {
        let stakes = Stakes::new(vec![1; total]).unwrap();
        assert_eq!((stakes.quorum(), stakes.validity()), (quorum, validity));
    }
    assert_fails(Stakes::new(vec![u64::MAX, 2]), "below 2^62");
    assert_fails(Stakes::new(vec![1; MAX_VALIDATORS + 1]), "found 513");
}

#[test]
fn addresses_have_one_spelling() {
    for (given, host, shown) in [
        (" 10.0.0.1 : 80 ", "10.0.0.1", "10.0.0.1:80"),
        ("[2001:DB8:0::1]:80", "2001:db8::1", "[2001:db8::1]:80"),
        ("[::ffff:10.0.0.1]:80", "10.0.0.1", "10.0.0.1:80"),
        (
            "Node-1.Example.org:80",
            "node-1.example.org",
            "node-1.example.org:80",
        ),
    ] {
        let address: Address = given.parse().unwrap();
        assert_eq!(
            (address.host(), address.port(), address.to_string().as_str()),
            (host, 80, shown)
        );
    }
    for (given, expected) in [
        ("[::1]", "no port"),
        ("::1:80", "[::1]:3000"),
        ("a:65536", "no port"),
        ("tcp://a:80", "URL"),
        ("10.0.1:80", "neither"),
        ("a;b:80", "neither"),
        (":80", "neither"),
    ] {
        assert_fails(given.parse::<Address>(), expected);
    }
}

#[cfg(unix)]
#[test]
fn a_key_file_is_private_and_never_overwritten() {
    use std::os::unix::fs::PermissionsExt;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("key.json");
    save_keys(&path, &KeyPair::from_seed([1; 32])).unwrap();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_fails(
        save_keys(&path, &KeyPair::from_seed([2; 32])),
        "key.json: the file exists",
    );
    assert_eq!(load_keys(&path).unwrap().seed(), [1; 32]);
}

#[test]
fn a_damaged_key_file_is_refused_without_showing_the_secret() {
    let [own, other] = [1, 2].map(|seed| authority(seed, 1, 1).name.to_string());
    for (from, to, expected) in [
        (&*own, &*other, "name: does not belong"),
        ("\"AQEB", "\"AgEB", "secret: damaged"),
        ("\"AQEB", "\"", "secret: expected 64 bytes"),
        ("\"AQEB", "\"?QEB", "secret: not standard base64"),
    ] {
        let message = keys_from_bytes(key_text().replace(from, to).as_bytes())
            .unwrap_err()
            .to_string();
        assert!(
            message.contains(expected) && !message.contains("AQEB"),
            "{message}"
        );
    }
}

#[test]
fn the_agreements_encoding_never_changes() {
    let committee = Committee::new(vec![authority(0, 5, 2)]).unwrap();
    let stored = "mrv-agreement/1\nconsensus: tusk\ngc_depth: 50\nmrv_f: 0\nmrv_rule: stopping-time\n\
                  mrv_tie_break: creator\nmrv_window: 50\nordering: mrv\n\
                  stake of validator O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik=: 5\nworker ids: 0,1\n";
    let agreement = Agreement::new(&committee, &Settings::default());
    assert_eq!(String::from_utf8(agreement.to_bytes()).unwrap(), stored);
    assert_eq!(
        Agreement::from_bytes(stored.as_bytes()).as_ref(),
        Ok(&agreement)
    );
    let later = Agreement::from_bytes(format!("{stored}epoch: 2\n").as_bytes()).unwrap();
    assert_eq!(
        agreement.differences(&later),
        ["epoch is not in use here but 2 there"]
    );
}

#[test]
fn agreements_differ_only_in_what_affects_the_order() {
    let ours = Agreement::new(&committee(), &Settings::default());
    let with = |text| ours.differences(&Agreement::new(&committee(), &settings(text)));
    assert!(with(r#"{"mrv_window": 50, "mrv_f": 1, "batch_size": 9, "dod_keys": 5, "sync_batches": false}"#).is_empty());
    assert!(
        with(r#"{"share_votes": false, "follow_peers": false, "early_release": false}"#).is_empty()
    );
    assert_eq!(
        with(r#"{"preset": "paper"}"#),
        ["commit_early is not in use here but false there"]
    );
    assert!(with(r#"{"extra_parents": false}"#).is_empty());
    assert_eq!(with(r#"{"mrv_f": 0}"#), ["mrv_f is 1 here but 0 there"]);
    assert_eq!(
        with(r#"{"ordering": "dod"}"#)[0],
        "ordering is mrv here but dod there"
    );

    let among = |authorities| {
        ours.differences(&Agreement::new(
            &Committee::new(authorities).unwrap(),
            &Settings::default(),
        ))
    };
    let mut moved = committee().authorities().to_vec();
    moved[0].primary.primary_to_primary = "relay.example.org:1".parse().unwrap();
    assert!(among(moved.clone()).is_empty());
    let (old, new) = (moved[0].name, authority(9, 1, 2).name);
    moved[0].name = new;
    let found = among(moved);
    assert!(found.contains(&format!(
        "validator {old} is in the committee here but not there"
    )));
    assert!(found.contains(&format!(
        "validator {new} is in the committee there but not here"
    )));
}

#[test]
fn free_ports_are_distinct_free_and_claimed() {
    let ports: std::collections::BTreeSet<_> = free_ports()
        .take(100)
        .chain(free_ports().take(100))
        .collect();
    assert_eq!(ports.len(), 200);
    for port in ports {
        assert!(port < 32_768);
        std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
        // This is the test that another process makes before it uses the block.
        assert!(std::net::UdpSocket::bind(("127.0.0.1", port / 64 * 64)).is_err());
    }
}

/// Noise, or a good file with a stretch replaced by noise or by text.
fn damaged_files() -> impl Strategy<Value = Vec<u8>> {
    let agreement = Agreement::new(&committee(), &Settings::default()).to_bytes();
    let texts = [
        committee_text(),
        key_text(),
        saved(|path| Settings::default().save(path)),
    ];
    let mut good: Vec<_> = texts.iter().flat_map(|text| spellings(text)).collect();
    good.extend([agreement, Vec::new()]);
    let patch = prop_oneof![
        prop::collection::vec(any::<u8>(), 0..24),
        prop::collection::vec(prop::sample::select(&b"0123456789-.e:[]{}\", "[..]), 0..24)
    ];
    (
        prop::sample::select(good),
        any::<prop::sample::Index>(),
        0..16usize,
        patch,
    )
        .prop_map(|(mut file, at, cut, patch)| {
            let start = at.index(file.len() + 1);
            file.splice(start..(start + cut).min(file.len()), patch);
            file
        })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_bytes_give_a_valid_value_or_a_message_of_one_line(bytes in damaged_files()) {
        let outcomes = [
            Committee::from_bytes(&bytes).map(|read| assert!(Committee::new(read.authorities().to_vec()).is_ok())),
            Settings::from_bytes(&bytes).map(|(read, _)| assert!(read.gc_depth >= 2)),
            keys_from_bytes(&bytes).map(|read| assert_eq!(read.seed(), [1; 32])),
            Agreement::from_bytes(&bytes).map(|read| assert_eq!(Agreement::from_bytes(&read.to_bytes()), Ok(read))),
        ];
        for error in outcomes.into_iter().filter_map(Result::err) {
            prop_assert_eq!(error.to_string().lines().count(), 1);
        }
    }
}

#[test]
fn a_preset_changes_defaults_and_a_written_value_wins_wherever_it_stands() {
    let recommended = settings(r#"{"preset": "Recommended"}"#);
    assert!(recommended.blind_batches);
    assert_eq!(recommended.mrv_tie_break, MrvTieBreak::Shuffled);
    let expected = Settings {
        blind_batches: false,
        ..recommended
    };
    for text in [
        r#"{"blind_batches": false, "preset": "recommended"}"#,
        r#"{"preset": "recommended", "blind_batches": false, "mrv_tie_break": null}"#,
    ] {
        assert_eq!(
            Settings::from_bytes(text.as_bytes()).unwrap(),
            (expected.clone(), vec![])
        );
    }
    assert_eq!(settings(r#"{"preset": null}"#), Settings::default());

    for (text, cause) in [
        (r#"{"preset": "best"}"#, "preset: expected one of "),
        (
            r#"{"preset": "recommended", "ordering": "dod"}"#,
            "blind_batches: must be false",
        ),
    ] {
        let error = Settings::from_bytes(text.as_bytes())
            .unwrap_err()
            .to_string();
        assert!(error.starts_with(cause), "{error}");
    }
    let released = released::Parameters::from_bytes(br#"{"preset": "recommended"}"#);
    assert!(released.unwrap_err().to_string().contains("Config::load"));
}

#[test]
fn the_paper_preset_turns_off_what_the_paper_did_not_have() {
    let paper = settings(r#"{"preset": "paper"}"#);
    let written = r#"{"share_votes": false, "follow_peers": false, "early_release": false,
        "commit_early": false, "extra_parents": false, "checkpoints": false, "sync_batches": false}"#;
    assert_eq!(paper, settings(written));
    assert_eq!(settings(&saved(|path| paper.save(path))), paper);
    for (file, preset) in [
        (written, Some(Preset::Paper)),
        (
            r#"{"preset": "paper", "ordering": "dod"}"#,
            Some(Preset::Paper),
        ),
        (r#"{"preset": "paper", "share_votes": true}"#, None),
        (r#"{"preset": "paper", "consensus": "shoal"}"#, None),
        (r#"{"preset": "recommended"}"#, Some(Preset::Recommended)),
        ("{}", None),
    ] {
        assert_eq!(Preset::of(&settings(file)), preset, "{file}");
    }
    for name in [
        "share_votes",
        "follow_peers",
        "early_release",
        "commit_early",
        "extra_parents",
    ] {
        let file = format!(r#"{{"{name}": false}}"#);
        let error = released::Parameters::from_bytes(file.as_bytes()).unwrap_err();
        assert!(error.to_string().starts_with(name), "{error}");
    }
}

#[test]
fn early_proposals_follow_shoal_unless_they_are_written_out() {
    let read = |file: &str| Settings::from_bytes(file.as_bytes()).map(|(settings, _)| settings);
    for (file, is_early) in [
        ("{}", false),
        (r#"{"propose_early": true}"#, true),
        (r#"{"consensus": "shoal"}"#, true),
        (r#"{"consensus": "shoal", "propose_early": false}"#, false),
        (r#"{"consensus": "shoal", "ordering": "dod"}"#, false),
        (r#"{"preset": "recommended"}"#, true),
        (r#"{"preset": "recommended", "consensus": "tusk"}"#, false),
    ] {
        assert_eq!(read(file).unwrap().proposes_early(), is_early, "{file}");
    }
    let error = read(r#"{"propose_early": true, "ordering": "dod"}"#).unwrap_err();
    assert!(error.to_string().starts_with("propose_early: "), "{error}");
    let error =
        mrv_config::released::Parameters::from_bytes(br#"{"consensus": "shoal"}"#).unwrap_err();
    assert!(error.to_string().contains("Config::load"), "{error}");
}
