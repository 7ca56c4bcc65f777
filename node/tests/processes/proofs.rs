//! A stranger fetches a proof, and checks it with the committee's files alone.

use std::fs::{self, File};
use std::process::Command;

use mrv_executor::trace::Reader;
use serde_json::json;

use crate::cluster::{BINARY, Cluster, numbered};
use crate::http::{self, json_lines, transactions_of};

const VERIFY: &str = "verify --committee committee.json --parameters parameters.json";

impl Cluster {
    /// Waits for the proof, and saves it as `proof`.
    pub(crate) fn fetch_proof(&self, index: usize, from: u64, to: u64) {
        let path = format!("/v1/proof?from={from}&to={to}");
        self.wait_until("there is a proof", || {
            let stream = http::open(&self.apis[index], "GET", &path, &[]).unwrap();
            let (status, body) = http::read_bytes(stream).unwrap();
            assert!(
                [200, 409].contains(&status),
                "{}",
                String::from_utf8_lossy(&body)
            );
            fs::write(self.path("proof"), body).unwrap();
            status == 200
        });
    }

    pub(crate) fn verify(&self, flags: &str) -> (bool, String) {
        self.execute(format!("{VERIFY} {flags} proof").split_whitespace())
    }
}

#[test]
fn a_proof_gives_the_transactions_and_a_trace_once_all_validators_are_gone() {
    for parameters in [
        json!({}),
        json!({"consensus": "shoal", "blind_batches": true}),
        json!({"consensus": "bullshark", "ordering": "tusk"}),
    ] {
        let mut cluster = Cluster::running(4, parameters.clone());
        cluster.wait_for(0, "blocks", 30);
        let from = cluster.order(0, "first");
        (0..4).for_each(|index| cluster.send(index, 0, &numbered(&index.to_string(), 20)));
        cluster.wait_for(1, "transactions", 81);
        let blocks = cluster.blocks(1).split_off(from as usize);
        let last = &blocks[blocks.len() - 1];
        cluster.fetch_proof(3, from, last["index"].as_u64().unwrap());
        let checkpoint = cluster.get(3, "/v1/checkpoint").json();
        let covered = checkpoint["blocks"].as_u64().unwrap();
        cluster.wait_for(2, "blocks", covered);
        assert_eq!(
            cluster.blocks(2)[covered as usize - 1]["chain"],
            checkpoint["chain"]
        );
        cluster.kill_all();

        let (is_ok, text) = cluster.verify("--transactions --trace trace.jsonl");
        assert!(is_ok, "{text}");
        let is_tusks_order = parameters["ordering"] == "tusk";
        assert_eq!(text.contains("what MRV would have done"), is_tusks_order);
        let (lines, summary) = text.split_at(text.rfind("}\n").unwrap() + 2);
        assert!(
            summary.contains("Transactions: 81")
                && summary.contains(last["chain"].as_str().unwrap())
        );
        let lines = json_lines(lines);
        let proved: Vec<_> = lines
            .iter()
            .map(|line| line["transaction"].clone())
            .collect();
        assert_eq!(
            transactions_of(&[json!({"transactions": proved})]),
            transactions_of(&blocks)
        );
        assert_eq!(lines[0]["block"], from);
        assert_eq!(
            lines[0]["vertex"],
            format!("{}:{}", blocks[0]["round"], blocks[0]["creator"])
        );

        let trace = Reader::new(File::open(cluster.path("trace.jsonl")).unwrap()).unwrap();
        let mut engine = trace.header().engine().unwrap();
        let steps = trace.map(|commit| engine.commit(&commit.unwrap()).unwrap());
        let sealed: Vec<_> = steps
            .flat_map(|step| step.sealed)
            .map(|one| one.slice)
            .collect();
        let is_sealed =
            |block: &serde_json::Value| sealed.contains(&block["slice"].as_u64().unwrap());
        assert!(is_tusks_order || blocks.iter().all(is_sealed));

        assert!(cluster.verify(&format!("--from {from}")).0);
        let (is_ok, text) = cluster.verify(&format!("--to {}", covered + 1));
        assert!(!is_ok && text.contains("not for those asked for"), "{text}");
        let piped = Command::new("sh")
            .args(["-c", &format!("cat proof | \"$0\" {VERIFY} -"), BINARY])
            .current_dir(cluster.path(""))
            .output()
            .unwrap();
        assert_eq!(String::from_utf8_lossy(&piped.stdout), cluster.verify("").1);

        // What is read before the fault must not come out.
        let mut proof = fs::read(cluster.path("proof")).unwrap();
        *proof.iter_mut().nth_back(4).unwrap() ^= 1;
        fs::write(cluster.path("proof"), proof).unwrap();
        let (is_ok, text) = cluster.verify("--transactions --trace unproved.jsonl");
        assert!(
            !is_ok && text.starts_with("Error: proof proves nothing: block"),
            "{text}"
        );
        assert!(!cluster.path("unproved.jsonl").exists());
        assert!(
            cluster
                .verify("--trace ./proof")
                .1
                .contains("one of the files to read")
        );
    }
}

#[test]
fn the_routes_say_why_there_is_no_proof() {
    let refusal = |cluster: &Cluster, path: &str, status, cause: &str| {
        let answer = cluster.get(0, path);
        assert!(
            answer.status == status && answer.body.contains(cause),
            "{path}: {}",
            answer.body
        );
        answer.json()
    };
    for (parameters, cause) in [
        (json!({"ordering": "dod"}), "dod"),
        (json!({"checkpoints": false}), "is false"),
    ] {
        let cluster = Cluster::running(1, parameters);
        refusal(&cluster, "/v1/checkpoint", 404, cause);
        refusal(&cluster, "/v1/proof?from=0&to=0", 404, cause);
    }
    let cluster = Cluster::running(1, json!({"max_header_delay": 3_600_000}));
    refusal(&cluster, "/v1/checkpoint", 409, "no checkpoint yet");
    refusal(
        &cluster,
        "/v1/proof?from=0&to=18446744073709551615",
        409,
        "yet",
    );
    refusal(&cluster, "/v1/proof?from=2&to=1", 400, "below from");
    refusal(&cluster, "/v1/proof?to=1", 400, "from");

    let cluster = Cluster::running(
        1,
        json!({"gc_depth": 4, "retain_rounds": 20, "max_header_delay": 5}),
    );
    cluster.wait_for(0, "oldest_block", 10);
    assert!(refusal(&cluster, "/v1/proof?from=0", 410, "pruned")["oldest"].as_u64() > Some(10));
}
