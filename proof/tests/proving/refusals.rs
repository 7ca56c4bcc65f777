//! Changed proofs, and the cause that each gets.

use std::io::{self, Cursor};
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use mrv_config::Settings;
use mrv_primary::{Storage, engine_vertices};
use mrv_proof::format::{Anchor, BlockEntry, Claim, Entry, Record};
use mrv_proof::{Place, Sink, Trusted, Vertex, verify};
use mrv_types::{Header, Opening, Seed, ValidatorSet};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use crate::forgery::chain_again;
use crate::world::{World, committee, encode};

const BLIND: &str = r#"{"blind_batches": true}"#;

/// A sound proof of blocks 20 to 30, to be changed.
struct Forgery {
    world: World,
    records: Vec<Record>,
}

impl Forgery {
    fn new(parameters: &str) -> Self {
        let world = World::new(parameters, 40);
        let records = world.prove(20..=30).unwrap();
        verify(Cursor::new(encode(&records)), &world.trusted, &mut ()).unwrap();
        Self { world, records }
    }

    #[track_caller]
    fn is_refused(&self, cause: &str) {
        let refusal = verify(
            Cursor::new(encode(&self.records)),
            &self.world.trusted,
            &mut (),
        );
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }

    fn claim(&mut self) -> &mut Claim {
        match &mut self.records[0] {
            Record::Entry(Entry::Claim(claim)) => claim,
            other => panic!("{other:?}"),
        }
    }

    fn block(&mut self, position: usize) -> &mut BlockEntry {
        match &mut self.records[position] {
            Record::Entry(Entry::Block(block)) => block,
            other => panic!("{other:?}"),
        }
    }

    fn positions(&self, is_wanted: impl Fn(&Record) -> bool) -> Vec<usize> {
        (0..self.records.len())
            .filter(|&at| is_wanted(&self.records[at]))
            .collect()
    }

    fn slices(&self) -> Vec<usize> {
        self.positions(|record| matches!(record, Record::Entry(Entry::Slice(_))))
    }

    /// Where a block is, and where its batches end.
    fn span(&mut self, index: u64) -> std::ops::Range<usize> {
        let first = self.claim().anchor.as_ref().unwrap().index + 1;
        let blocks = self.positions(|record| matches!(record, Record::Entry(Entry::Block(_))));
        let start = blocks[(index - first) as usize];
        let is_its = |record: &&Record| {
            matches!(record, Record::Batch(_) | Record::Entry(Entry::Opening(_)))
        };
        start..start + 1 + self.records[start + 1..].iter().take_while(is_its).count()
    }

    /// Two claimed blocks in a row, of one round and one slice.
    fn swap_two(&mut self) -> u64 {
        for index in 20..30 {
            let (one, other) = (self.span(index), self.span(index + 1));
            let round = self.block(one.start).header.round();
            if one.end == other.start && round == self.block(other.start).header.round() {
                self.records[one.start..other.end].rotate_left(one.len());
                return index;
            }
        }
        panic!("no two blocks share a round");
    }

    fn shrink_slice_before(&mut self, position: usize) {
        let slice = self
            .slices()
            .into_iter()
            .rfind(|&at| at < position)
            .unwrap();
        if let Record::Entry(Entry::Slice(count)) = &mut self.records[slice] {
            *count -= 1;
        }
    }

    /// As a faulty quorum would.
    fn sign_again(&mut self) {
        let statement = chain_again(&mut self.records).unwrap();
        let signers = self.claim().checkpoint.signers.iter();
        let signatures =
            signers.map(|signer| self.world.keys[signer as usize].sign(&statement.digest()));
        self.claim().checkpoint.signatures = signatures.collect();
        self.claim().checkpoint.statement = statement;
    }
}

#[test]
fn a_changed_byte_of_a_transaction() {
    for parameters in ["{}", BLIND] {
        let mut proof = Forgery::new(parameters);
        let position = proof.positions(|record| matches!(record, Record::Batch(_)))[0];
        let Record::Batch(frame) = &proof.records[position] else {
            unreachable!()
        };
        let mut bytes = frame.to_vec();
        bytes[25] ^= 1;
        proof.records[position] = Record::Batch(bytes.into());
        proof.is_refused("its bytes are changed");
        proof.records.remove(position);
        proof.is_refused("is left out");
    }
}

#[test]
fn a_wrong_opening_cannot_make_a_batch_void() {
    let mut proof = Forgery::new(BLIND);
    let position = proof.positions(|record| matches!(record, Record::Entry(Entry::Opening(_))))[0];
    for opening in [
        Opening::Seed(Seed([99; 32])),
        Opening::Inconsistent(Default::default()),
    ] {
        proof.records[position] = Record::Entry(Entry::Opening(opening));
        proof.is_refused("no opening that fits");
    }
}

