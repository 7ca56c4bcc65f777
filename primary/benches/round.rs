//! One primary's CPU time for a round, in committees too large to run on one machine.
//!
//! The primary gets every peer's header, votes and certificate as bytes, with real signatures, and
//! orders by MRV. Its store is in memory, and there are no links. Making the inputs is not timed.
//!
//! A turn's signatures share a batch, so the cost depends on how many messages wait when a turn
//! begins. It is highest if they come evenly through the round, since a turn then gets only those of
//! one [`Primary::turn_interval`]. It is lowest if they come in bursts, which fill the turns.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use mrv_config::{Authority, Committee, Consensus, Settings, ValidatorIndex};
use mrv_crypto::{Digest, KeyPair, Signature, VerifyingKey};
use mrv_primary::{Action, Effects, Event, MemoryStorage, Primary, Setup};
use mrv_types::{
    Attestation, Certificate, CommitteeKeys, Header, Instant, Keyring, Membership, PrimaryMessage,
    Slot, Statement, Verifier, Vote, codec,
};
use rustix::time::{ClockId, clock_gettime};

const ROUNDS: u32 = 12;
/// For the cost of checkpoints, which is small beside the noise.
const LONG_ROUNDS: u64 = 300;
/// About that of two hops between five regions.
const ROUND_TIME: Duration = Duration::from_millis(180);
/// The most that the node takes, unless [`Primary::turn_messages`] is more.
const MAX_MESSAGES_PER_TURN: usize = 256;

#[derive(Clone, Copy)]
enum Arrivals {
    Even,
    Bursts,
}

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
    arrivals: Arrivals,
    messages_per_round: usize,
    proposal: Option<Header>,
    /// Those that the peers have not signed yet.
    statements: Vec<Statement>,
    now: Instant,
    spent: Duration,
}

