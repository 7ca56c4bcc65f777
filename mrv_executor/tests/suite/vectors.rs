//! Traces with known answers.

use std::fs::{self, File};
use std::path::Path;

use mrv_executor::Options;
use mrv_executor::trace::Reader;
use serde_json::{Value, json};

#[test]
fn every_vector_matches() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/vectors");
    let cases: Vec<Value> =
        serde_json::from_slice(&fs::read(folder.join("cases.json")).unwrap()).unwrap();
    for case in cases {
        let path = |field: &str| folder.join(case[field].as_str().unwrap());
        let reader = Reader::new(File::open(path("trace")).unwrap()).unwrap();
        let mut header = reader.header().clone();
        header.options = serde_json::from_value::<Options>(case["options"].clone()).unwrap();
        let mut engine = header.engine().unwrap();
        let (mut released, mut sealed) = (Vec::new(), Vec::new());
        for commit in reader {
            let step = engine.commit(&commit.unwrap()).unwrap();
            released.extend(step.released);
            sealed.extend(step.sealed);
        }
        sealed.sort_by_key(|slice| slice.slice);
        let actual: Vec<Value> = sealed.iter().zip(0..).take_while(|(slice, index)| slice.slice == *index).map(|(slice, index)| {
            let order: Vec<_> = released.iter().filter(|block| block.slice == index).map(|block| (block.vertex.round, block.vertex.creator)).collect();
            json!({"slice": index, "sealed_at": slice.sealed_at, "order": order, "immature": slice.immature, "pairs": slice.pairs})
        }).collect();
        let expected: Vec<Value> = fs::read_to_string(path("expected"))
            .unwrap()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        assert_eq!(actual, expected, "{}", case["about"]);
    }
}
