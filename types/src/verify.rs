//! The edge between the network and the primary: every check that needs no protocol state.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mrv_config::{Round, ValidatorIndex};
use mrv_crypto::{Claim, Digest, Signature};

use crate::limits::{MAX_GRANTED_BYTES, max_header_grants};
use crate::signature_cache::SignatureCache;
use crate::{
    Attestation, BatchList, BatchRef, Certificate, Checkpoint, Grant, Header, Keyring,
    MAX_FETCH_ROUNDS, Membership, PrimaryMessage, Statement, ValidatorSet,
};

/// No DAG gets this far, and refusing higher rounds keeps sums of rounds from overflowing.
const MAX_ROUND: Round = 1 << 62;
/// A batch ends with the message that brings it to this size. A larger one would save little more,
/// and one bad signature wastes all of it.
const BATCH_SIGNATURES: usize = 1024;

/// Why a message is one that no honest validator sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub &'static str);

fn require(holds: bool, otherwise: &'static str) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(otherwise))
    }
}

/// A message that has passed the [`Verifier`], with its sender.
#[derive(Clone, Debug)]
pub struct Verified<T> {
    sender: ValidatorIndex,
    message: T,
}

impl<T> Verified<T> {
    pub fn into_parts(self) -> (ValidatorIndex, T) {
        (self.sender, self.message)
    }
}

pub type Checked = Result<Verified<PrimaryMessage>, Invalid>;

/// A message with its position in a turn, and its sender.
pub type Arrival<'a> = (usize, (ValidatorIndex, &'a PrimaryMessage));

/// Checks the messages that reach one validator. Clones share what it remembers.
#[derive(Clone)]
pub struct Verifier {
    me: ValidatorIndex,
    membership: Membership,
    keys: Arc<dyn Keyring>,
    cache: Arc<SignatureCache>,
    /// The peers that have sent an invalid message, which no honest one ever does.
    suspects: Arc<Mutex<ValidatorSet>>,
}

impl Verifier {
    pub fn new(me: ValidatorIndex, membership: Membership, keys: Arc<dyn Keyring>) -> Self {
        Self {
            me,
            membership,
            keys,
            cache: Arc::default(),
            suspects: Arc::default(),
        }
    }

    /// Checks a message that came over an authenticated link from `sender`.
    pub fn verify(
        &self,
        sender: ValidatorIndex,
        message: PrimaryMessage,
    ) -> Result<Verified<PrimaryMessage>, Invalid> {
        require(self.is_peer(sender), "a sender that is not a peer")?;
        self.check(sender, &message).inspect_err(|_| {
            self.suspects().insert(sender);
        })?;
        Ok(Verified { sender, message })
    }

