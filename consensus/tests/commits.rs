//! The commit rules on written and on random DAGs.
//!
//! A DAG is written a round to a line. `b:acd` is validator b's vertex with parents a, c and d.
//! With four equal stakes b leads round 2, c round 4, d round 6 and a round 8. Under Shoal b leads
//! round 1, c round 2, d round 3 and a round 4.

use std::collections::BTreeSet;

use mrv_config::{Consensus, Settings, Stakes};
use mrv_consensus::Committer;
use mrv_types::{Certificate, Commit, Header, Membership, Slot, ValidatorSet};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn membership(stakes: &[u64]) -> Membership {
    mrv_toy::membership(Stakes::new(stakes.to_vec()).unwrap(), 1)
}

fn committer(stakes: &[u64], consensus: Consensus, gc_depth: u64) -> Committer {
    Committer::new(
        membership(stakes),
        &Settings {
            consensus,
            gc_depth,
            ..Settings::default()
        },
    )
}

fn certificate(slot: Slot, parents: ValidatorSet) -> Certificate {
    Certificate::new(
        Header::new(slot, (parents, Default::default()), Vec::new(), Vec::new()),
        [],
    )
}

fn parse(dag: &str) -> Vec<Certificate> {
    let index = |letter: u8| u32::from(letter - b'a');
    let mut certificates = Vec::new();
    for (round, line) in (1..).zip(dag.trim().lines()) {
        for vertex in line.split_whitespace() {
            let (creator, parents) = vertex.split_once(':').unwrap_or((vertex, "abcd"));
            let slot = Slot {
                round,
                creator: index(creator.as_bytes()[0]),
            };
            certificates.push(certificate(slot, parents.bytes().map(index).collect()));
        }
    }
    certificates
}

fn feed(
    committer: &mut Committer,
    certificates: impl IntoIterator<Item = Certificate>,
) -> Vec<Commit> {
    certificates
        .into_iter()
        .flat_map(|certificate| committer.insert(certificate))
        .map(|(commit, _)| commit)
        .collect()
}

fn written(commits: &[Commit]) -> Vec<String> {
    let name = |slot: Slot| format!("{}{}", char::from(b'a' + slot.creator as u8), slot.round);
    let names = |commit: &Commit| {
        commit
            .vertices
            .iter()
            .map(|vertex| name(vertex.slot))
            .collect::<Vec<_>>()
    };
    commits
        .iter()
        .map(|commit| names(commit).join(" "))
        .collect()
}

fn commits_of(consensus: Consensus, dag: &str) -> Vec<String> {
    written(&feed(&mut committer(&[1; 4], consensus, 50), parse(dag)))
}

#[test]
fn tusk_waits_for_a_quorum_two_rounds_up_and_bullshark_for_validity_one_round_up() {
    let none: [&str; 0] = [];
    assert_eq!(
        commits_of(Consensus::Bullshark, "a b c d\n a b:abc c d\n a"),
        none
    );
    assert_eq!(
        commits_of(Consensus::Bullshark, "a b c d\n a b:abc c d\n a b"),
        ["a1 b1 c1 b2"]
    );
    assert_eq!(
        commits_of(Consensus::Tusk, "a b c d\n a b:abc c d\n a b c d\n a b"),
        none
    );
    assert_eq!(
        commits_of(Consensus::Tusk, "a b c d\n a b:abc c d\n a b c d\n a b c"),
        ["a1 b1 c1 b2"]
    );
}

#[test]
fn without_commit_early_tusk_makes_the_same_commits_a_certificate_later() {
    let settings = Settings {
        commit_early: false,
        ..Settings::default()
    };
    let late = |dag| feed(&mut Committer::new(membership(&[1; 4]), &settings), dag);
    let dag = "a b c d\n a b:abc c d\n a b c d\n a b c d";
    assert_eq!(late(parse(dag)), []);
    assert_eq!(
        written(&late(parse(&format!("{dag}\n d")))),
        ["a1 b1 c1 b2"]
    );
    for seed in 0..20 {
        let dag = random_dag(&membership(&[1; 4]), &mut ChaCha8Rng::seed_from_u64(seed));
        let early = feed(&mut committer(&[1; 4], Consensus::Tusk, 50), dag.clone());
        let late = late(dag);
        assert!(late.len() > 10 && early.starts_with(&late), "seed {seed}");
    }
}

