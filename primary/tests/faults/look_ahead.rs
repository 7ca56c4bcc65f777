//! What is checked before it is charged is only what the primary then needs.

use mrv_config::{Round, Settings, Stakes, ValidatorIndex};
use mrv_crypto::Digest;
use mrv_primary::{Effects, Primary};
use mrv_toy::ToySigner;
use mrv_types::{Header, Instant, Membership, PrimaryMessage, Slot};

use crate::harness::new_primary;

const NOW: Instant = Instant(0);

type Sent = (ValidatorIndex, PrimaryMessage);

/// A quorum is five.
fn membership() -> Membership {
    mrv_toy::membership(Stakes::new(vec![1; 7]).unwrap(), 1)
}

fn primary() -> Primary {
    new_primary(membership(), Settings::default())
}

fn header(round: Round, creator: ValidatorIndex) -> Header {
    let parents = primary().dag().link_to(0, membership().everyone());
    Header::new(Slot { round, creator }, parents, vec![], vec![])
}

fn vote(voter: ValidatorIndex, header: &Header) -> Sent {
    (
        voter,
        PrimaryMessage::Vote(membership().vote(&ToySigner(voter), header)),
    )
}

fn certificate(sender: ValidatorIndex, header: &Header) -> Sent {
    let certificate = mrv_toy::certify_by(&membership(), header.clone(), 1..6);
    (sender, PrimaryMessage::Certificate(certificate))
}

/// Takes a turn, and returns the positions that were picked and those that were admitted.
fn take(primary: &mut Primary, turn: &[Sent]) -> (Vec<usize>, Vec<usize>) {
    let verifier = mrv_toy::verifier(0, &membership());
    let inputs = turn.iter().map(|(peer, message)| Some((*peer, message)));
    let picked = primary.look_ahead(inputs, &verifier, NOW).into_iter();
    let (picked, mut admitted): (Vec<_>, _) =
        (picked.map(|(place, _)| place).collect(), Vec::new());
    for (place, (peer, message)) in turn.iter().enumerate() {
        if primary.admit(*peer, message, NOW) {
            let message = verifier.verify(*peer, message.clone()).unwrap();
            primary.on_message(message, NOW, &mut Effects::default());
            admitted.push(place);
        }
    }
    assert!(
        picked.iter().all(|place| admitted.contains(place)),
        "{picked:?} {admitted:?}"
    );
    (picked, admitted)
}

fn counting_for(header: &Header) -> Primary {
    let mut primary = primary();
    let proposal = (header.author(), PrimaryMessage::Header(header.clone()));
    assert_eq!(take(&mut primary, &[proposal]), (vec![], vec![0]));
    primary
}

#[test]
fn votes_are_picked_once_and_only_up_to_a_quorum() {
    let header = header(1, 1);
    let mut primary = counting_for(&header);
    take(&mut primary, &[vote(1, &header), vote(2, &header)]);
    let mut turn = [2, 3, 3, 4, 5, 6]
        .map(|voter| vote(voter, &header))
        .to_vec();
    turn.push(certificate(1, &header));
    assert_eq!(take(&mut primary, &turn), (vec![1, 3, 4], vec![1, 3, 4]));
}

#[test]
fn a_certificate_makes_its_copies_and_later_votes_needless() {
    let header = header(1, 1);
    let turn = [
        vote(2, &header),
        certificate(1, &header),
        certificate(2, &header),
        vote(6, &header),
    ];
    assert_eq!(
        take(&mut counting_for(&header), &turn),
        (vec![0, 1], vec![0, 1])
    );
}

#[test]
fn votes_for_unknown_headers_are_picked_only_while_there_is_room_for_them() {
    let mut primary = primary();
    let invented: Vec<_> = (1..=100).map(|round| vote(1, &header(round, 2))).collect();
    let repeated = [invented[0].clone(), invented[0].clone()];
    assert_eq!(take(&mut primary, &repeated), (vec![0], vec![0, 1]));
    let room = vec![0, 1, 2, 3, 4];
    assert_eq!(take(&mut primary, &invented[1..]), (room.clone(), room));
    assert_eq!(take(&mut primary, &invented), (vec![], vec![]));
}

#[test]
fn nothing_is_picked_behind_messages_that_can_use_up_the_allowance() {
    let slot = Slot {
        round: 1,
        creator: 3,
    };
    let other_parents = (membership().everyone(), Digest([1; 32]));
    let unrefunded = certificate(1, &Header::new(slot, other_parents, vec![], vec![]));
    let (mut primary, header) = (primary(), header(1, 2));
    let mut turn = vec![unrefunded; 200];
    turn.extend([certificate(1, &header), vote(1, &header), vote(2, &header)]);
    let (picked, admitted) = take(&mut primary, &turn);
    assert!(picked == [202] && !admitted.contains(&200));
    assert_eq!(take(&mut primary, &turn[200..202]), (vec![], vec![]));
}
