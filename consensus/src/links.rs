//! What the latest headers link to, certified or not.

use std::collections::VecDeque;

use mrv_config::Round;
use mrv_types::{Header, Slot, ValidatorSet};

/// By the time that an author is this many headers further, certificates tell the same.
const HEADERS_PER_AUTHOR: usize = 4;

/// The rounds and parents of each author's latest headers, oldest first.
#[derive(Debug, Default)]
pub(crate) struct Links(Vec<VecDeque<(Round, ValidatorSet)>>);

impl Links {
    pub(crate) fn new(validators: usize) -> Self {
        Self(vec![VecDeque::new(); validators])
    }

    /// Returns whether the header counts, which it does if it is its author's highest.
    pub(crate) fn insert(&mut self, header: &Header) -> bool {
        let Some(latest) = self.0.get_mut(header.author() as usize) else {
            return false;
        };
        if header.round() <= latest.back().map_or(0, |&(round, _)| round) {
            return false;
        }
        if latest.len() == HEADERS_PER_AUTHOR {
            latest.pop_front();
        }
        latest.push_back((header.round(), header.parents()));
        true
    }

    /// The authors whose headers in the next round link to `slot`.
    pub(crate) fn children(&self, slot: Slot) -> ValidatorSet {
        let links = |&(round, parents): &(Round, ValidatorSet)| {
            round - 1 == slot.round && parents.contains(slot.creator)
        };
        let authors = (0..).zip(&self.0);
        authors
            .filter(|(_, latest)| latest.iter().any(links))
            .map(|(author, _)| author)
            .collect()
    }
}
