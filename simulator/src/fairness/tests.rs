use std::collections::BTreeMap;

use mrv_config::Preset;
use mrv_crypto::Digest;
use mrv_executor::{Options, TieBreak};
use mrv_types::{BatchId, BatchRef, Commit, CommittedVertex, Header, Instant, Slot};

use super::history::Turn;
use super::races::Races;
use super::*;

fn trial(strategy: Option<Strategy>) -> Trial {
    Trial {
        stakes: Stakes::new(vec![1; 10]).unwrap(),
        attackers: 3,
        strategy,
        seed: 1,
        duration: Duration::from_secs(25),
        settings: Settings::default(),
    }
}

fn blind(strategy: Option<Strategy>) -> Trial {
    let mut trial = trial(strategy);
    Preset::Recommended.apply(&mut trial.settings);
    trial.duration = Duration::from_secs(15);
    trial
}

fn run(strategy: Strategy) -> History {
    trial(Some(strategy)).run().unwrap()
}

fn attackers_blocks(history: &History) -> Vec<CommittedVertex> {
    let vertices = history
        .witness
        .commits()
        .flat_map(|commit| &commit.vertices);
    let theirs: Vec<_> = vertices
        .filter(|vertex| history.cast.attackers.contains(vertex.slot.creator))
        .copied()
        .collect();
    assert!(
        theirs.len() > 10,
        "only {} blocks of the attackers committed",
        theirs.len()
    );
    theirs
}

fn attackers_wins(history: &History, order: Order) -> f64 {
    let score = &history.scores(&[order]).unwrap()[0];
    let shares = history
        .cast
        .attackers
        .iter()
        .map(|index| score.wins_by_key[index as usize]);
    let (wins, pairs) = shares.fold((0, 0), |(wins, pairs), share| {
        (wins + share.sum, pairs + share.cases)
    });
    wins as f64 / pairs as f64
}

fn own_score(history: &History) -> Score {
    history.scores(&[history.own_order()]).unwrap().remove(0)
}

/// Whether the attacker had seen the victim's header this many rounds above before `slot` reached anyone.
fn follows_victim(history: &History, slot: Slot, rounds_above: u64) -> bool {
    let at = |header: Slot| history.recording.headers.get(&header)?.get(&slot.creator);
    let arrivals = history.recording.headers[&slot].iter();
    let elsewhere = arrivals.filter(|&(&validator, _)| validator != slot.creator);
    let first_arrival = elsewhere.map(|(_, at)| at).min();
    let mut later = (rounds_above..rounds_above + 4).map(|above| Slot {
        round: slot.round + above,
        creator: history.cast.victim,
    });
    later.any(|target| at(target).is_some_and(|seen| Some(seen) < first_arrival))
}

#[test]
fn the_replay_is_what_the_validators_output_and_scores_the_engines_pairs() {
    let history = trial(None).run().unwrap();
    let mrv = history.own_order();
    let replay = history.replay(mrv).unwrap();
    let real = history.recording.output.iter().map(|&(slot, _)| slot);
    assert!(
        replay.blocks[..400]
            .iter()
            .map(|&(slot, _)| slot)
            .eq(real.take(400))
    );
    for commit in history.witness.commits().take(replay.finished) {
        assert_eq!(
            history.incomparable_pairs(commit).len() as u64,
            replay.sealed[&commit.index].pairs.incomparable()
        );
    }
    let scores = history.scores(&[Order::Tusk, mrv]).unwrap();
    assert_eq!(scores[0].agreement.cases, scores[1].agreement.cases);
    // With a window beyond `gc_depth`, previews prove less, and so blocks wait.
    let longer = Order::Mrv(Options {
        window: Some(history.trial.settings.gc_depth + 2),
        ..Options::default()
    });
    let waits = history.scores(&[Order::Tusk, mrv, longer]).unwrap();
    assert!(waits[0].wait_us.sum == 0 && waits[2].wait_us.sum > waits[1].wait_us.sum);
    assert_eq!(
        trial(None)
            .run()
            .unwrap()
            .scores(&[Order::Tusk, mrv])
            .unwrap(),
        scores
    );
}

