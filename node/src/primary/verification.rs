//! Checks a turn's votes and certificates together, and spreads them over the cores when there are
//! enough to be worth it. They are most of a large committee's work.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::LazyLock;
use std::thread;

use mrv_config::ValidatorIndex;
use mrv_primary::Primary;
use mrv_types::{Arrival, Checked, Instant, PrimaryMessage, Verifier};

/// Fewer signatures than this are not worth a thread and a batch of their own.
const MIN_SIGNATURES_PER_THREAD: usize = 128;

static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));

/// Checks the votes and certificates that the primary will need, and returns the outcomes by position.
/// The caller checks any other message itself, in order, if the primary admits it.
pub(super) fn check_ahead<'a>(
    inputs: impl Iterator<Item = Option<(ValidatorIndex, &'a PrimaryMessage)>>,
    primary: &Primary,
    verifier: &Verifier,
    now: Instant,
) -> BTreeMap<usize, Checked> {
    let work = primary.look_ahead(inputs, verifier, now);
    let check = |share: &[Arrival<'_>]| verifier.verify_arrivals(share);
    thread::scope(|scope| {
        let mut shares = shares(&work, *CORES);
        let own = shares.next().unwrap_or_default();
        let started: Vec<_> = shares
            .filter_map(|share| {
                thread::Builder::new()
                    .spawn_scoped(scope, move || check(share))
                    .ok()
            })
            .collect();
        let own = check(own);
        started
            .into_iter()
            .filter_map(|thread| thread.join().ok())
            .flatten()
            .chain(own)
            .collect()
    })
}

/// Cuts the work into at most `cores` runs, with about as many signatures in each.
fn shares<'a, 'b>(
    work: &'a [Arrival<'b>],
    cores: usize,
) -> impl Iterator<Item = &'a [Arrival<'b>]> {
    let signatures = |(_, (_, message)): &Arrival<'_>| message.votes();
    let total: usize = work.iter().map(signatures).sum();
    let each = total / (total / MIN_SIGNATURES_PER_THREAD).clamp(1, cores) + 1;
    let (mut rest, mut taken) = (work, 0);
    (1..=cores).filter_map(move |share| {
        let is_in_share = |arrival: &&Arrival<'_>| {
            let has_room = taken < share * each;
            taken += if has_room { signatures(arrival) } else { 0 };
            has_room
        };
        let length = rest.iter().take_while(is_in_share).count();
        rest.split_off(..length).filter(|share| !share.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use mrv_crypto::{Digest, Signature};
    use mrv_primary::{MemoryStorage, Setup};
    use mrv_types::{Certificate, CommitteeKeys, Header, Slot, ValidatorSet, Vote};

    use super::*;
    use crate::{Parameters, local_committee};

    fn forge(round: u64, voters: u32) -> PrimaryMessage {
        let parents = (ValidatorSet::all(4), Digest::default());
        let header = Header::new(Slot { round, creator: 1 }, parents, vec![], vec![]);
        let votes = (0..voters).map(|voter| (voter, Signature([7; 64])));
        PrimaryMessage::Certificate(Certificate::new(header, votes))
    }

    #[test]
    fn a_peers_forgeries_spoil_one_turn_and_no_other_peers_votes() {
        let configs = local_committee(4, 1, &Parameters::default(), "unused".as_ref()).unwrap();
        let (config, now) = (&configs[0], Instant::default());
        let setup = Setup {
            me: 0,
            membership: config.membership(),
            settings: config.settings.clone(),
            signer: Arc::new(config.keys.clone()),
            roll_call_wait: Default::default(),
            has_lost_store: false,
        };
        let primary = Primary::recover(setup, &MemoryStorage::default(), now).unwrap();
        let keys = Arc::new(CommitteeKeys::new(&config.committee));
        let verifier = Verifier::new(0, config.membership(), keys);
        let parents = (ValidatorSet::all(4), Digest::default());
        let header = Header::new(
            Slot {
                round: 1,
                creator: 3,
            },
            parents,
            vec![],
            vec![],
        );
        let vote = PrimaryMessage::Vote(config.membership().vote(&configs[2].keys, &header));
        let forged: Vec<_> = (2..258).map(|round| forge(round, 3)).collect();
        let turn = || {
            let forged = forged.iter().map(|message| Some((1, message)));
            let inputs = [None, Some((configs[2].me, &vote))]
                .into_iter()
                .chain(forged);
            let mut checked = check_ahead(inputs, &primary, &verifier, now);
            assert!(checked.remove(&1).unwrap().is_ok());
            assert!(checked.values().all(Result::is_err));
            checked.len()
        };
        assert!((1..=*CORES).contains(&turn()));
        assert_eq!(turn(), 0);
    }

    #[test]
    fn shares_are_even_in_signatures_and_leave_nothing_out() {
        let vote = PrimaryMessage::Vote(Vote {
            header: Digest::default(),
            signature: Signature([7; 64]),
        });
        let certificate = forge(1, 50);
        for (votes, certificates, cores, expected) in [
            (0, 0, 4, &[][..]),
            (255, 0, 4, &[255]),
            (256, 0, 1, &[256]),
            (256, 0, 4, &[129, 127]),
            (199, 4, 2, &[200, 3]),
            (0, 40, 4, &[11, 10, 10, 9]),
        ] {
            let messages = [
                vec![(1, &vote); votes],
                vec![(1, &certificate); certificates],
            ];
            let work: Vec<_> = messages.concat().into_iter().enumerate().collect();
            let lengths: Vec<_> = shares(&work, cores).map(<[_]>::len).collect();
            assert_eq!(lengths, expected);
        }
    }
}
