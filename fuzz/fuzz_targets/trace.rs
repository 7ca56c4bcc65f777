//! No trace causes a panic in the reader or the engine, and no vertex is released twice.

#![no_main]

use std::collections::BTreeSet;

use mrv_executor::trace::Reader;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(reader) = Reader::new(file) else {
        return;
    };
    let Ok(mut engine) = reader.header().engine() else {
        return;
    };
    let mut released = BTreeSet::new();
    for step in reader.map_while(|commit| engine.commit(&commit.ok()?).ok()) {
        assert!(
            step.released
                .iter()
                .all(|next| released.insert((next.slice, next.vertex)))
        );
    }
});
