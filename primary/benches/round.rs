//! One primary's CPU time for a round, in committees too large to run on one machine.
//!
//! The primary gets every peer's header, votes and certificate as bytes, with real signatures, and
//! orders by MRV. Its store is in memory, and there are no links. Making the inputs is not timed.
//!
//! A turn's signatures share a batch, so the cost depends on how many messages wait when a turn
//! begins. An idle primary takes them one at a time, and a busy one as many as the node allows.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mrv_config::{Authority, Committee, Settings, ValidatorIndex};
use mrv_crypto::{Digest, KeyPair, Signature, VerifyingKey};
use mrv_primary::{Action, Effects, Event, MemoryStorage, Primary, Setup};
use mrv_types::{
    Certificate, CommitteeKeys, Header, Instant, Keyring, Membership, PrimaryMessage, Slot,
    Verifier, Vote, codec,
};
use rustix::time::{ClockId, clock_gettime};

const ROUNDS: u32 = 12;
/// The last is the most that the node takes.
const MESSAGES_PER_TURN: [usize; 3] = [1, 16, 256];

/// The yardstick: every signature alone, by ed25519's strict rule.
struct StrictKeys(Vec<VerifyingKey>);

impl Keyring for StrictKeys {
    fn verify(&self, signer: ValidatorIndex, message: &Digest, signature: &Signature) -> bool {
        self.0[signer as usize].verify_message(&message.0, signature)
    }
}

/// The committee, of which validator 0 is measured.
struct Validators {
    keys: Vec<KeyPair>,
    committee: Committee,
    membership: Membership,
    /// Every run has the same headers, so each vote is signed once.
    votes: HashMap<(ValidatorIndex, Digest), Vote>,
}

impl Validators {
    fn new(size: u8) -> Self {
        let mut keys: Vec<_> = (0..size)
            .map(|seed| KeyPair::from_seed([seed; 32]))
            .collect();
        keys.sort_by_key(KeyPair::public);
        let mut ports = 1..;
        let authorities = keys
            .iter()
            .map(|keys| Authority::on_host(keys.public(), 1, "127.0.0.1", 1, &mut ports).unwrap());
        let committee = Committee::new(authorities.collect()).unwrap();
        Self {
            membership: Membership::new(&committee, &Settings::default()),
            votes: HashMap::new(),
            keys,
            committee,
        }
    }

    fn vote(&mut self, voter: ValidatorIndex, header: &Header) -> Vote {
        let sign = || self.membership.vote(&self.keys[voter as usize], header);
        *self
            .votes
            .entry((voter, header.digest()))
            .or_insert_with(sign)
    }

    /// Each author hears from another quorum first.
    fn certify(&mut self, header: &Header) -> Certificate {
        let voters = self.membership.everyone().rotation(header.author());
        let voters = voters.take(self.membership.stakes.quorum() as usize);
        let votes = voters.map(|voter| (voter, self.vote(voter, header).signature));
        Certificate::new(header.clone(), votes)
    }
}

struct Bench {
    primary: Primary,
    storage: MemoryStorage,
    verifier: Verifier,
    messages_per_turn: usize,
    now: Instant,
    spent: Duration,
}

impl Bench {
    fn new(validators: &Validators, keys: Arc<dyn Keyring>, messages_per_turn: usize) -> Self {
        let setup = Setup {
            me: 0,
            membership: validators.membership.clone(),
            settings: Settings::default(),
            signer: Arc::new(validators.keys[0].clone()),
            roll_call_wait: Default::default(),
        };
        let (storage, now) = (MemoryStorage::default(), Instant::default());
        let mut bench = Self {
            primary: Primary::recover(setup, &storage, now).unwrap(),
            storage,
            verifier: Verifier::new(0, validators.membership.clone(), keys),
            messages_per_turn,
            now,
            spent: Duration::ZERO,
        };
        let peers = 1..validators.keys.len() as u32;
        bench.deliver(peers.map(|peer| (peer, mrv_toy::NOTHING_FORGOTTEN)));
        bench
    }

    fn deliver(&mut self, messages: impl Iterator<Item = (ValidatorIndex, PrimaryMessage)>) {
        let frames: Vec<_> = messages
            .map(|(peer, message)| (peer, codec::encode(&message)))
            .collect();
        for frames in frames.chunks(self.messages_per_turn) {
            self.turn(frames);
        }
    }