#[test]
fn a_small_history_has_the_scores_that_counting_gives() {
    let slot = |round, creator| Slot { round, creator };
    let vertex = |round, creator, parents: &[u32]| CommittedVertex {
        slot: slot(round, creator),
        parents: parents.iter().copied().collect(),
    };
    // Validator 1 is the victim, and 0 attacks. 21:1 never commits. The honest validators get the
    // victim's headers first.
    let arrivals = [
        (slot(20, 1), [5, 0, 5]),
        (slot(20, 0), [6, 9, 9]),
        (slot(21, 1), [15, 10, 15]),
        (slot(22, 1), [25, 20, 21]),
        (slot(22, 0), [22, 26, 26]),
    ];
    let mut recording = Recording::default();
    for (slot, times) in arrivals {
        recording
            .headers
            .insert(slot, (0..).zip(times.map(Instant)).collect());
    }
    let slices = [
        vec![
            vertex(20, 0, &[]),
            vertex(20, 1, &[]),
            vertex(21, 2, &[0, 1]),
        ],
        vec![vertex(22, 1, &[2]), vertex(22, 0, &[2])],
        vec![vertex(60, 2, &[])],
    ];
    let commits = (0..)
        .zip([0, 3, 5])
        .zip(slices)
        .map(|((index, first_block), vertices)| Commit {
            index,
            leader: vertices[vertices.len() - 1].slot,
            gc_round: 0,
            first_block,
            vertices,
        });
    let mut witness = Witness::new(2);
    let batch = |author, sequence, transactions| BatchRef {
        id: BatchId {
            author,
            worker: 0,
            sequence,
        },
        transactions,
        bytes: 0,
        digest: Digest([sequence as u8; 32]),
    };
    // Each of the victim's batches has one reply. The first is overtaken, though its reply is named
    // again later. The second is not. Of the third only the reply is output, and of the fourth neither.
    let targets = [0, 1, 2, 3].map(|sequence| batch(1, sequence, 1 << sequence));
    let replies = [0, 1, 2, 3].map(|sequence| batch(0, sequence, 1 << sequence));
    let header = |slot, batches| Header::new(slot, Default::default(), Vec::new(), batches);
    let certified = vec![
        header(slot(20, 0), vec![replies[0]]),
        header(slot(20, 1), vec![targets[0]]),
        header(slot(22, 1), vec![targets[1]]),
        header(slot(22, 0), replies[..3].to_vec()),
    ];
    for (commit, seconds) in commits.zip([0, 1, 10]) {
        witness.turns.push(Turn {
            at: Instant(seconds * 1_000_000),
            certified: certified.clone(),
            commits: vec![commit],
        });
    }
    let race = |number: usize, began| Race {
        began: Instant(began),
        read_at: Some(Instant(began + 7)),
        victim: Some(targets[number]),
        attackers: vec![replies[number]],
    };
    // The last public event is too late to be scored.
    let public = [race(0, 1), race(1, 2), race(3, 3), race(2, 9_000_000)];
    let races = Races {
        reading: (0..4)
            .map(|number| (targets[number].digest, race(number, 0)))
            .collect(),
        public: public.map(|race| (race.began, race)).into(),
        ..Races::default()
    };
    let cast = Cast {
        regions: vec![0, 1, 2],
        attackers: ValidatorSet::only(0),
        victim: 1,
        witness: 2,
    };
    let history = History {
        trial: trial(None),
        cast,
        honest: [1, 2].into_iter().collect(),
        recording,
        witness,
        races,
    };

    let score = &history.scores(&[Order::Tusk]).unwrap()[0];
    let half = Ratio { sum: 1, cases: 2 };
    assert_eq!(
        [
            score.agreement,
            score.public_race,
            score.wins_by_key[0],
            score.wins_by_region[1]
        ],
        [half; 4]
    );
    assert_eq!(score.never_committed, Ratio { sum: 1, cases: 3 });
    assert_eq!(score.front_run, Ratio { sum: 5, cases: 7 });
    assert_eq!(score.undecided, Ratio { sum: 8, cases: 15 });
    assert_eq!(
        (score.replies, score.read_after_us.value()),
        (15, Some(7.0))
    );
}

#[test]
fn every_attacker_answers_a_plain_batch_long_before_its_header_is_sent() {
    let score = own_score(&trial(None).run().unwrap());
    assert!(score.answered.cases > 1000 && score.answered.sum == score.answered.cases);
    assert_eq!(score.replies, 3 * score.answered.cases);
    // One crossing of the network, where a header needs a round trip to a quorum first.
    assert!(score.read_after_us.value().unwrap() < 100_000.0);
    assert!(score.front_run.sum > 0 && score.public_race.cases > 20);
}

#[test]
fn haste_overtakes_more_than_following_the_protocol() {
    let overtaken = |strategy| {
        let score = own_score(&trial(strategy).run().unwrap());
        score.front_run.value().unwrap()
    };
    let (hasty, control) = (overtaken(Some(Strategy::Hasty)), overtaken(None));
    assert!(hasty > control + 0.1, "{hasty} against {control}");
}

