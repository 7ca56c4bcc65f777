//! The Byzantine validators: one small mock for each misbehaviour. None forges a signature.

mod checkpoints;
mod combined;
mod envelopes;
mod floods;
mod grants;
mod headers;
mod lies;
mod prover;
mod shares;
mod substitute;
mod withholding;

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use mrv_config::ValidatorIndex;
use mrv_crypto::Digest;
use mrv_types::{Batch, BatchId, BatchRef, Membership, ValidatorSet, WorkerMessage};
use rand::RngExt;

pub(super) use self::combined::Combined;
use crate::stand_in::{dealing, stand_in};
use crate::{Behaviour, Seat};

macro_rules! misbehaviours {
    ($($variant:ident, $name:literal, $mock:expr, $summary:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Misbehaviour {
            $(#[doc = $summary] $variant,)+
        }

        impl Misbehaviour {
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// As the command line has it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            /// What the validator does, in one line.
            pub fn summary(self) -> &'static str {
                match self { $(Self::$variant => $summary,)+ }
            }

            pub fn behaviour(self) -> Box<dyn Behaviour> {
                match self { $(Self::$variant => Box::new($mock),)+ }
            }
        }
    };
}

misbehaviours! {
    Equivocate, "equivocate", headers::Equivocator::default(),
        "offers two headers a round, repeatedly, and votes for everything";
    ChooseParents, "choose-parents", headers::ParentChooser::default(),
        "leaves the leader, and whoever else it can, out of its parents";
    RepeatBatches, "repeat-batches", headers::BatchRepeater::default(),
        "proposes old batches and grants again, and drops most grants that it gets";
    ForgeParents, "forge-parents", headers::ParentForger::default(),
        "names parents that do not exist, or gives a wrong digest of them";
    OldForm, "old-form", headers::OldFormProposer::default(),
        "proposes in the old form, which has no proofs and no caps";
    WithholdVotes, "withhold-votes", withholding::VoteWithholder,
        "votes and vouches late or never";
    WithholdCertificates, "withhold-certificates", withholding::CertificateWithholder,
        "shows its certificates to few, and late, and answers no request";
    WithholdBatches, "withhold-batches", withholding::BatchWithholder::default(),
        "spreads a batch to a bare quorum, serves none, and proposes some that do not exist";
    Mute, "mute", withholding::Mute,
        "keeps its connections open and sends nothing";
    WithholdGranted, "withhold-granted", grants::GrantWithholder::default(),
        "grants batches that few peers have, serves none, and proposes absent ones in bulk";
    JumpTheQueue, "jump-the-queue", grants::QueueJumper::default(),
        "answers a validator's batch by granting it one of its own";
    WasteSignatures, "waste-signatures", grants::SignatureWaster::default(),
        "sends many good signatures before a bad one, and repeats headers that have their votes";
    Flood, "flood", floods::Flooder::default(),
        "sends headers, votes and requests for absurd rounds, and asks for one batch in a loop";
    FillDisks, "fill-disks", floods::DiskFiller::default(),
        "pushes large batches that never commit, and names them again and again";
    FloodVouches, "flood-vouches", floods::VouchFlooder,
        "asks for vouches too often, for absurd rounds and for absent batches, and sends stray ones";
    RefusePushes, "refuse-pushes", lies::PushRefuser,
        "refuses every push, and denies holding any batch";
    FalseWitness, "false-witness", lies::FalseWitness,
        "acknowledges, votes and vouches for everything, serves nothing, and drops every grant";
    LieInCatchUp, "lie-in-catch-up", lies::Liar,
        "answers with silence, false horizons, other certificates and other batches";
    FalseReminder, "false-reminder", lies::FalseReminder::default(),
        "shows validators their old votes as forgotten ones, and asks again and again for its own";
    Garble, "garble", lies::Garbler,
        "sends copies of its messages with a bit changed";
    ReplayOldRun, "replay-old-run", lies::OldRunReplayer,
        "sends certificates from an earlier committee with the same keys";
    FalseStatements, "false-statements", checkpoints::FalseSigner,
        "signs other outputs, also far ahead, and asks for the state in a loop";
    FalseState, "false-state", checkpoints::StateFalsifier::default(),
        "signs no output, and gives a peer that rejoins an old, changed or endless state, or none";
    BadShares, "bad-shares", envelopes::ParcelSpoiler,
        "gives good shares to a bare quorum, and its own to one peer";
    OffPolynomial, "off-polynomial", envelopes::CrookedDealer,
        "commits to shares that do not lie on one polynomial";
    WrongCount, "wrong-count", envelopes::Misdeclarer::WRONG_COUNT,
        "declares more transactions than it encrypts";
    JunkText, "junk-text", envelopes::Misdeclarer::JUNK,
        "encrypts bytes that are not transactions";
    CopyEnvelope, "copy-envelope", envelopes::Copier::default(),
        "passes off a peer's envelope, or its cipher text, as its own";
    WithholdShares, "withhold-shares", shares::ShareWithholder,
        "gives no shares, and claims to have pruned every batch";
    FalseShares, "false-shares", shares::ShareFalsifier::default(),
        "sends wrong shares and seeds, and false proofs that batches are void";
    AskEarly, "ask-early", shares::EarlyAsker,
        "asks for the shares of every batch before its place is final";
}

impl Misbehaviour {
    /// Those from `BadShares` on.
    pub fn needs_blind_batches(self) -> bool {
        self as u8 >= Self::BadShares as u8
    }
}

impl fmt::Display for Misbehaviour {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

fn one_in(times: u32, seat: &mut Seat<'_>) -> bool {
    seat.rng.random_ratio(1, times)
}

fn up_to_ms(longest: u64, seat: &mut Seat<'_>) -> Duration {
    Duration::from_millis(seat.rng.random_range(0..=longest))
}

/// A batch of ours that our worker never made.
fn invented(bytes: u32, seat: &mut Seat<'_>) -> BatchRef {
    BatchRef {
        id: BatchId {
            author: seat.me,
            worker: 0,
            sequence: seat.rng.random(),
        },
        transactions: 1,
        bytes,
        digest: Digest(seat.rng.random()),
    }
}

/// Just enough peers to make a quorum with us. They differ from one `turn` to the next.
fn bare_quorum(turn: u64, seat: &Seat<'_>) -> ValidatorSet {
    bare_quorum_of(seat.me, turn, seat.membership)
}

fn bare_quorum_of(me: ValidatorIndex, turn: u64, membership: &Membership) -> ValidatorSet {
    let others = membership.everyone() - ValidatorSet::only(me);
    let mut peers = others.rotation((turn % membership.stakes.len() as u64) as u32);
    let mut chosen = ValidatorSet::only(me);
    while !membership.is_quorum(chosen)
        && let Some(peer) = peers.next()
    {
        chosen.insert(peer);
    }
    chosen & others
}

fn push(batch: BatchRef, peers: ValidatorSet, seat: &mut Seat<'_>) {
    let sealed = seat
        .keys
        .map(|keys| keys.seal(stand_in(&batch), &dealing(&batch, keys)));
    let frame = sealed.map_or(Bytes::new(), Batch::into_frame);
    for peer in peers.iter() {
        let message = WorkerMessage::Batch(Batch::trusted(batch, frame.clone()));
        seat.send_as_worker(batch.id.worker, peer, message);
    }
}
