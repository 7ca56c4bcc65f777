//! Turns certificates into commits.

use mrv_config::{Round, Settings};
use mrv_types::{
    CHECKPOINT_ROUNDS, Certificate, Commit, CommitState, Header, Membership, Slot, ValidatorSet,
};

use crate::Dag;
use crate::leaders::Leaders;
use crate::links::Links;
use crate::rules::{CommitRule, rule_for};
use crate::unbacked::{Entry, Unbacked};

/// Consensus: holds the DAG, and decides which leaders commit and with what history.
///
/// [Insert](Self::insert) each verified certificate after its parents. The commits depend only on
/// which certificates went in, never on their order, and each is returned once.
/// [Headers](Self::on_header) only bring the same commits sooner. It does no I/O: the caller stores
/// the certificates and commits, and gives them to [`Self::restore`] on a new committer after a
/// restart.
pub struct Committer {
    membership: Membership,
    rule: &'static dyn CommitRule,
    leaders: Leaders,
    gc_depth: u64,
    dag: Dag,
    links: Links,
    unbacked: Unbacked,
    last_leader: Option<Slot>,
    next_commit: u64,
    next_block: u64,
    /// Those that are not taken yet, or `None` if no checkpoints are made.
    states: Option<Vec<CommitState>>,
}

impl Committer {
    pub fn new(membership: Membership, settings: &Settings) -> Self {
        Self {
            leaders: Leaders::new(&membership.stakes, settings.consensus),
            links: Links::new(membership.stakes.len()),
            membership,
            rule: rule_for(settings),
            gc_depth: settings.gc_depth,
            dag: Dag::default(),
            unbacked: Unbacked::default(),
            last_leader: None,
            next_commit: 0,
            next_block: 0,
            states: settings.makes_checkpoints().then(Vec::new),
        }
    }

    /// Has a new committer go on from a checkpoint. It needs the certificates above the
    /// garbage-collection round too: [restore](Self::restore) or insert them.
    pub fn resume(&mut self, state: &CommitState) {
        self.dag.inherit(&state.committed);
        self.move_to(state.leader, state.commit, state.next_block);
    }