#[test]
fn two_blocks_swapped_by_a_stranger_and_then_by_a_quorum() {
    for (parameters, rule) in [("{}", "MRV"), (r#"{"ordering": "tusk"}"#, "Tusk")] {
        let mut proof = Forgery::new(parameters);
        let index = proof.swap_two();
        proof.is_refused(&format!("block {index} does not follow from the chain"));
        chain_again(&mut proof.records);
        proof.is_refused("do not lead to the chain that the checkpoint signs");
        proof.sign_again();
        proof.is_refused(&format!(
            "signed an order that is not {rule}'s: block {index} is"
        ));
    }
}

#[test]
fn tusks_order_signed_in_the_name_of_mrv() {
    let mut proof = Forgery::new(r#"{"ordering": "tusk"}"#);
    let mut honest = Forgery::new(r#"{"mrv_tie_break": "shuffled"}"#);
    let differs = |index: u64| {
        let [one, other] = [&mut proof, &mut honest].map(|each| {
            let position = each.span(index).start;
            each.block(position).header.slot()
        });
        one != other
    };
    assert!((20..=30).any(differs));
    proof.claim().agreement = honest.claim().agreement.clone();
    proof.claim().checkpoint.statement.committee = honest.claim().checkpoint.statement.committee;
    proof.sign_again();
    proof.world = honest.world;
    proof.is_refused("signed an order that is not MRV's");
}

#[test]
fn a_block_left_out() {
    let mut proof = Forgery::new("{}");
    let span = proof.span(24);
    proof.records.drain(span.clone());
    proof.is_refused("block 24 does not follow from the chain");
    proof.shrink_slice_before(span.start);
    proof.is_refused("block 24 does not follow from the chain");
}

#[test]
fn a_block_left_out_or_repeated_by_a_quorum() {
    for parameters in ["{}", r#"{"ordering": "tusk"}"#] {
        let mut proof = Forgery::new(parameters);
        proof.records = proof.world.prove(30..=60).unwrap();
        let (honest, slices) = (proof.records.clone(), proof.slices());
        // The first block of the last claimed slice, whose lowest round links to the slice before.
        let end = proof.span(60).start;
        let slice = *slices.iter().rfind(|&&at| at < end).unwrap();
        let is_block = |record: &Record| matches!(record, Record::Entry(Entry::Block(_)));
        let next = *proof
            .positions(is_block)
            .iter()
            .find(|&&at| at > slice + 1)
            .unwrap();
        proof.records.drain(slice + 1..next);
        proof.shrink_slice_before(slice + 1);
        proof.claim().to = 59;
        proof.sign_again();
        proof.is_refused("it leaves out");

        proof.records = honest;
        let last = *slices.last().unwrap();
        let before = *proof
            .positions(is_block)
            .iter()
            .rfind(|&&at| at < last)
            .unwrap();
        let mut again = proof.block(before).clone();
        again.is_claimed = false;
        proof.records.push(Record::Entry(Entry::Slice(1)));
        proof
            .records
            .push(Record::Entry(Entry::Block(again.clone())));
        proof.sign_again();
        proof.is_refused("its rounds do not follow");

        proof.records.truncate(proof.records.len() - 2);
        proof.records.push(Record::Entry(Entry::Block(again)));
        if let Record::Entry(Entry::Slice(count)) = &mut proof.records[last] {
            *count += 1;
        }
        proof.sign_again();
        proof.is_refused("is in an earlier slice too");
    }
}

struct Untouched;

impl Sink for Untouched {
    fn transaction(&mut self, _: Place, _: &[u8]) -> io::Result<()> {
        panic!("an unsigned transaction came out")
    }

    fn commit(&mut self, _: u64, _: &[Vertex]) -> io::Result<()> {
        panic!("an unsigned commit was ordered")
    }
}

#[test]
fn blocks_that_nobody_signed_are_neither_ordered_nor_kept() {
    let mut proof = Forgery::new("{}");
    let last = proof.records.len() - 1;
    let old = proof.block(last).header.clone();
    let parents = (old.parents(), Default::default());
    proof.block(last).header = Header::new(old.slot(), parents, Vec::new(), Vec::new());
    proof.block(last).repeats.clear();
    chain_again(&mut proof.records);
    let bytes = Cursor::new(encode(&proof.records));
    let refusal = verify(bytes, &proof.world.trusted, &mut Untouched).unwrap_err();
    assert!(refusal.to_string().contains("do not lead to the chain"));
}

struct Asked(RangeInclusive<u64>);

impl Sink for Asked {
    fn wants(&self, blocks: &RangeInclusive<u64>) -> bool {
        *blocks == self.0
    }
}

/// The validator must not choose how much its reader reads.
#[test]
fn more_blocks_than_were_asked_for_are_refused_unread() {
    let mut proof = Forgery::new("{}");
    let read = |records: &[Record], asked| {
        let bytes = Cursor::new(encode(records));
        verify(bytes, &proof.world.trusted, &mut Asked(asked)).map_err(|why| why.to_string())
    };
    read(&proof.records, 20..=30).unwrap();
    assert_eq!(
        read(&proof.records[..1], 20..=21).unwrap_err(),
        "it is for blocks 20 to 30, and not for those asked for"
    );

    // A sound proof of blocks 40 to 41, but from slice 0.
    proof.records = proof.world.prove(0..=41).unwrap();
    proof.claim().from = 40;
    let (mut blocks, mut is_claimed) = (0, false);
    proof.records.retain_mut(|record| {
        if let Record::Entry(Entry::Block(block)) = record {
            block.is_claimed &= blocks >= 40;
            (blocks, is_claimed) = (blocks + 1, block.is_claimed);
        }
        is_claimed || !matches!(record, Record::Batch(_))
    });
    proof.is_refused("its first slice ends before block 40");
}

#[test]
fn a_claim_beyond_the_checkpoint_a_header_without_a_quorum_and_the_baseline() {
    let mut proof = Forgery::new("{}");
    proof.claim().to = proof.claim().checkpoint.statement.blocks;
    proof.is_refused("do not cover");
    proof.claim().to = 30;
    let last = proof.records.len() - 1;
    let slot = proof.block(last).header.slot();
    let parents = (ValidatorSet::only(0), Default::default());
    proof.block(last).header = Header::new(slot, parents, Vec::new(), Vec::new());
    proof.block(last).repeats.clear();
    proof.sign_again();
    proof.is_refused("without a quorum of parents");
    let (settings, _) = Settings::from_bytes(br#"{"ordering": "dod"}"#).unwrap();
    proof.world.trusted = Trusted::new(&proof.world.committee, settings).unwrap();
    proof.is_refused("no proof under the dod ordering");
}

/// The engine releases most blocks before their slice seals, but `mrv explain` needs all the evidence.
#[test]
fn a_history_is_long_enough_only_once_the_claimed_slices_have_sealed() {
    let mut proof = Forgery::new("{}");
    let mut refused = 0;
    for index in 20..60 {
        let whole = proof.world.prove(index..=index).unwrap();
        let slice = proof.world.storage.block(index).unwrap().unwrap().slice;
        let mut engine = proof.world.trusted.trace_header(slice).engine().unwrap();
        let mut is_sealed = false;
        proof.records = whole.clone();
        for (commit, end) in (slice..).zip(proof.slices().into_iter().skip(1)) {
            let commit = proof.world.storage.commit(commit).unwrap().unwrap();
            let step = engine.commit(&engine_vertices(&commit)).unwrap();
            is_sealed |= step.sealed.iter().any(|sealed| sealed.slice == slice);
            proof.records = whole[..end].to_vec();
            proof.sign_again();
            let bytes = Cursor::new(encode(&proof.records));
            assert_eq!(
                verify(bytes, &proof.world.trusted, &mut ()).is_ok(),
                is_sealed
            );
            refused += u32::from(!is_sealed);
        }
    }
    assert!(refused > 0);
}

#[test]
fn the_first_block_of_a_slice_hidden_from_mrv() {
    let mut proof = Forgery::new("{}");
    let old = proof.claim().anchor.clone().unwrap();
    let hidden = proof.block(2).block(old.index + 1, old.slice + 1).unwrap();
    assert!(hidden.index < 20);
    proof.records.remove(2);
    proof.shrink_slice_before(2);
    for slice in [old.slice, old.slice + 1] {
        proof.claim().anchor = Some(Anchor {
            chain_before: old.chain(),
            index: hidden.index,
            slice,
            digest: hidden.digest,
            batches: hidden.batches.clone(),
        });
        proof.is_refused("does not follow from the chain");
    }
}

#[test]
fn a_changed_parent_link() {
    let mut proof = Forgery::new("{}");
    let position = proof.span(25).start;
    let old = proof.block(position).header.clone();
    let parents = ValidatorSet::all(4) - ValidatorSet::only(old.parents().iter().next().unwrap());
    let parents = (parents, old.parents_digest().unwrap());
    proof.block(position).header =
        Header::new(old.slot(), parents, Vec::new(), old.own_batches().into());
    proof.is_refused("block 25 does not follow from the chain");
    chain_again(&mut proof.records);
    proof.is_refused("do not lead to the chain that the checkpoint signs");
}

#[test]
fn a_signed_history_that_ends_before_the_evidence() {
    let mut proof = Forgery::new(r#"{"mrv_rule": "fixed-window"}"#);
    let last = proof.span(30).start;
    let next_slice = proof.slices().into_iter().find(|&at| at > last).unwrap();
    proof.records.truncate(next_slice);
    proof.is_refused("cut short");
    proof.sign_again();
    proof.is_refused("ends before the commits that settle");
}

#[test]
fn too_few_signatures_or_a_bad_one() {
    let mut proof = Forgery::new("{}");
    let checkpoint = &mut proof.claim().checkpoint;
    let two = checkpoint.signatures[..2].to_vec();
    checkpoint.signatures = [&two[..], &two[..1]].concat().into();
    proof.is_refused("a bad signature");
    proof.claim().checkpoint.signatures = two.into();
    proof.is_refused("signers and signatures differ");
    proof.claim().checkpoint.signers.remove(3);
    proof.is_refused("too few signatures");
    proof.claim().checkpoint.signers.insert(4);
    proof.is_refused("too few signatures");
}

#[test]
fn another_committees_or_one_with_other_parameters() {
    let mut proof = Forgery::new("{}");
    let ours = proof.world.committee.clone();
    let shallow = Settings {
        gc_depth: 40,
        ..Settings::default()
    };
    for (committee, settings, cause) in [
        (
            committee(10).1,
            Settings::default(),
            "in the committee here but not there",
        ),
        (
            ours.clone().with_genesis("two").unwrap(),
            Settings::default(),
            "genesis is two here",
        ),
        (ours, shallow, "gc_depth is 40 here but 50 there"),
    ] {
        let (honest, agreement) = (
            proof.records.clone(),
            mrv_config::Agreement::new(&committee, &settings),
        );
        proof.world.trusted = Trusted::new(&committee, settings).unwrap();
        proof.is_refused(cause);
        proof.claim().agreement = agreement.to_bytes();
        proof.is_refused("a statement of another committee");
        proof.records = honest;
    }
}

#[test]
fn what_is_no_proof_at_all() {
    let Forgery { world, records } = Forgery::new("{}");
    let twice = [encode(&records), encode(&records)].concat();
    for (bytes, cause) in [
        (&b""[..], "does not begin with"),
        (
            br#"{"error":"no checkpoint covers these blocks"}"#,
            "it is JSON",
        ),
        (b"mrv-proof/2\n", "its format is not"),
        (&twice, "malformed at byte"),
    ] {
        let refusal = verify(Cursor::new(bytes), &world.trusted, &mut ())
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

/// Each field is some of these bytes.
#[test]
fn a_change_in_any_byte_and_a_cut_at_any_byte() {
    for parameters in ["{}", BLIND] {
        let world = World::new(parameters, 20);
        let mut bytes = encode(&world.prove(5..=7).unwrap());
        for place in 0..bytes.len() {
            assert!(
                verify(Cursor::new(&bytes[..place]), &world.trusted, &mut ()).is_err(),
                "cut at {place}"
            );
            bytes[place] ^= 1 << (place % 8);
            assert!(
                verify(Cursor::new(&bytes), &world.trusted, &mut ()).is_err(),
                "byte {place}"
            );
            bytes[place] ^= 1 << (place % 8);
        }
    }
}

static SOUND: LazyLock<[(Trusted, Vec<Record>); 2]> = LazyLock::new(|| {
    ["{}", BLIND]
        .map(Forgery::new)
        .map(|proof| (proof.world.trusted, proof.records))
});

proptest! {
    #![proptest_config(Config { cases: 2000, rng_seed: RngSeed::Fixed(18), ..Config::default() })]

    /// The forger computes the chain anew, and lacks only the keys.
    #[test]
    fn any_field_or_record_changed(is_blind: bool, kind in 0..4, one: Index, other: Index, byte: u8) {
        let (trusted, sound) = &SOUND[usize::from(is_blind)];
        let mut records = sound.clone();
        let place = one.index(records.len());
        match kind {
            0 => drop(records.remove(place)),
            1 => records.insert(other.index(sound.len()), sound[place].clone()),
            2 => records.swap(place, other.index(sound.len())),
            _ => {
                let mut bytes = encode(&records[place..=place]);
                let body = mrv_proof::format::FIRST_LINE.len() + 5;
                let field = body + other.index(bytes.len() - body);
                bytes[field] = byte;
                let mut reader = mrv_proof::format::Reader::new(&bytes[..]).unwrap();
                if let Ok(Some(record)) = reader.next_record() {
                    records[place] = record;
                }
            }
        }
        chain_again(&mut records);
        prop_assert_eq!(verify(Cursor::new(encode(&records)), trusted, &mut ()).is_ok(), records == *sound);
    }
}
