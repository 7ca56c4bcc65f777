//! A committee of four with a seeded history, which a real primary has ordered and stored.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use mrv_blind::{Dealing, Keys, Scheme};
use mrv_config::{Allotment, Authority, Committee, Settings, ValidatorIndex};
use mrv_crypto::{Digest, KeyPair, Signature};
use mrv_primary::{Action, Effects, Event, MemoryStorage, Primary, Setup};
use mrv_proof::Trusted;
use mrv_proof::format::{Entry, FIRST_LINE, Record};
use mrv_proof::prover::{Part, Prover, Unprovable};
use mrv_types::{
    Attestation, Batch, BatchBuilder, BatchId, BatchList, BatchRef, Certificate, Grant, Header,
    Instant, Keyring, Membership, Opening, PrimaryMessage, Proof, Seed, Slot, Verifier,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Each header of this round has a grant. If batches are blind, the granted one's shares fit no seed.
const GRANTS_ROUND: u64 = 24;

/// No proof holds a vote, so the history is made without signing any.
struct AnyKeys;

impl Keyring for AnyKeys {
    fn verify(&self, _: ValidatorIndex, _: &Digest, _: &Signature) -> bool {
        true
    }
}

pub(crate) struct Sealed {
    batch: Batch,
    opening: Option<Opening>,
    /// None if it is void.
    pub transactions: Vec<Vec<u8>>,
}

pub(crate) struct World {
    pub keys: Vec<KeyPair>,
    pub committee: Committee,
    pub trusted: Trusted,
    pub primary: Primary,
    pub storage: MemoryStorage,
    pub batches: BTreeMap<BatchRef, Sealed>,
    verifier: Verifier,
    blind_keys: Option<Vec<Keys>>,
    last_batches: [Option<BatchRef>; 4],
    rng: ChaCha8Rng,
}

pub(crate) fn committee(first_seed: u8) -> (Vec<KeyPair>, Committee) {
    let seeds = first_seed..first_seed + 4;
    let mut keys: Vec<_> = seeds.map(|seed| KeyPair::from_seed([seed; 32])).collect();
    keys.sort_by_key(KeyPair::public);
    let mut ports = 3000..;
    let authority =
        |keys: &KeyPair| Authority::on_host(keys.public(), 1, "127.0.0.1", 1, &mut ports).unwrap();
    let committee = Committee::new(keys.iter().map(authority).collect()).unwrap();
    (keys, committee)
}

pub(crate) fn encode(records: &[Record]) -> Vec<u8> {
    let mut bytes = FIRST_LINE.to_vec();
    records
        .iter()
        .for_each(|record| record.append_to(&mut bytes));
    bytes
}

impl World {
    pub(crate) fn new(parameters: &str, rounds: u64) -> Self {
        let (settings, _) = Settings::from_bytes(parameters.as_bytes()).unwrap();
        let (keys, committee) = committee(0);
        let membership = Membership::new(&committee, &settings);
        let scheme = Scheme::new(
            Allotment::new(committee.stakes()).unwrap(),
            membership.identity,
        );
        let members: Vec<_> = keys.iter().map(KeyPair::public).collect();
        let blind = |own| Keys::new(scheme.clone(), own, &members).unwrap();
        let setup = Setup {
            me: 0,
            membership: membership.clone(),
            settings: settings.clone(),
            signer: Arc::new(keys[0].clone()),
            roll_call_wait: Default::default(),
            has_lost_store: false,
        };
        let storage = MemoryStorage::default();
        let mut world = Self {
            primary: Primary::recover(setup, &storage, Instant::default()).unwrap(),
            storage,
            blind_keys: (settings.blind_batches).then(|| keys.iter().map(blind).collect()),
            trusted: Trusted::new(&committee, settings).unwrap(),
            verifier: Verifier::new(0, membership, Arc::new(AnyKeys)),
            batches: BTreeMap::new(),
            last_batches: [None; 4],
            rng: ChaCha8Rng::seed_from_u64(1),
            keys,
            committee,
        };
        (1..=rounds).for_each(|round| world.add_round(round));
        world
    }

    pub(crate) fn prove(&self, blocks: RangeInclusive<u64>) -> Result<Vec<Record>, Unprovable> {
        let readable = self.primary.status().resume_point;
        let mut prover = Prover::new(&self.storage, &self.trusted, &readable, blocks)?;
        let mut records = Vec::new();
        while let parts = prover.next_parts(&self.storage)?
            && !parts.is_empty()
        {
            for part in parts {
                match part {
                    Part::Entry(entry) => records.push(Record::Entry(entry)),
                    Part::Batch { batch, .. } => {
                        let Sealed { batch, opening, .. } = &self.batches[&batch];
                        records.push(Record::Batch(batch.frame().clone()));
                        records.extend(opening.clone().map(Entry::Opening).map(Record::Entry));
                    }
                }
            }
        }
        Ok(records)
    }

    /// Most headers leave the same parent out, which gives MRV its evidence.
    fn add_round(&mut self, round: u64) {
        let slow = self.rng.random_range(0..4);
        for creator in 0..4 {
            let left_out = if self.rng.random_ratio(3, 4) { slow } else { 4 };
            let parents = (0..4).filter(|&parent| parent != left_out).collect();
            let count = self.rng.random_range(0..3);
            let mut batches: Vec<_> = (0..count).map(|_| self.seal(creator, true)).collect();
            if self.rng.random_ratio(1, 4) {
                batches.splice(..0, self.last_batches[creator as usize]);
            }
            self.last_batches[creator as usize] = batches.last().copied();
            let parents = self.primary.dag().link_to(round - 1, parents);
            let grants = Vec::from_iter((round == GRANTS_ROUND).then(|| self.grant(3 - creator)));
            let header = Header::new(Slot { round, creator }, parents, grants, batches);
            let votes = (1..4).map(|voter| (voter, Signature([0; 64])));
            self.deliver(
                1,
                PrimaryMessage::Certificate(Certificate::new(header, votes)),
            );
        }
    }

    fn grant(&mut self, author: ValidatorIndex) -> Grant {
        let signature = Signature([0; 64]);
        let proof = Proof {
            list: BatchList {
                author,
                last_round: GRANTS_ROUND,
                batches: [self.seal(author, false)].into(),
            },
            vouchers: (1..4).collect(),
            signatures: [signature; 3].into(),
        };
        Grant { proof, signature }
    }

    fn seal(&mut self, author: ValidatorIndex, is_consistent: bool) -> BatchRef {
        let sequence = self.batches.len() as u64;
        let id = BatchId {
            author,
            worker: 0,
            sequence,
        };
        let text = |number| format!("pay {sequence}.{number}").into_bytes();
        let mut transactions: Vec<_> = (0..2).map(text).collect();
        let mut plain: BatchBuilder = transactions.iter().map(Vec::as_slice).collect();
        let (batch, opening) = match &self.blind_keys {
            None => (plain.seal(id), None),
            Some(all) => {
                if sequence % 7 == 3 {
                    (plain, transactions) = (BatchBuilder::forged(&[0xff; 8], 1), Vec::new());
                }
                let (keys, seed) = (&all[author as usize], Seed([sequence as u8 % 16; 32]));
                let mut dealing = Dealing::new(keys.scheme(), id, &seed);
                let mut opening = Opening::Seed(seed);
                if !is_consistent {
                    dealing.shares[0].0[0] ^= 1;
                    opening = Opening::Inconsistent((0..2).zip(dealing.shares.clone()).collect());
                    transactions.clear();
                }
                (keys.seal(plain, &dealing), Some(opening))
            }
        };
        let reference = *batch.reference();
        let sealed = Sealed {
            batch,
            opening,
            transactions,
        };
        self.batches.insert(reference, sealed);
        reference
    }

    /// The three peers sign whatever the primary states.
    fn deliver(&mut self, peer: ValidatorIndex, message: PrimaryMessage) {
        let (mut out, now) = (Effects::default(), Instant::default());
        let taken = (self.primary).take(peer, message, None, &self.verifier, now, &mut out);
        taken.unwrap();
        self.primary.end_turn(&self.storage, now, &mut out).unwrap();
        (out.writes.into_iter()).for_each(|write| self.storage.apply(write));
        for action in out.actions {
            if let Action::Report(Event::Stated(statement)) = action {
                for peer in 1..4 {
                    let attestation = Attestation {
                        statement: *statement,
                        signature: self.keys[peer as usize].sign(&statement.digest()),
                    };
                    self.deliver(peer, PrimaryMessage::Attestation(Box::new(attestation)));
                }
            }
        }
    }
}
