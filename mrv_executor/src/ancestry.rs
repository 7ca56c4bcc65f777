//! Which members of a slice are causally incomparable.
//!
//! A path between two members stays inside their slice, since no vertex is committed after its
//! child. Members are numbered in key order, so ancestors have lower numbers. A member's row holds
//! the higher-numbered members that do not descend from it, and ends where all the rest do. A long,
//! well-linked slice therefore costs time and memory in proportion to its length.

use crate::bits::{Bits, ones};
use crate::dag::Dag;
use crate::ledger::{Checked, by_round, creators};
use crate::params::Params;

/// The members of one round.
struct Level {
    round: u64,
    creators: Bits,
    /// Each member's creator and number.
    numbers: Vec<(u32, usize)>,
    /// Whether every member of every higher level has a parent in the slice.
    supports_the_rest: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Ancestry {
    /// Member `a`'s row is `words[starts[a]..starts[a + 1]]`, and begins at word `a / 64`.
    starts: Vec<usize>,
    words: Vec<u64>,
}

impl Ancestry {
    pub fn new(members: &[Checked], dag: &Dag, params: &Params) -> Self {
        let levels = levels(members, params);
        let mut ancestry = Self {
            starts: Vec::with_capacity(members.len() + 1),
            words: Vec::new(),
        };
        let mut first = 0;
        for (height, level) in levels.iter().enumerate() {
            let end = first + level.numbers.len();
            for (member, vertex) in (first..end).zip(&members[first..end]) {
                ancestry.starts.push(ancestry.words.len());
                ancestry.insert_range(member + 1, end);
                let (mut viewers, mut below, mut next) =
                    (params.only(vertex.id.creator), level, end);
                for above in &levels[height + 1..] {
                    if below.supports_the_rest && viewers == below.creators {
                        break;
                    }
                    let round = dag
                        .round(above.round)
                        .filter(|_| above.round == below.round + 1);
                    let Some(round) = round.filter(|_| !viewers.is_empty()) else {
                        ancestry.insert_range(next, members.len());
                        break;
                    };
                    viewers = round.children_of(&viewers, &above.creators);
                    if viewers != above.creators {
                        ancestry.insert_strangers(above, next, &viewers);
                    }
                    (below, next) = (above, next + above.numbers.len());
                }
            }
            first = end;
        }
        ancestry.starts.push(ancestry.words.len());
        ancestry
    }

    /// Grows the last row to reach member `end - 1`. Returns it, and its first word's position.
    fn last_row(&mut self, end: usize) -> (&mut [u64], usize) {
        let owner = self.starts.len() - 1;
        let (start, offset) = (self.starts[owner], owner / 64);
        self.words.resize(start + end.div_ceil(64) - offset, 0);
        (&mut self.words[start..], offset)
    }

    fn insert_range(&mut self, mut first: usize, end: usize) {
        let (row, offset) = self.last_row(end);
        while first < end {
            let length = (end - first).min(64 - first % 64);
            row[first / 64 - offset] |= u64::MAX >> (64 - length) << (first % 64);
            first += length;
        }
    }

    fn insert_strangers(&mut self, level: &Level, first: usize, viewers: &Bits) {
        let (row, offset) = self.last_row(first + level.numbers.len());
        for &(creator, member) in &level.numbers {
            row[member / 64 - offset] |=
                u64::from(!viewers.contains(creator as usize)) << (member % 64);
        }
    }

    /// The higher-numbered members incomparable with `member`, as positioned words.
    pub fn row(&self, member: usize) -> impl Iterator<Item = (usize, u64)> + '_ {
        (member / 64..).zip(
            self.words[self.starts[member]..self.starts[member + 1]]
                .iter()
                .copied(),
        )
    }

    pub fn incomparable_above(&self, member: usize) -> impl Iterator<Item = usize> + '_ {
        self.row(member)
            .flat_map(|(position, word)| ones(position, word))
    }

    pub fn is_ancestor(&self, lower: usize, higher: usize) -> bool {
        let at = self.starts[lower] + higher / 64 - lower / 64;
        at >= self.starts[lower + 1] || self.words[at] >> (higher % 64) & 1 == 0
    }

    pub fn causal_pairs(&self) -> u64 {
        let members = self.starts.len() as u64 - 1;
        let incomparable: u64 = self
            .words
            .iter()
            .map(|word| u64::from(word.count_ones()))
            .sum();
        members * (members - 1) / 2 - incomparable
    }
}

fn levels(members: &[Checked], params: &Params) -> Vec<Level> {
    let mut levels: Vec<Level> = Vec::new();
    let (mut first, mut highest_unsupported) = (0, 0);
    for (round, level) in by_round(members) {
        let supported = levels.last().is_some_and(|below| {
            let linked =
                |vertex: &Checked| vertex.parents.without(&below.creators) != vertex.parents;
            below.round + 1 == round && level.iter().all(linked)
        });
        if !supported {
            highest_unsupported = levels.len();
        }
        let numbers = level
            .iter()
            .map(|vertex| vertex.id.creator)
            .zip(first..)
            .collect();
        levels.push(Level {
            round,
            creators: creators(level, params),
            numbers,
            supports_the_rest: false,
        });
        first += level.len();
    }
    levels[highest_unsupported..]
        .iter_mut()
        .for_each(|level| level.supports_the_rest = true);
    levels
}