    /// Gives each position the outcome that [`Self::verify`] would, at a fraction of the cost: the
    /// signatures of votes and certificates are checked in batches, whoever sent them.
    ///
    /// If a batch fails, its messages are checked again one by one, which finds a
    /// [suspect](Self::is_suspect). A suspect's messages get no outcome, for the caller to charge
    /// and verify singly. So a peer can spoil only the batches under way when it first lies.
    pub fn verify_arrivals(&self, arrivals: &[Arrival<'_>]) -> BTreeMap<usize, Checked> {
        let (mut outcomes, mut rest) = (BTreeMap::new(), arrivals.iter().peekable());
        while rest.peek().is_some() {
            let (mut batch, mut members) = (Vec::new(), Vec::new());
            while let Some(&(position, (sender, message))) =
                rest.next_if(|_| batch.len() < BATCH_SIGNATURES)
            {
                let has_joined = self.join(&mut batch, sender, message);
                members.push((position, sender, message.clone(), has_joined));
            }
            let all_hold = self.keys.verify_all(&batch);
            for (position, sender, message, has_joined) in members {
                if has_joined && all_hold {
                    outcomes.insert(position, Ok(Verified { sender, message }));
                } else if !self.is_suspect(sender) {
                    outcomes.insert(position, self.verify(sender, message));
                }
            }
        }
        outcomes
    }

    /// Whether this verifier has ever refused a message of the peer's.
    pub fn is_suspect(&self, peer: ValidatorIndex) -> bool {
        self.suspects().contains(peer)
    }

    fn suspects(&self) -> MutexGuard<'_, ValidatorSet> {
        self.suspects.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_peer(&self, sender: ValidatorIndex) -> bool {
        sender != self.me && self.membership.everyone().contains(sender)
    }

    /// Adds the signatures of a vote, a certificate or an attestation, if they are all that is left to check.
    fn join(
        &self,
        batch: &mut Vec<Claim>,
        sender: ValidatorIndex,
        message: &PrimaryMessage,
    ) -> bool {
        if !self.is_peer(sender) || self.is_suspect(sender) {
            return false;
        }
        match message {
            PrimaryMessage::Vote(vote) => {
                let signed = self.membership.vote_message(&vote.header);
                batch.push(claim(sender, signed, &vote.signature));
                true
            }
            PrimaryMessage::Certificate(certificate) => {
                let votes = self.votes_in(certificate);
                votes.map(|votes| batch.extend(votes)).is_ok()
            }
            PrimaryMessage::Attestation(attestation) => {
                let claim = self.claim_in(sender, attestation);
                claim.map(|claim| batch.push(claim)).is_ok()
            }
            _ => false,
        }
    }

    fn check(&self, sender: ValidatorIndex, message: &PrimaryMessage) -> Result<(), Invalid> {
        match message {
            PrimaryMessage::Header(header) => {
                require(header.author() == sender, "a header by another validator")?;
                self.check_shape(header)?;
                self.check_grants(header)?;
            }
            PrimaryMessage::Vote(vote) => {
                let signed = self.membership.vote_message(&vote.header);
                require(
                    self.keys.verify(sender, &signed, &vote.signature),
                    "a vote with a bad signature",
                )?;
            }
            PrimaryMessage::Certificate(certificate) => self.check_certificate(certificate)?,
            PrimaryMessage::VouchRequest(list) => {
                require(
                    list.author == sender,
                    "a request to vouch for another validator",
                )?;
                self.check_list(list)?;
            }
            PrimaryMessage::Vouch(vouch) => {
                let signed = self.membership.vouch_message(&vouch.list);
                require(
                    self.all_hold([claim(sender, signed, &vouch.signature)]),
                    "a vouch with a bad signature",
                )?;
            }
            PrimaryMessage::Grant(grant) => {
                require(
                    grant.list().author == sender,
                    "a grant of another validator's batches",
                )?;
                self.check_list(grant.list())?;
                self.check_grant(grant, self.me)?;
            }
            PrimaryMessage::Fetch(rounds) => {
                require(
                    rounds.len() <= MAX_FETCH_ROUNDS,
                    "a request for too many rounds",
                )?;
            }
            PrimaryMessage::Recall(votes) => require(
                votes.len() == self.membership.stakes.len(),
                "last votes for another number of authors",
            )?,
            PrimaryMessage::Reminder {
                vote: Some((header, signature)),
                ..
            } => {
                let signed = self.membership.vote_message(&header.digest());
                require(
                    self.keys.verify(self.me, &signed, signature),
                    "a reminder of a vote that we never signed",
                )?;
            }
            PrimaryMessage::Opened { .. } => require(
                self.membership.blind_batches,
                "a message about blind batches, which are not in use",
            )?,
            PrimaryMessage::Attestation(attestation) => require(
                self.keys.verify_all(&[self.claim_in(sender, attestation)?]),
                "a statement with a bad signature",
            )?,
            PrimaryMessage::State(piece) => self.check_checkpoint(&piece.checkpoint)?,
            PrimaryMessage::Highest(Some(certificate)) => self.check_certificate(certificate)?,
            PrimaryMessage::FetchEnd { .. }
            | PrimaryMessage::Reminder { vote: None, .. }
            | PrimaryMessage::FetchState
            | PrimaryMessage::FetchHighest
            | PrimaryMessage::Highest(None) => {}
        }
        Ok(())
    }

    /// Checks that a quorum of this committee has signed the statement.
    pub fn check_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), Invalid> {
        let Checkpoint {
            statement,
            signers,
            signatures,
        } = checkpoint;
        self.check_statement(statement)?;
        require(
            self.membership.is_quorum(*signers),
            "a checkpoint with too few signatures",
        )?;
        require(
            signers.len() == signatures.len(),
            "a checkpoint whose signers and signatures differ",
        )?;
        let claims: Vec<_> = claims(*signers, statement.digest(), signatures).collect();
        require(
            self.keys.verify_all(&claims),
            "a checkpoint with a bad signature",
        )
    }

    fn claim_in(&self, sender: ValidatorIndex, signed: &Attestation) -> Result<Claim, Invalid> {
        self.check_statement(&signed.statement)?;
        Ok(claim(sender, signed.statement.digest(), &signed.signature))
    }

    fn check_statement(&self, statement: &Statement) -> Result<(), Invalid> {
        require(
            statement.committee == self.membership.agreement && statement.epoch == 0,
            "a statement of another committee",
        )?;
        require(
            statement.round <= MAX_ROUND && statement.commit < statement.round,
            "a statement for an impossible round",
        )
    }

    /// Checks a certificate's votes. Its honest voters have checked its grants.
    pub fn check_certificate(&self, certificate: &Certificate) -> Result<(), Invalid> {
        require(
            self.keys.verify_all(&self.votes_in(certificate)?),
            "a certificate with a bad signature",
        )
    }