#[test]
fn a_blind_batch_is_read_only_after_its_place_is_final_so_every_reply_is_late() {
    let history = blind(Some(Strategy::Hasty)).run().unwrap();
    let replayed = history.replay(history.own_order()).unwrap().blocks;
    let real = &history.recording.output[..300];
    assert!(
        (0..)
            .zip(real)
            .all(|(place, block)| replayed[place].0 == block.0)
    );
    let (headers, mut final_at) = (history.witness.headers(), BTreeMap::new());
    for (slot, at) in real {
        for batch in headers[slot].batches() {
            final_at.entry(batch.digest).or_insert(*at);
        }
    }
    for (digest, race) in &history.races.reading {
        if let Some(&final_at) = final_at.get(digest) {
            // The first honest share completes the attackers' own, and none has far to come.
            let lag = race.read_at.unwrap().0 - final_at.0;
            assert!((1..500_000).contains(&lag), "{lag}");
        }
    }
    let score = own_score(&history);
    assert!(score.front_run.cases > 300 && score.public_race.sum > 0);
    assert_eq!(score.replies, 3 * score.front_run.cases);
    assert_eq!(score.front_run.sum, 0);
}

#[test]
fn attackers_with_a_threshold_of_shares_overtake_blind_batches() {
    let too_many = Trial {
        attackers: 4,
        ..blind(Some(Strategy::Hasty))
    };
    let score = own_score(&too_many.run().unwrap());
    assert!(score.front_run.value().unwrap() > 0.5, "{score:?}");
}

#[test]
fn every_strategy_has_the_places_of_the_control() {
    let places = |cast: Cast| {
        let mut attackers: Vec<_> = cast
            .attackers
            .iter()
            .map(|index| cast.regions[index as usize])
            .collect();
        attackers.sort_unstable();
        (attackers, cast.regions[cast.victim as usize])
    };
    for strategy in Strategy::ALL {
        assert_eq!(
            places(trial(Some(strategy)).cast()),
            places(trial(None).cast())
        );
    }
}

#[test]
fn fissure_links_to_the_victim_only_for_want_of_a_quorum() {
    let linking = |history: History| {
        let mut blocks = attackers_blocks(&history);
        let all = blocks.len() as f64;
        blocks.retain(|vertex| vertex.parents.contains(history.cast.victim));
        (blocks.len() as f64 / all, blocks)
    };
    let (share, blocks) = linking(run(Strategy::Fissure));
    assert!(blocks.iter().all(|vertex| vertex.parents.len() == 7));
    assert!(share < linking(trial(None).run().unwrap()).0 - 0.1);
}

#[test]
fn variants_win_only_where_the_digest_decides() {
    let history = run(Strategy::Speculative);
    let shuffled = Options {
        tie_break: TieBreak::Shuffled,
        ..Options::default()
    };
    assert!(attackers_wins(&history, Order::Digest) > 0.8);
    assert!(attackers_wins(&history, Order::Mrv(shuffled)) < 0.65);
}

#[test]
fn sluggish_blocks_commit_below_a_header_that_they_followed() {
    let history = run(Strategy::Sluggish);
    let late = attackers_blocks(&history)
        .into_iter()
        .filter(|vertex| follows_victim(&history, vertex.slot, 1));
    assert!(late.count() > 3);
}

#[test]
fn withholders_link_to_a_bare_quorum_and_give_the_victim_no_vote() {
    let history = run(Strategy::Withholding);
    assert!(
        attackers_blocks(&history)
            .iter()
            .all(|vertex| vertex.parents.len() == 7)
    );
    let certified_in = |history: &History| {
        let victim = history.cast.victim;
        let own = history
            .recording
            .certificates
            .iter()
            .filter(|(slot, _)| slot.creator == victim);
        let spans: Vec<_> = own
            .map(|(slot, at)| at[&victim] - history.recording.headers[slot][&victim])
            .collect();
        spans.iter().sum::<Duration>() / spans.len() as u32
    };
    assert!(certified_in(&history) > certified_in(&trial(None).run().unwrap()));
}

#[test]
fn an_ambush_has_the_lowest_keys_and_always_follows_the_victim() {
    // The gap depends on the victim's place, and ten seeds put it in each.
    let histories: [_; 10] = std::array::from_fn(|seed| {
        Trial {
            seed: seed as u64,
            ..trial(Some(Strategy::Ambush))
        }
        .run()
        .unwrap()
    });
    for history in &histories {
        assert_eq!(history.cast.attackers, ValidatorSet::all(3));
        assert!(
            attackers_blocks(history)
                .iter()
                .all(|vertex| follows_victim(history, vertex.slot, 0))
        );
    }
    let [by_key, shuffled] = [TieBreak::Creator, TieBreak::Shuffled].map(|tie_break| {
        let order = Order::Mrv(Options {
            tie_break,
            ..Options::default()
        });
        histories
            .iter()
            .map(|history| attackers_wins(history, order))
            .sum::<f64>()
            / histories.len() as f64
    });
    assert!(by_key > shuffled + 0.2, "{by_key} against {shuffled}");
}