    /// The states after the commits that get a checkpoint, since the last call.
    pub fn take_states(&mut self) -> Vec<CommitState> {
        self.states.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Resumes from a store. `commits` are in order, end with the last one made, and include all
    /// whose leader is above [`Self::gc_round_after`] it. `certificates` are all above that round.
    pub fn restore(&mut self, commits: &[Commit], certificates: Vec<Certificate>) {
        for certificate in certificates {
            self.dag.insert(certificate);
        }
        for commit in commits {
            for vertex in &commit.vertices {
                self.dag.mark_committed(vertex.slot);
            }
            let header = |slot| Some(self.dag.get(slot)?.header.clone());
            self.unbacked.push(Entry {
                leader: commit.leader,
                // An earlier rotation may have depended on rounds that are collected by now.
                leaders: self.leaders.is_fixed().then(|| self.leaders.clone()),
                headers: commit
                    .vertices
                    .iter()
                    .map(|vertex| header(vertex.slot))
                    .collect(),
            });
            self.advance_past(commit);
        }
    }

    pub fn dag(&self) -> &Dag {
        &self.dag
    }

    /// The round of the last committed leader: the frontier.
    pub fn last_leader_round(&self) -> Round {
        self.last_leader.map_or(0, |leader| leader.round)
    }

    /// The validators that the last committed leader linked to.
    pub fn last_leaders_parents(&self) -> ValidatorSet {
        let leader = self.last_leader.and_then(|leader| self.dag.get(leader));
        leader
            .map(|leader| leader.header.parents())
            .unwrap_or_default()
    }

    /// The validators that may lead until the next commit. They hold a quorum of stake.
    pub fn rotation(&self) -> ValidatorSet {
        self.leaders.rotation()
    }

    /// The leader of `round`, or of the round before if it has none. Any commit may change it, so
    /// read an earlier leader from its commit.
    pub fn leader(&self, round: Round) -> Slot {
        self.leaders.slot(round)
    }

    /// The number of commits so far.
    pub fn commits(&self) -> u64 {
        self.next_commit
    }

    /// How many of those follow from our certificates alone, so that any peer can make them too.
    pub fn backed_commits(&self) -> u64 {
        self.next_commit - self.unbacked.len()
    }

    /// The headers of the other commits, unless a restart has lost some.
    pub fn unbacked_headers(&self) -> Option<Vec<&Header>> {
        self.unbacked.headers()
    }

    pub fn gc_round_after(&self, commit: &Commit) -> Round {
        commit.leader.round.saturating_sub(self.gc_depth)
    }

    /// Adds a certificate whose parents are present, and returns the commits that it completes,
    /// each with its headers in the order of its vertices. Anything else is ignored.
    pub fn insert(&mut self, certificate: Certificate) -> Vec<(Commit, Vec<Header>)> {
        if self.dag.is_settled(certificate.slot())
            || !self.dag.missing_parents(&certificate.header).is_empty()
        {
            return Vec::new();
        }
        let round = certificate.round();
        self.dag.insert(certificate);
        self.drop_backed();
        // It counts toward a candidate up to three rounds below, or is one whose headers came first.
        self.commit_from(round.saturating_sub(3), round)
    }

    /// Counts a header that came from its own author, or that we have made, and returns the commits
    /// that it completes. Ours must be on disk before anyone hears of those.
    pub fn on_header(&mut self, header: &Header) -> Vec<(Commit, Vec<Header>)> {
        if !self.links.insert(header) {
            return Vec::new();
        }
        self.commit_from(header.round() - 1, header.round() - 1)
    }

    /// The leader, if any, for whose sake a proposer with a quorum in `round` should wait.
    pub fn awaited_leader(&self, round: Round) -> Option<Slot> {
        let leader = self.leaders.slot(round);
        let is_open = leader.round > self.last_leader_round();
        (is_open
            && self
                .rule
                .holds_proposal(&self.dag, &self.membership, leader, round > leader.round))
        .then_some(leader)
    }

    /// Commits all that follows from news about the candidates between these rounds.
    ///
    /// Only the earliest linked candidate commits, and then the search begins again. Under Shoal that
    /// commit names other candidates, so a validator that took the whole chain would differ from one
    /// that had committed its first leader directly.
    fn commit_from(&mut self, lowest: Round, highest: Round) -> Vec<(Commit, Vec<Header>)> {
        let mut commits = Vec::new();
        let mut direct = self.direct_candidate(lowest, highest);
        while let Some(newest) = direct {
            commits.push(self.commit(self.earliest_linked(newest)));
            direct = self.direct_candidate(0, Round::MAX);
        }
        commits
    }

    /// The *candidates* for the next commit are the leaders of this round and every second one after.
    fn first_candidate_round(&self) -> Round {
        self.last_leader_round() + self.leaders.interval()
    }

    fn is_candidate_round(&self, round: Round) -> bool {
        let distance = round.checked_sub(self.first_candidate_round());
        distance.is_some_and(|distance| distance.is_multiple_of(2))
    }

    /// The lowest candidate between these rounds that commits directly.
    fn direct_candidate(&self, lowest: Round, highest: Round) -> Option<Slot> {
        (lowest.max(self.first_candidate_round())..=highest.min(self.dag.highest_round()))
            .filter(|&round| self.is_candidate_round(round))
            .map(|round| self.leaders.slot(round))
            .find(|&leader| (self.rule).commits(&self.dag, &self.links, &self.membership, leader))
    }

    /// The end of the chain from `newest`, in which each candidate is the nearest that the one before reaches.
    fn earliest_linked(&self, newest: Slot) -> Slot {
        let (mut earliest, mut reached) = (newest, ValidatorSet::only(newest.creator));
        for round in (self.first_candidate_round()..newest.round).rev() {
            reached = self.dag.parents_of(round + 1, reached);
            let leader = self.leaders.slot(round);
            if self.is_candidate_round(round) && reached.contains(leader.creator) {
                (earliest, reached) = (leader, ValidatorSet::only(leader.creator));
            }
        }
        earliest
    }

    fn commit(&mut self, leader: Slot) -> (Commit, Vec<Header>) {
        let (vertices, headers): (_, Vec<_>) = self.dag.take_history(leader).into_iter().unzip();
        let commit = Commit {
            index: self.next_commit,
            leader,
            gc_round: self.dag.gc_round(),
            first_block: self.next_block,
            vertices,
        };
        self.unbacked.push(Entry {
            leader,
            leaders: Some(self.leaders.clone()),
            headers: Some(headers.clone()),
        });
        let is_due =
            leader.round / CHECKPOINT_ROUNDS > self.last_leader_round() / CHECKPOINT_ROUNDS;
        self.advance_past(&commit);
        // Here and no later, since one certificate can make several commits.
        if let Some(states) = self.states.as_mut().filter(|_| is_due) {
            states.push(CommitState {
                commit: commit.index,
                leader,
                next_block: self.next_block,
                committed: self.dag.committed_above(0).collect(),
                rotation: self.leaders.rotation(),
            });
        }
        (commit, headers)
    }

    fn drop_backed(&mut self) {
        let (dag, no_links) = (&self.dag, Links::default());
        let commits = |leader| self.rule.commits(dag, &no_links, &self.membership, leader);
        self.unbacked.drop_backed(dag, commits);
    }

    fn advance_past(&mut self, commit: &Commit) {
        self.drop_backed();
        self.move_to(commit.leader, commit.index, commit.end_block());
    }

    fn move_to(&mut self, leader: Slot, commit: u64, next_block: u64) {
        self.last_leader = Some(leader);
        (self.next_commit, self.next_block) = (commit + 1, next_block);
        self.dag
            .collect_garbage(leader.round.saturating_sub(self.gc_depth));
        self.leaders.on_commit(&self.dag, leader.round);
    }
}
