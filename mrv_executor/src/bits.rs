//! Fixed-size sets of small indexes. Up to 128 members need no allocation.
//!
//! Operations on two sets expect both to have the same capacity.

use smallvec::{SmallVec, smallvec};

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Bits(SmallVec<[u64; 2]>);

impl Clone for Bits {
    // SmallVec's own clone goes word by word through an iterator.
    fn clone(&self) -> Self {
        Self(SmallVec::from_slice(&self.0))
    }
}

impl Bits {
    pub fn empty(capacity: usize) -> Self {
        Self(smallvec![0; capacity.div_ceil(64)])
    }

    pub fn of(capacity: usize, indexes: impl IntoIterator<Item = usize>) -> Self {
        let mut set = Self::empty(capacity);
        let words = &mut set.0[..];
        indexes
            .into_iter()
            .for_each(|index| words[index / 64] |= 1 << (index % 64));
        set
    }

    pub fn words(&self) -> &[u64] {
        &self.0
    }

    pub fn words_mut(&mut self) -> &mut [u64] {
        &mut self.0
    }

    pub fn insert(&mut self, index: usize) {
        self.0[index / 64] |= 1 << (index % 64);
    }

    pub fn contains(&self, index: usize) -> bool {
        self.0[index / 64] >> (index % 64) & 1 == 1
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn add(&mut self, other: &Self) {
        self.0
            .iter_mut()
            .zip(other.words())
            .for_each(|(ours, theirs)| *ours |= theirs);
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        rest.0
            .iter_mut()
            .zip(other.words())
            .for_each(|(ours, theirs)| *ours &= !theirs);
        rest
    }

    /// The words of the difference, without building it.
    pub fn minus<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = u64> + 'a {
        self.0
            .iter()
            .zip(other.words())
            .map(|(ours, theirs)| ours & !theirs)
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.minus(other).all(|word| word == 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.0
            .iter()
            .enumerate()
            .flat_map(|(position, &word)| ones(position, word))
    }
}

/// The indexes in `word`, which is word number `position` of its set.
pub(crate) fn ones(position: usize, mut word: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        (word != 0).then(|| {
            let bit = word.trailing_zeros() as usize;
            word &= word - 1;
            position * 64 + bit
        })
    })
}