    /// Checks all of a certificate but its signatures, and returns those.
    fn votes_in(&self, certificate: &Certificate) -> Result<Vec<Claim>, Invalid> {
        let Certificate {
            header,
            voters,
            signatures,
        } = certificate;
        self.check_shape(header)?;
        require(
            self.membership.is_quorum(*voters),
            "a certificate without a quorum",
        )?;
        require(
            voters.len() == signatures.len(),
            "a certificate whose voters and votes differ",
        )?;
        let signed = self.membership.vote_message(&header.digest());
        Ok(claims(*voters, signed, signatures).collect())
    }

    /// Checks all of a header that takes no signature.
    pub fn check_shape(&self, header: &Header) -> Result<(), Invalid> {
        let named = header.parents() | ValidatorSet::only(header.author());
        let everyone = self.membership.everyone();
        let all_members = everyone.contains(header.author()) && (named - everyone).is_empty();
        require(
            all_members,
            "a header that names a validator outside the committee",
        )?;
        require(
            (1..=MAX_ROUND).contains(&header.round()),
            "a header for an impossible round",
        )?;
        require(
            self.membership.is_quorum(header.parents()),
            "a header without a quorum of parents",
        )?;
        require(
            !(header.is_old_form() && self.membership.has_genesis),
            "a header in the old form, in a committee with a genesis",
        )?;
        let lists = || header.grants().iter().map(Grant::list);
        require(
            lists().len() <= max_header_grants(everyone.len())
                && lists().map(BatchList::charge).sum::<u64>() <= MAX_GRANTED_BYTES,
            "a header with too many grants",
        )?;
        require(
            lists().all(|list| header.round() <= list.last_round),
            "a header with a grant for earlier rounds",
        )?;
        lists().try_for_each(|list| self.check_list(list))?;
        require(
            header.batches().count() <= self.membership.max_header_batches(),
            "a header with too many batches",
        )?;
        let all_own = header
            .own_batches()
            .iter()
            .all(|batch| batch.id.author == header.author());
        require(
            all_own,
            "a header with another validator's batch and no grant",
        )?;
        header
            .unproven_batches()
            .try_for_each(|batch| self.check_worker(batch))
    }

    fn check_worker(&self, batch: &BatchRef) -> Result<(), Invalid> {
        require(
            self.membership.workers.contains(&batch.id.worker),
            "a batch of an unknown worker",
        )
    }

    fn check_list(&self, list: &BatchList) -> Result<(), Invalid> {
        require(
            (1..=self.membership.max_grant_batches()).contains(&list.batches.len())
                && list.charge() <= MAX_GRANTED_BYTES,
            "a list of no batches, or of too many",
        )?;
        require(
            list.last_round <= MAX_ROUND,
            "a list for an impossible round",
        )?;
        require(
            list.batches
                .iter()
                .all(|batch| batch.id.author == list.author),
            "a list with another validator's batch",
        )?;
        list.batches
            .iter()
            .try_for_each(|batch| self.check_worker(batch))
    }

    fn check_grants(&self, header: &Header) -> Result<(), Invalid> {
        let old_grants = header.old_grants().iter().map(|grant| {
            let signed = self
                .membership
                .old_grant_message(&grant.batch, header.author());
            claim(grant.batch.id.author, signed, &grant.signature)
        });
        require(self.all_hold(old_grants), "a grant with a bad signature")?;
        header
            .grants()
            .iter()
            .try_for_each(|grant| self.check_grant(grant, header.author()))
    }

    fn check_grant(
        &self,
        Grant { proof, signature }: &Grant,
        delegate: ValidatorIndex,
    ) -> Result<(), Invalid> {
        require(
            self.membership.is_quorum(proof.vouchers)
                && proof.vouchers.len() == proof.signatures.len(),
            "a grant without a quorum of vouches",
        )?;
        let list = proof.list.digest();
        let signed = self.membership.grant_message(&list, delegate);
        require(
            self.all_hold([claim(proof.list.author, signed, signature)]),
            "a grant with a bad signature",
        )?;
        let signed = self.membership.vouch_message(&list);
        require(
            self.all_hold(claims(proof.vouchers, signed, &proof.signatures)),
            "a grant with a bad vouch",
        )
    }

    /// For the signatures of grants, which come more than once.
    fn all_hold(&self, claims: impl IntoIterator<Item = Claim>) -> bool {
        self.cache.verify_all(&*self.keys, claims)
    }
}

fn claim(signer: ValidatorIndex, digest: Digest, &signature: &Signature) -> Claim {
    Claim {
        signer,
        digest,
        signature,
    }
}

/// The signatures are in the order of their signers.
fn claims(
    signers: ValidatorSet,
    digest: Digest,
    signatures: &[Signature],
) -> impl Iterator<Item = Claim> {
    let signed = signers.iter().zip(signatures);
    signed.map(move |(signer, signature)| claim(signer, digest, signature))
}
