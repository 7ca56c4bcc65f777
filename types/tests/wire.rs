//! Whatever bytes a peer sends, decoding and checking them gives a value or an error.
//!
//! The chaos runs' `Garble` validator carries such messages on into running state machines.

use bytes::Bytes;
use mrv_config::Stakes;
use mrv_toy::ToySigner;
use mrv_types::{
    Attestation, Batch, BatchBuilder, BatchId, BatchList, BatchRef, Header, Membership,
    PrimaryMessage, RoundSlots, Signer, Slot, StatePiece, Statement, ToPrimary, ToWorker,
    WorkerMessage, codec,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const SENDER: u32 = 1;

fn membership() -> Membership {
    mrv_toy::membership(Stakes::new(vec![1, 2, 3, 4]).unwrap(), 2)
}

fn batch(author: u32) -> impl Strategy<Value = Batch> {
    (0..2u32, any::<u64>(), vec(vec(any::<u8>(), 1..20), 0..4)).prop_map(
        move |(worker, sequence, transactions)| {
            let mut builder = BatchBuilder::with_capacity(0);
            transactions
                .iter()
                .for_each(|transaction| builder.push(transaction));
            builder.seal(BatchId {
                author,
                worker,
                sequence,
            })
        },
    )
}

/// One that validator 0 must accept from the sender.
fn primary_message() -> impl Strategy<Value = PrimaryMessage> {
    (1..1u64 << 40, batch(SENDER), batch(2)).prop_flat_map(|(round, own, granted)| {
        let (membership, own) = (membership(), *own.reference());
        let list = |batch: BatchRef| BatchList {
            author: batch.id.author,
            last_round: round,
            batches: [batch].into(),
        };
        let grant = |batch: BatchRef, delegate| {
            membership.grant(
                &ToySigner(batch.id.author),
                mrv_toy::prove(&membership, list(batch)),
                delegate,
            )
        };
        let creators = membership.everyone();
        let header = Header::new(
            Slot {
                round,
                creator: SENDER,
            },
            (creators, own.digest),
            vec![grant(*granted.reference(), SENDER)],
            vec![own],
        );
        let statement = Statement {
            committee: membership.agreement,
            epoch: 0,
            commit: round / 2,
            round,
            blocks: round,
            transactions: round,
            chain: own.digest,
            batches: own.digest,
            vertices: own.digest,
        };
        select(vec![
            PrimaryMessage::Attestation(Box::new(Attestation {
                statement,
                signature: ToySigner(SENDER).sign(&statement.digest()),
            })),
            PrimaryMessage::FetchState,
            PrimaryMessage::State(Box::new(StatePiece {
                checkpoint: mrv_toy::checkpoint(&membership, statement),
                bytes: own.digest.0.into(),
                is_last: true,
            })),
            PrimaryMessage::FetchHighest,
            PrimaryMessage::Highest(Some(mrv_toy::certify(&membership, header.clone()))),
            PrimaryMessage::Vote(membership.vote(&ToySigner(SENDER), &header)),
            PrimaryMessage::Certificate(mrv_toy::certify(&membership, header.clone())),
            PrimaryMessage::Header(Header::in_old_form(
                header.slot(),
                creators,
                Vec::new(),
                vec![own],
            )),
            PrimaryMessage::Recall(vec![(round, header.digest()); creators.len()]),
            PrimaryMessage::Reminder {
                vote: Some((
                    header.clone(),
                    membership.vote(&ToySigner(0), &header).signature,
                )),
                searched_above: round,
            },
            PrimaryMessage::Header(header),
            PrimaryMessage::VouchRequest(list(own)),
            PrimaryMessage::Vouch(membership.vouch(&ToySigner(SENDER), list(own).digest())),
            PrimaryMessage::Grant(grant(own, 0)),
            PrimaryMessage::Fetch(vec![RoundSlots { round, creators }]),
            PrimaryMessage::FetchEnd {
                oldest_round: round,
            },
        ])
    })
}

fn worker_message() -> impl Strategy<Value = WorkerMessage> {
    batch(SENDER).prop_flat_map(|batch| {
        select(vec![
            WorkerMessage::Ack {
                sequence: batch.reference().id.sequence,
            },
            WorkerMessage::Fetch(vec![*batch.reference(); 2]),
            WorkerMessage::Refused {
                sequence: batch.reference().id.sequence,
            },
            WorkerMessage::Missing(vec![*batch.reference(); 2]),
            WorkerMessage::Source(batch.body()),
            WorkerMessage::Batch(batch),
        ])
    })
}

/// Where to cut, how many bytes, and what to put in their place.
type Edit = (Index, usize, Vec<u8>);

fn edits() -> impl Strategy<Value = Vec<Edit>> {
    // The highest bytes start the encodings of long integers, and so of absurd lengths.
    let byte = prop_oneof![any::<u8>(), 250..=255u8, 0..4u8];
    let changed = (any::<Index>(), Just(1), vec(byte.clone(), 1));
    vec(
        prop_oneof![3 => changed, 1 => (any::<Index>(), 0..300usize, vec(byte, 0..10))],
        1..4,
    )
}

fn edited(mut bytes: Vec<u8>, edits: Vec<Edit>) -> Vec<u8> {
    for (place, removed, inserted) in edits {
        let start = place.index(bytes.len() + 1);
        bytes.splice(start..bytes.len().min(start + removed), inserted);
    }
    bytes
}

/// Gives the bytes to every decoder. What one accepts must mean the same when it is sent on.
fn receive(bytes: &[u8]) -> Option<PrimaryMessage> {
    if let Ok(message) = WorkerMessage::from_frame(Bytes::copy_from_slice(bytes)) {
        if let WorkerMessage::Batch(batch) = &message {
            assert_eq!(batch.reference().frame_bytes(), bytes.len() as u64);
            assert_eq!(
                batch.transactions().count(),
                batch.reference().transactions as usize
            );
        }
        assert_eq!(
            WorkerMessage::from_frame(message.to_frame()).unwrap(),
            message
        );
    }
    if let Ok(message) = codec::decode::<ToPrimary>(bytes) {
        assert_eq!(
            codec::decode::<ToPrimary>(&codec::encode(&message)).unwrap(),
            message
        );
    }
    if let Ok(message) = codec::decode::<ToWorker>(bytes) {
        assert_eq!(
            codec::decode::<ToWorker>(&codec::encode(&message)).unwrap(),
            message
        );
    }
    let message: PrimaryMessage = codec::decode(bytes).ok()?;
    assert_eq!(
        codec::decode::<PrimaryMessage>(&codec::encode(&message)).unwrap(),
        message
    );
    let verified = mrv_toy::verifier(0, &membership()).verify(SENDER, message);
    verified.ok().map(|verified| verified.into_parts().1)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_primarys_message_survives_the_wire_and_the_verifier(message in primary_message()) {
        prop_assert_eq!(receive(&codec::encode(&message)), Some(message));
    }

    #[test]
    fn a_workers_message_survives_the_wire(message in worker_message()) {
        prop_assert_eq!(WorkerMessage::from_frame(message.to_frame()).unwrap(), message);
    }

    #[test]
    fn junk_is_never_taken_for_something_signed(tag in 0..8u8, junk in vec(any::<u8>(), 0..200)) {
        let accepted = receive(&[&[tag], &junk[..]].concat());
        prop_assert!(!matches!(accepted, Some(PrimaryMessage::Vote(_) | PrimaryMessage::Certificate(_))));
    }

    #[test]
    fn a_changed_vote_or_certificate_is_refused(message in primary_message(), edits in edits()) {
        if let Some(accepted @ (PrimaryMessage::Vote(_) | PrimaryMessage::Certificate(_))) =
            receive(&edited(codec::encode(&message), edits))
        {
            prop_assert_eq!(accepted, message);
        }
    }

    #[test]
    fn a_changed_batch_has_another_digest(message in worker_message(), edits in edits()) {
        let bytes = edited(message.to_frame().to_vec(), edits);
        receive(&bytes);
        if let (WorkerMessage::Batch(original), Ok(changed)) = (message, Batch::parse(bytes.into())) {
            let is_same = changed.frame() == original.frame();
            prop_assert_eq!(changed.reference().digest == original.reference().digest, is_same);
        }
    }
}

#[test]
fn a_short_message_cannot_claim_much_memory() {
    // A request to vouch, a grant, and a request for certificates, each up to its list's length.
    for start in [&[3, 1, 1][..], &[5, 1, 1], &[6]] {
        let claim = [start, &codec::encode(&(1u64 << 40))].concat();
        let error = codec::decode::<PrimaryMessage>(&claim).unwrap_err();
        assert!(error.to_string().contains("LimitExceeded"), "{error}");
    }
}