#[test]
fn an_authors_earlier_certificate_commits_once_after_its_later_one_even_if_delivered_twice() {
    let dag = parse("a b c d\n a b:acd c d\n a b c d\n a b c d\n a b c d\n a b c d");
    let twice = dag
        .iter()
        .flat_map(|certificate| [certificate.clone(), certificate.clone()]);
    let commits = feed(&mut committer(&[1; 4], Consensus::Tusk, 50), twice);
    assert_eq!(
        written(&commits),
        ["a1 c1 d1 b2", "b1 a2 c2 d2 a3 b3 c3 d3 c4"]
    );
}

#[test]
fn a_leader_has_the_same_commit_directly_and_through_a_later_leader() {
    let direct = "a b c d\n a b c d\n a b:acd c:acd d\n a:abc b:abc c:abc\n a:abc b:abc c:abc\n a:abc b:abc c:abc";
    let indirect = direct.replace("c:acd d", "c:acd");
    let commits = commits_of(Consensus::Tusk, direct);
    assert_eq!(commits.len(), 2);
    assert_eq!(commits, commits_of(Consensus::Tusk, &indirect));
}

#[test]
fn a_skipped_leader_that_is_reached_later_gets_no_commit_of_its_own() {
    let dag = "a b c d\n a b c d\n a b:acd c:acd d:acd\n a b:bcd c:bcd d:bcd\n a b c d\n a b c d\n a b c d\n a b c d";
    let commits = feed(&mut committer(&[1; 4], Consensus::Tusk, 50), parse(dag));
    assert_eq!(
        commits
            .iter()
            .map(|commit| commit.leader.round)
            .collect::<Vec<_>>(),
        [4, 6]
    );
    assert!(written(&commits)[1].starts_with("b2 a3 "));
}

#[test]
fn bullshark_holds_a_proposal_for_the_leader_and_then_for_its_votes() {
    let awaited = |consensus, dag, round| {
        let mut committer = committer(&[1; 4], consensus, 50);
        feed(&mut committer, parse(dag));
        committer.awaited_leader(round).map(|leader| leader.creator)
    };
    assert_eq!(awaited(Consensus::Bullshark, "a b c d\n a c d", 2), Some(1));
    assert_eq!(awaited(Consensus::Tusk, "a b c d\n a c d", 2), None);
    assert_eq!(awaited(Consensus::Bullshark, "a b c d\n a b c", 2), None);
    assert_eq!(
        awaited(Consensus::Bullshark, "a b c d\n a b c d\n a b:acd c:acd", 3),
        Some(1)
    );
    assert_eq!(
        awaited(
            Consensus::Bullshark,
            "a b c d\n a b c d\n a:acd b:acd c:acd",
            3
        ),
        None
    );
}

#[test]
fn every_validator_leads_in_proportion_to_its_stake() {
    for stakes in [
        vec![1; 4],
        vec![7; 10],
        vec![1, 2, 3, 4],
        vec![500, 300, 199, 1],
    ] {
        let leaders = committer(&stakes, Consensus::Tusk, 50);
        let mut turns = vec![0; stakes.len()];
        for turn in 1..=stakes.iter().sum() {
            turns[leaders.leader(2 * turn).creator as usize] += 1;
        }
        assert_eq!(turns, stakes);
    }
    let leaders = committer(
        &[1_000_003, 1_000_000, 999_999, 1_000_001],
        Consensus::Tusk,
        50,
    );
    let early: BTreeSet<_> = (1..=8)
        .map(|turn| leaders.leader(2 * turn).creator)
        .collect();
    assert_eq!(early.len(), 4);
}

/// The last validator is seldom linked, so its vertices commit late or are collected.
fn random_dag(membership: &Membership, rng: &mut ChaCha8Rng) -> Vec<Certificate> {
    let slowest = membership.stakes.len() as u32 - 1;
    let mut dag = Vec::new();
    for round in 1..=60 {
        for creator in membership.everyone().iter() {
            let mut candidates: Vec<_> = membership.everyone().iter().collect();
            candidates.shuffle(rng);
            if rng.random_bool(0.9) {
                candidates.sort_by_key(|&candidate| (candidate == slowest) != (creator == slowest));
            }
            let mut parents = ValidatorSet::default();
            while !membership.is_quorum(parents) {
                parents.insert(candidates.remove(0));
            }
            dag.push(certificate(Slot { round, creator }, parents));
        }
    }
    dag
}