impl Bench {
    fn new(
        validators: &Validators,
        keys: Arc<dyn Keyring>,
        consensus: Consensus,
        arrivals: Arrivals,
        checkpoints: bool,
    ) -> Self {
        let setup = Setup {
            me: 0,
            membership: validators.membership.clone(),
            settings: Settings {
                consensus,
                checkpoints,
                propose_early: Some(false),
                ..Settings::default()
            },
            signer: Arc::new(validators.keys[0].clone()),
            roll_call_wait: Default::default(),
            has_lost_store: false,
        };
        let (storage, now) = (MemoryStorage::default(), Instant::default());
        let mut bench = Self {
            primary: Primary::recover(setup, &storage, now).unwrap(),
            storage,
            verifier: Verifier::new(0, validators.membership.clone(), keys),
            arrivals,
            messages_per_round: validators.keys.len().pow(2),
            proposal: None,
            statements: Vec::new(),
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
        let per_turn = match self.arrivals {
            Arrivals::Even => {
                let share = self.primary.turn_interval().div_duration_f64(ROUND_TIME);
                (self.messages_per_round as f64 * share) as usize
            }
            Arrivals::Bursts => frames.len(),
        };
        let most = self.primary.turn_messages().max(MAX_MESSAGES_PER_TURN);
        for frames in frames.chunks(per_turn.clamp(1, most)) {
            self.turn(frames);
        }
    }

    /// As the node's, on one thread.
    fn turn(&mut self, frames: &[(ValidatorIndex, Vec<u8>)]) {
        let (start, mut out) = (cpu_time(), Effects::default());
        let messages: Vec<(_, PrimaryMessage)> = frames
            .iter()
            .map(|(peer, frame)| (*peer, codec::decode(frame).unwrap()))
            .collect();
        let inputs = messages
            .iter()
            .map(|(peer, message)| Some((*peer, message)));
        let picked = self.primary.look_ahead(inputs, &self.verifier, self.now);
        let mut checked = self.verifier.verify_arrivals(&picked);
        for (position, (peer, message)) in messages.into_iter().enumerate() {
            let checked = checked.remove(&position);
            self.primary
                .take(peer, message, checked, &self.verifier, self.now, &mut out)
                .unwrap();
        }
        self.primary
            .end_turn(&self.storage, self.now, &mut out)
            .unwrap();
        out.writes
            .into_iter()
            .for_each(|write| self.storage.apply(write));
        self.spent += cpu_time() - start;
        for action in out.actions {
            match action {
                Action::Report(Event::Proposed(header)) => self.proposal = Some(header),
                Action::Report(Event::Stated(statement)) => self.statements.push(*statement),
                _ => {}
            }
        }
    }

    fn round(&mut self, round: u64, validators: &mut Validators, shares_votes: bool) {
        self.now = self.now + Duration::from_millis(Settings::default().max_header_delay);
        self.turn(&[]);
        let own = self.proposal.take();
        let everyone = validators.membership.everyone();
        let (peers, parents) = (
            1..everyone.len() as u32,
            self.primary.dag().link_to(round - 1, everyone),
        );
        let header = |creator| Header::new(Slot { round, creator }, parents, vec![], vec![]);
        let theirs: Vec<_> = peers.clone().map(header).collect();
        let proposals = theirs.iter().cloned().map(PrimaryMessage::Header);
        self.deliver(peers.clone().zip(proposals));

        // Votes are shared only where they are slow to come.
        self.now = self.now + ROUND_TIME;
        // Peers are served in rotation, and each votes for the headers in an order of its own.
        let mut voted = vec![own.expect("the timer has passed")];
        voted.extend(theirs.iter().filter(|_| shares_votes).cloned());
        let order = (0..voted.len()).flat_map(|step| peers.clone().map(move |peer| (step, peer)));
        self.deliver(order.map(|(step, peer)| {
            let header = &voted[(step + peer as usize) % voted.len()];
            (peer, PrimaryMessage::Vote(validators.vote(peer, header)))
        }));
        let made = self.primary.dag().round(round).count();
        assert_eq!(made, if shares_votes { everyone.len() } else { 1 });

        let (statements, mut messages) = (std::mem::take(&mut self.statements), Vec::new());
        for (peer, header) in peers.zip(&theirs) {
            messages.push((
                peer,
                PrimaryMessage::Certificate(validators.certify(header)),
            ));
            for &statement in &statements {
                let signature = validators.keys[peer as usize].sign(&statement.digest());
                let attestation = Box::new(Attestation {
                    statement,
                    signature,
                });
                messages.push((peer, PrimaryMessage::Attestation(attestation)));
            }
        }
        self.deliver(messages.into_iter());
    }
}

/// Other work on the machine disturbs this far less than the time on the wall.
fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

/// The yardstick's time for a round, and then that for each kind of arrivals. They take each round in
/// rotation, so a change in the machine's speed meets them all.
fn measure(validators: &mut Validators, consensus: Consensus, shares_votes: bool) -> [Duration; 3] {
    let strict = validators
        .keys
        .iter()
        .map(|keys| VerifyingKey::new(&keys.public()).unwrap());
    let strict = Arc::new(StrictKeys(strict.collect()));
    let keys = Arc::new(CommitteeKeys::new(&validators.committee));
    let mut benches = [
        Bench::new(validators, strict, consensus, Arrivals::Bursts, true),
        Bench::new(validators, keys.clone(), consensus, Arrivals::Even, true),
        Bench::new(validators, keys, consensus, Arrivals::Bursts, true),
    ];
    for round in 1..=u64::from(ROUNDS) {
        for bench in &mut benches {
            bench.round(round, validators, shares_votes);
        }
    }
    benches.map(|bench| {
        assert!(bench.primary.status().resume_point.blocks > 0);
        bench.spent / ROUNDS
    })
}

/// A round's time without checkpoints, and with them.
fn measure_checkpoints(
    validators: &mut Validators,
    consensus: Consensus,
    arrivals: Arrivals,
) -> [Duration; 2] {
    let keys = Arc::new(CommitteeKeys::new(&validators.committee));
    let mut benches =
        [false, true].map(|is_on| Bench::new(validators, keys.clone(), consensus, arrivals, is_on));
    for round in 1..=LONG_ROUNDS {
        // The second of a pair finds the caches warm.
        for which in [round % 2, 1 - round % 2] {
            benches[which as usize].round(round, validators, consensus == Consensus::Shoal);
        }
    }
    assert!(benches[1].primary.status().checkpoint.is_some());
    benches.map(|bench| bench.spent / LONG_ROUNDS as u32)
}

fn main() {
    println!("| ten validators | arrivals | a round without checkpoints | they add |");
    println!("|---|---|---:|---:|");
    let mut ten = Validators::new(10);
    for consensus in [Consensus::Tusk, Consensus::Shoal] {
        for (arrivals, name) in [(Arrivals::Even, "even"), (Arrivals::Bursts, "bursts")] {
            let [off, on] = measure_checkpoints(&mut ten, consensus, arrivals)
                .map(|time| time.as_secs_f64() * 1e6);
            println!(
                "| {consensus:?} | {name} | {off:.0} µs | {:.0} µs, {:.1}% |",
                on - off,
                100.0 * (on / off - 1.0)
            );
        }
    }
    println!();
    println!(
        "| validators | rule | hops | each signature alone, strictly | even arrivals | bursts |"
    );
    println!("|---:|---|---:|---:|---:|---:|");
    for size in [4, 10, 50, 100] {
        let mut validators = Validators::new(size);
        for (consensus, hops) in [(Consensus::Tusk, 3), (Consensus::Shoal, 2)] {
            let times = measure(&mut validators, consensus, hops == 2);
            let cells = times.map(|time| format!(" {:.1} ms |", time.as_secs_f64() * 1e3));
            println!("| {size} | {consensus:?} | {hops} |{}", cells.concat());
        }
    }
}