    /// As the node's, on one thread.
    fn turn(&mut self, frames: &[(ValidatorIndex, Vec<u8>)]) -> Vec<Action> {
        let (start, mut out) = (cpu_time(), Effects::default());
        let messages: Vec<(_, PrimaryMessage)> = frames
            .iter()
            .map(|(peer, frame)| (*peer, codec::decode(frame).unwrap()))
            .collect();
        let mut look_ahead = self.primary.look_ahead(self.now);
        let (positions, picked): (Vec<_>, Vec<_>) = messages
            .iter()
            .map(|(peer, message)| (*peer, message))
            .enumerate()
            .filter(|&(_, (peer, message))| look_ahead.picks(peer, message))
            .unzip();
        let outcomes = self.verifier.verify_together(&picked);
        let mut checked: HashMap<_, _> = positions.into_iter().zip(outcomes).collect();
        for (position, (peer, message)) in messages.into_iter().enumerate() {
            if self.primary.admit(peer, &message, self.now) {
                let checked = checked.remove(&position).flatten();
                let message = checked.unwrap_or_else(|| self.verifier.verify(peer, message));
                self.primary
                    .on_message(message.unwrap(), self.now, &mut out);
            }
        }
        self.primary
            .end_turn(&self.storage, self.now, &mut out)
            .unwrap();
        out.writes
            .into_iter()
            .for_each(|write| self.storage.apply(write));
        self.spent += cpu_time() - start;
        out.actions
    }

    /// Returns the round's hops: two if the primary made every certificate from votes.
    fn round(&mut self, round: u64, validators: &mut Validators, shares_votes: bool) -> u8 {
        self.now = self.now + Duration::from_millis(Settings::default().max_header_delay);
        let own = self.turn(&[]).into_iter().find_map(|action| match action {
            Action::Report(Event::Proposed(header)) => Some(header),
            _ => None,
        });
        let everyone = validators.membership.everyone();
        let (peers, parents) = (
            1..everyone.len() as u32,
            self.primary.dag().link_to(round - 1, everyone),
        );
        let header = |creator| Header::new(Slot { round, creator }, parents, vec![], vec![]);
        let theirs: Vec<_> = peers.clone().map(header).collect();
        let proposals = theirs.iter().cloned().map(PrimaryMessage::Header);
        self.deliver(peers.clone().zip(proposals));

        // Peers are served in rotation, and each votes for the headers in an order of its own.
        let mut voted = vec![own.expect("the timer has passed")];
        voted.extend(theirs.iter().filter(|_| shares_votes).cloned());
        let order = (0..voted.len()).flat_map(|step| peers.clone().map(move |peer| (step, peer)));
        self.deliver(order.map(|(step, peer)| {
            let header = &voted[(step + peer as usize) % voted.len()];
            (peer, PrimaryMessage::Vote(validators.vote(peer, header)))
        }));
        let is_complete = self.primary.dag().round(round).count() == everyone.len();

        let certify = |header| PrimaryMessage::Certificate(validators.certify(header));
        self.deliver(peers.zip(theirs.iter().map(certify)));
        if is_complete { 2 } else { 3 }
    }
}

/// Other work on the machine disturbs this far less than the time on the wall.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

/// The yardstick's time for a round, and then that for each size of turn. They take each round in
/// rotation, so a change in the machine's speed meets them all. `None` if the rounds need more hops.
fn measure(validators: &mut Validators, hops: u8) -> Option<Vec<Duration>> {
    let strict = validators
        .keys
        .iter()
        .map(|keys| VerifyingKey::new(&keys.public()).unwrap());
    let strict = Arc::new(StrictKeys(strict.collect()));
    let keys = Arc::new(CommitteeKeys::new(&validators.committee));
    let mut benches = vec![Bench::new(validators, strict, MESSAGES_PER_TURN[2])];
    benches.extend(MESSAGES_PER_TURN.map(|size| Bench::new(validators, keys.clone(), size)));
    for round in 1..=u64::from(ROUNDS) {
        for bench in &mut benches {
            if bench.round(round, validators, hops == 2) != hops {
                return None;
            }
        }
    }
    let per_round = |bench: &Bench| {
        assert!(bench.primary.status().resume_point.blocks > 0);
        bench.spent / ROUNDS
    };
    Some(benches.iter().map(per_round).collect())
}

fn main() {
    let turns = MESSAGES_PER_TURN.map(|size| format!(" turns of {size} |"));
    println!(
        "| validators | hops | each signature alone, strictly |{}",
        turns.concat()
    );
    println!("|{}", "---:|".repeat(3 + turns.len()));
    for size in [4, 10, 32, 50, 100] {
        let mut validators = Validators::new(size);
        for hops in [3, 2] {
            if let Some(times) = measure(&mut validators, hops) {
                let cell = |time: &Duration| format!(" {:.1} ms |", time.as_secs_f64() * 1e3);
                let cells: String = times.iter().map(cell).collect();
                println!("| {size} | {hops} |{cells}");
            }
        }
    }
}
