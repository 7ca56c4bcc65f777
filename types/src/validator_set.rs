//! Sets of validators, as bitsets.

use std::fmt;
use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};
use mrv_config::{MAX_VALIDATORS, Stake, Stakes, ValidatorIndex};

const WORDS: usize = MAX_VALIDATORS.div_ceil(64);

/// A set of validator indexes. An index that no committee can have is never a member.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct ValidatorSet([u64; WORDS]);

impl ValidatorSet {
    /// Every validator of a committee of `size`.
    pub fn all(size: usize) -> Self {
        Self(std::array::from_fn(|word| {
            match size.saturating_sub(word * 64) {
                64.. => u64::MAX,
                bits => (1 << bits) - 1,
            }
        }))
    }

    pub fn only(validator: ValidatorIndex) -> Self {
        let mut set = Self::default();
        set.insert(validator);
        set
    }

    /// Returns whether the validator is new to the set.
    pub fn insert(&mut self, validator: ValidatorIndex) -> bool {
        let is_new = !self.contains(validator);
        match self.0.get_mut(validator as usize / 64) {
            Some(word) => *word |= 1 << (validator % 64),
            None => return false,
        }
        is_new
    }

    pub fn remove(&mut self, validator: ValidatorIndex) {
        if let Some(word) = self.0.get_mut(validator as usize / 64) {
            *word &= !(1 << (validator % 64));
        }
    }

    pub fn contains(&self, validator: ValidatorIndex) -> bool {
        let word = self.0.get(validator as usize / 64);
        word.is_some_and(|word| word >> (validator % 64) & 1 == 1)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    /// The members in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = ValidatorIndex> + use<> {
        let mut words = self.0;
        let mut position = 0;
        std::iter::from_fn(move || {
            while *words.get(position)? == 0 {
                position += 1;
            }
            let bit = words[position].trailing_zeros();
            words[position] &= words[position] - 1;
            Some(position as u32 * 64 + bit)
        })
    }

    /// The members after `previous`, wrapping round to end with it: a fair rotation.
    pub fn rotation(
        &self,
        previous: ValidatorIndex,
    ) -> impl Iterator<Item = ValidatorIndex> + use<> {
        let up_to_previous = Self::all(previous as usize + 1);
        (*self - up_to_previous)
            .iter()
            .chain((*self & up_to_previous).iter())
    }

    pub fn stake(&self, stakes: &Stakes) -> Stake {
        self.iter().map(|validator| stakes.of(validator)).sum()
    }

    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| {
            operation(self.0[word], other.0[word])
        }))
    }
}

impl BitOr for ValidatorSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours | theirs)
    }
}

impl BitOrAssign for ValidatorSet {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl BitAnd for ValidatorSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours & theirs)
    }
}

impl Sub for ValidatorSet {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |ours, theirs| ours & !theirs)
    }
}

impl FromIterator<ValidatorIndex> for ValidatorSet {
    fn from_iter<I: IntoIterator<Item = ValidatorIndex>>(validators: I) -> Self {
        let mut set = Self::default();
        for validator in validators {
            set.insert(validator);
        }
        set
    }
}

impl fmt::Debug for ValidatorSet {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.iter()).finish()
    }
}

/// Encoded without its trailing zero words, so the format does not depend on `MAX_VALIDATORS`.
impl Encode for ValidatorSet {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let used = self
            .0
            .iter()
            .rposition(|&word| word != 0)
            .map_or(0, |last| last + 1);
        self.0[..used].encode(encoder)
    }
}

impl<Context> Decode<Context> for ValidatorSet {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let used = usize::decode(decoder)?;
        let mut set = Self::default();
        let too_large = DecodeError::Other("a validator set is larger than any committee");
        for word in set.0.get_mut(..used).ok_or(too_large)? {
            *word = u64::decode(decoder)?;
        }
        Ok(set)
    }
}

bincode::impl_borrow_decode!(ValidatorSet);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_members_across_words_and_ignores_impossible_ones() {
        let set: ValidatorSet = [511, 0, 64, 63, 512, u32::MAX].into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 63, 64, 511]);
        assert_eq!(set.rotation(63).collect::<Vec<_>>(), [64, 511, 0, 63]);
        assert_eq!((set & ValidatorSet::all(64)).len(), 2);
        assert_eq!(ValidatorSet::all(65).len(), 65);
    }
}