#[test]
fn one_dag_in_any_arrival_order_and_across_restarts_gives_the_same_commits() {
    let mut collected = 0;
    for seed in 0..60 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let stakes = [&[1, 1, 1, 1][..], &[3, 2, 2, 1, 1, 1, 1]][seed as usize % 2];
        let consensus =
            [Consensus::Tusk, Consensus::Bullshark, Consensus::Shoal][seed as usize / 2 % 3];
        let mut waiting = random_dag(&membership(stakes), &mut rng);
        let expected = feed(&mut committer(stakes, consensus, 4), waiting.clone());
        assert!(expected.len() > 10);
        let last = expected.last().unwrap();
        collected += (last.gc_round * stakes.len() as u64).saturating_sub(last.first_block);

        let (mut shuffled, mut commits, mut stored) =
            (committer(stakes, consensus, 4), Vec::new(), Vec::new());
        while !waiting.is_empty() {
            let position = rng.random_range(0..waiting.len());
            if shuffled
                .dag()
                .missing_parents(&waiting[position].header)
                .is_empty()
            {
                stored.push(waiting.swap_remove(position));
                commits.extend(feed(&mut shuffled, stored.last().cloned()));
                if stored.len() % 50 == 0 {
                    shuffled = committer(stakes, consensus, 4);
                    shuffled.restore(&commits, stored.clone());
                }
            }
        }
        assert_eq!(commits, expected, "seed {seed}");
    }
    assert!(collected > 0, "no vertex was ever garbage-collected");
}

fn leaders(commits: &[Commit]) -> Vec<(u64, u32)> {
    let slots = commits.iter().map(|commit| commit.leader);
    slots.map(|slot| (slot.round, slot.creator)).collect()
}

fn show(committer: &mut Committer, header: &Header) -> Vec<Commit> {
    let commits = committer.on_header(header).into_iter();
    commits.map(|(commit, _)| commit).collect()
}

#[test]
fn shoal_commits_and_awaits_a_leader_in_every_round() {
    assert_eq!(
        commits_of(Consensus::Shoal, "a b c d\n a b c d\n a b c d\n a b"),
        ["b1", "a1 c1 d1 c2", "a2 b2 d2 d3"]
    );
    let mut committer = committer(&[1; 4], Consensus::Shoal, 50);
    feed(&mut committer, parse("a b c d\n a b c d\n a b c"));
    let awaited = committer.awaited_leader(3).map(|leader| leader.creator);
    assert_eq!((awaited, committer.awaited_leader(2)), (Some(3), None));
}

#[test]
fn shoal_commits_only_the_earliest_of_a_chain_and_then_looks_at_the_other_rounds() {
    // Without d2, b1 commits through d3. Then c2 is a candidate, and comes before d3.
    let direct = "a b c d\n a b:acd c:acd d\n a:abc b:abc c:abc d:abc\n a b c d";
    let indirect = direct.replace("c:acd d", "c:acd");
    for dag in [direct, &indirect] {
        let commits = feed(&mut committer(&[1; 4], Consensus::Shoal, 50), parse(dag));
        assert_eq!(leaders(&commits), [(1, 1), (2, 2), (3, 3)]);
    }
}

#[test]
fn a_quorum_of_headers_commits_a_certified_leader_and_nothing_less_does() {
    let dag = parse("a b c d\n a b c d\n a b c d:acd");
    let header = |creator: usize| &dag[8 + creator].header;
    let (leader, others) = (&dag[5], [&dag[..5], &dag[6..8]].concat());
    for (consensus, commits) in [(Consensus::Bullshark, 1), (Consensus::Tusk, 0)] {
        let mut committer = committer(&[1; 4], consensus, 50);
        feed(&mut committer, dag[..8].to_vec());
        // Neither a repeat counts, nor a second header of d's.
        let twin = certificate(header(3).slot(), ValidatorSet::all(4)).header;
        for header in [header(0), header(1), header(1), header(3), &twin] {
            assert_eq!(show(&mut committer, header), []);
        }
        assert_eq!(show(&mut committer, header(2)).len(), commits);
    }

    let mut committer = committer(&[1; 4], Consensus::Bullshark, 50);
    feed(&mut committer, others);
    (0..3).for_each(|creator| assert_eq!(show(&mut committer, header(creator)), []));
    assert_eq!(leaders(&feed(&mut committer, [leader.clone()])), [(2, 1)]);
}

#[test]
fn an_absent_validator_leads_again_once_it_has_a_block_and_the_others_share_its_turns() {
    let absent = "a:abc b:abc c:abc\n".repeat(200);
    let dag = absent + "a:abc b:abc c:abc d:abc\n" + &"a b c d\n".repeat(8);
    let commits = feed(&mut committer(&[1; 4], Consensus::Shoal, 50), parse(&dag));
    let later: Vec<_> = (leaders(&commits).into_iter())
        .filter(|&(round, _)| round > 14)
        .collect();
    assert!(later.iter().map(|&(round, _)| round).eq(15..=208));
    let turns = |creator| later.iter().filter(move |leader| leader.1 == creator);
    assert!(turns(3).eq(&[(203, 3), (207, 3)]));
    for creator in 0..3 {
        assert!((62..=66).contains(&turns(creator).count()), "{creator}");
    }
}

