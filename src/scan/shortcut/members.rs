//! The values of an `IN` list, as sets that take about the same time to search at any size.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

/// So many members are compared one by one, as PostgreSQL does below nine.
const FEW: usize = 8;

/// Numbers, or the images of short strings.
pub type Words = Members<u64>;
pub type Strings = Members<Vec<u8>>;

pub enum Members<T> {
    Few(Vec<T>),
    Many(HashSet<T, BuildHasherDefault<Xxh3>>),
}

impl<T: Eq + std::hash::Hash> Members<T> {
    pub fn new(members: Vec<T>) -> Self {
        if members.len() <= FEW { Self::Few(members) } else { Self::Many(members.into_iter().collect()) }
    }
}

impl Words {
    #[inline(always)]
    pub fn contains(&self, word: u64) -> bool {
        match self {
            Self::Few(members) => members.iter().fold(false, |is_found, &member| is_found | (member == word)),
            Self::Many(members) => members.contains(&word),
        }
    }

    /// Clears the flag of each word that is not in the set, or else of each that is.
    #[inline(always)]
    pub fn narrow(&self, is_inside: bool, flags: &mut [bool], words: impl Iterator<Item = u64>) {
        let rows = flags.iter_mut().zip(words);
        match self {
            Self::Few(members) => match members[..] {
                [only] => rows.for_each(|(flag, word)| *flag &= (word == only) == is_inside),
                [one, other] => rows.for_each(|(flag, word)| *flag &= ((word == one) | (word == other)) == is_inside),
                _ => rows.for_each(|(flag, word)| *flag = *flag && self.contains(word) == is_inside),
            },
            Self::Many(members) => rows.for_each(|(flag, word)| *flag = *flag && members.contains(&word) == is_inside),
        }
    }
}

impl Strings {
    #[inline(always)]
    pub fn contains(&self, string: &[u8]) -> bool {
        match self {
            Self::Few(members) => members.iter().any(|member| member == string),
            Self::Many(members) => members.contains(string),
        }
    }
}

/// The standard library's hash would take longer than PostgreSQL's whole comparison.
#[derive(Default)]
pub struct Xxh3(u64);

impl Hasher for Xxh3 {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.0 ^= sketch::hash::xxh3(bytes);
    }

    /// A string's length, which its hash depends on anyway.
    #[inline(always)]
    fn write_usize(&mut self, _length: usize) {}

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0
    }
}
