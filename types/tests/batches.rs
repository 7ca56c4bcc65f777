//! Messages that are checked together: their verdicts, and what a liar among the senders can cost.

use std::sync::{Arc, Mutex};

use mrv_config::{Authority, Committee, Round, Settings, ValidatorIndex};
use mrv_crypto::{Claim, Digest, KeyPair, Signature};
use mrv_types::{
    Certificate, CommitteeKeys, Header, Invalid, Keyring, Membership, PrimaryMessage, Slot,
    Verifier,
};

const LIAR: ValidatorIndex = 1;

type Sent = (ValidatorIndex, PrimaryMessage);

/// Real keys that note the size of each check.
struct NotingKeys(CommitteeKeys, Mutex<Vec<usize>>);

impl Keyring for NotingKeys {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool {
        self.1.lock().unwrap().push(1);
        self.0.verify(signer, message, signature)
    }

    fn verify_all(&self, claims: &[Claim]) -> bool {
        self.1.lock().unwrap().push(claims.len());
        self.0.verify_all(claims)
    }
}

struct Four {
    signers: Vec<KeyPair>,
    membership: Membership,
    keys: Arc<NotingKeys>,
}

impl Four {
    fn new() -> Self {
        let mut signers: Vec<_> = (0..4).map(|seed| KeyPair::from_seed([seed; 32])).collect();
        signers.sort_by_key(KeyPair::public);
        let mut ports = 1..;
        let authorities = signers
            .iter()
            .map(|keys| Authority::on_host(keys.public(), 1, "127.0.0.1", 1, &mut ports).unwrap());
        let committee = Committee::new(authorities.collect()).unwrap();
        Self {
            signers,
            membership: Membership::new(&committee, &Settings::default()),
            keys: Arc::new(NotingKeys(CommitteeKeys::new(&committee), Mutex::default())),
        }
    }

    fn verifier(&self) -> Verifier {
        Verifier::new(0, self.membership.clone(), self.keys.clone())
    }

    fn header(&self, round: Round) -> Header {
        let parents = (self.membership.everyone(), Digest::default());
        Header::new(Slot { round, creator: 2 }, parents, vec![], vec![])
    }

    fn vote(&self, signer: usize, round: Round) -> PrimaryMessage {
        PrimaryMessage::Vote(
            self.membership
                .vote(&self.signers[signer], &self.header(round)),
        )
    }

    /// The voters are 0, 1 and so on, whoever signs for them.
    fn certificate(&self, signers: &[usize], round: Round) -> PrimaryMessage {
        let header = self.header(round);
        let sign = |&signer: &usize| {
            self.membership
                .vote(&self.signers[signer], &header)
                .signature
        };
        let votes = (0..).zip(signers.iter().map(sign));
        PrimaryMessage::Certificate(Certificate::new(header.clone(), votes))
    }

    fn take_checks(&self) -> Vec<usize> {
        std::mem::take(&mut self.keys.1.lock().unwrap())
    }
}

fn together(verifier: &Verifier, turn: &[Sent]) -> Vec<Option<Result<Sent, Invalid>>> {
    let turn: Vec<_> = turn
        .iter()
        .map(|(peer, message)| (*peer, message))
        .enumerate()
        .collect();
    let mut outcomes = verifier.verify_arrivals(&turn);
    (0..turn.len())
        .map(|position| Some(outcomes.remove(&position)?.map(|good| good.into_parts())))
        .collect()
}

#[test]
fn votes_and_certificates_of_all_peers_share_batches_of_a_bounded_size() {
    let four = Four::new();
    let pair = |round| {
        [
            (1, four.vote(1, round)),
            (2, four.certificate(&[0, 1, 2], round)),
        ]
    };
    let turn: Vec<_> = (1..=300).flat_map(pair).collect();
    let all_good: Vec<_> = turn.iter().cloned().map(Ok).map(Some).collect();
    assert_eq!(together(&four.verifier(), &turn), all_good);
    assert_eq!(four.take_checks(), [1024, 176]);
}

#[test]
fn a_message_has_the_same_outcome_alone_and_at_any_place_among_good_ones() {
    let four = Four::new();
    let good = [
        (2, four.vote(2, 1)),
        (3, four.certificate(&[0, 1, 2], 1)),
        (3, four.vote(3, 2)),
    ];
    for (sender, message, refusal) in [
        (LIAR, four.vote(1, 1), None),
        (LIAR, PrimaryMessage::FetchEnd { oldest_round: 0 }, None),
        (LIAR, four.vote(2, 1), Some("a vote with a bad signature")),
        (
            LIAR,
            four.certificate(&[0, 2, 1], 1),
            Some("a certificate with a bad signature"),
        ),
        (
            LIAR,
            four.certificate(&[0, 1, 2, 2], 1),
            Some("a certificate with a bad signature"),
        ),
        (
            LIAR,
            four.certificate(&[0, 1], 1),
            Some("a certificate without a quorum"),
        ),
        (
            LIAR,
            four.certificate(&[0, 1, 2], 0),
            Some("a header for an impossible round"),
        ),
        (
            LIAR,
            PrimaryMessage::Header(four.header(1)),
            Some("a header by another validator"),
        ),
        (0, four.vote(0, 1), Some("a sender that is not a peer")),
        (
            u32::MAX,
            four.certificate(&[0, 1, 2], 1),
            Some("a sender that is not a peer"),
        ),
    ] {
        let alone = four.verifier().verify(sender, message.clone());
        let alone = alone.map(|verified| verified.into_parts());
        assert_eq!(alone.as_ref().err(), refusal.map(Invalid).as_ref());
        for place in 0..=good.len() {
            let (mut turn, mut expected) = (good.to_vec(), good.clone().map(Ok).map(Some).to_vec());
            turn.insert(place, (sender, message.clone()));
            expected.insert(place, Some(alone.clone()));
            assert_eq!(together(&four.verifier(), &turn), expected);
        }
    }
}

#[test]
fn a_liar_spoils_one_batch_and_is_then_left_out() {
    let four = Four::new();
    let verifier = four.verifier();
    let pair = |round| [(LIAR, four.vote(3, round)), (2, four.vote(2, round))];
    let turn: Vec<_> = (1..=10).flat_map(pair).collect();
    let verdicts = || -> Vec<_> {
        let outcomes = together(&verifier, &turn).into_iter();
        outcomes.map(|outcome| Some(outcome?.is_ok())).collect()
    };
    let left_out = [None, Some(true)].repeat(10);
    assert_eq!(verdicts(), [&[Some(false)], &left_out[1..]].concat());
    assert_eq!(four.take_checks(), [&[20], &[1; 11][..]].concat());
    assert_eq!(verdicts(), left_out);
    assert_eq!(four.take_checks(), [10]);
    assert!(verifier.is_suspect(LIAR) && !verifier.is_suspect(2));
    assert!(verifier.verify(LIAR, four.vote(1, 1)).is_ok());
}

/// Its refusal drops the rest of its turn, which would have been checked for nothing.
#[test]
fn any_invalid_message_makes_a_suspect() {
    let four = Four::new();
    let verifier = four.verifier();
    assert!(
        verifier
            .verify(LIAR, PrimaryMessage::Recall(vec![]))
            .is_err()
    );
    assert_eq!(together(&verifier, &[(LIAR, four.vote(1, 1))]), [None]);
}