/// Certificates, with every header that was made. Few link to each leader, and some headers are
/// never certified. Validator 0 is faulty: the headers that it shows link to everything.
fn contested_dag(stakes: &[u64], rng: &mut ChaCha8Rng) -> (Vec<Certificate>, Vec<Header>) {
    let (membership, mut certificates, mut headers) = (membership(stakes), vec![], vec![]);
    let some_quorum = |of: ValidatorSet, last: Option<u32>, rng: &mut ChaCha8Rng| {
        let mut order: Vec<_> = of.iter().collect();
        order.shuffle(rng);
        order.sort_by_key(|&validator| Some(validator) == last);
        let mut quorum = ValidatorSet::default();
        while !membership.is_quorum(quorum) {
            quorum.insert(order.remove(0));
        }
        quorum
    };
    let schedule = committer(stakes, Consensus::Shoal, 50);
    let (mut below, mut slow) = (membership.everyone(), None);
    for round in 1..=80 {
        if round % 20 == 0 {
            slow = Some(rng.random_range(0..stakes.len() as u32)).filter(|_| rng.random());
        }
        let certified = match rng.random_bool(0.5) || slow.is_some() {
            true => some_quorum(membership.everyone(), slow, rng),
            false => membership.everyone(),
        };
        for creator in membership.everyone().iter() {
            let shunned = rng
                .random_bool(0.5)
                .then(|| schedule.leader(round - 1).creator);
            let slot = Slot { round, creator };
            let vertex = certificate(slot, some_quorum(below, shunned, rng));
            headers.push(match creator {
                0 => certificate(slot, below).header,
                _ => vertex.header.clone(),
            });
            certificates.extend(certified.contains(creator).then_some(vertex));
        }
        below = certified;
    }
    (certificates, headers)
}

#[test]
fn headers_and_restarts_from_a_pruned_store_change_neither_the_commits_nor_the_rotation() {
    let (mut on_headers, mut with_absentees) = (0, 0);
    for seed in 0..300 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let stakes = [&[1, 1, 1, 1][..], &[3, 2, 2, 1, 1, 1, 1]][seed as usize % 2];
        let consensus =
            [Consensus::Shoal, Consensus::Shoal, Consensus::Bullshark][seed as usize % 3];
        let gc_depth = [2, 3, 4, 12, 50][seed as usize % 5];
        let new = || committer(stakes, consensus, gc_depth);
        let (mut waiting, mut headers) = contested_dag(stakes, &mut rng);
        let expected = feed(&mut new(), waiting.clone());
        assert!(expected.len() > 5, "seed {seed}");

        let (mut live, mut commits, mut stored) = (new(), Vec::new(), Vec::new());
        let (mut peer, mut is_restarted) = (new(), false);
        while !waiting.is_empty() {
            let next_round = live.dag().highest_round() + 1;
            for header in headers.extract_if(.., |header| header.round() <= next_round) {
                let made = show(&mut live, &header);
                on_headers += made.len();
                commits.extend(made);
            }
            let position = rng.random_range(0..waiting.len().min(3 * stakes.len()));
            if (live.dag().missing_parents(&waiting[position].header)).is_empty() {
                stored.push(waiting.remove(position));
                commits.extend(feed(&mut live, stored.last().cloned()));
                feed(&mut peer, stored.last().cloned());
            }
            // The backed commits are those that a peer makes of the same certificates, with no headers.
            // With less depth, it would first need parents that we have collected.
            if gc_depth >= 12 {
                let (backed, made) = (live.backed_commits(), peer.commits());
                assert!(
                    backed == made || (is_restarted && backed < made),
                    "seed {seed}"
                );
            }
            assert!(membership(stakes).is_quorum(live.rotation()), "seed {seed}");
            if rng.random_ratio(1, 100) {
                let gc_round = live.dag().gc_round();
                stored.retain(|certificate| certificate.round() > gc_round);
                let pruned = commits.partition_point(|commit| commit.leader.round <= gc_round);
                let before = std::mem::replace(&mut live, new());
                live.restore(&commits[pruned..], stored.clone());
                is_restarted = true;
                assert_eq!(live.rotation(), before.rotation(), "seed {seed}");
                with_absentees += usize::from(live.rotation().len() < stakes.len());
            }
        }
        // The last headers may prove commits that the certificates do not yet.
        assert_eq!(
            commits.get(..expected.len()),
            Some(&expected[..]),
            "seed {seed}"
        );
    }
    assert!(
        on_headers > 1000 && with_absentees > 100,
        "{on_headers} {with_absentees}"
    );
}
