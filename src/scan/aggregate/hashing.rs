//! How the values that are fed to a sketch become hashes.

use sketch::hash;

use super::aggregator::Feed;
use crate::error::Result;
use crate::pg::datum::{RawForm, Scratch};
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{Value, catalog};
use crate::value::Hasher;

/// The hashes of an aggregate's first input, for one batch at a time.
pub struct Hashed {
    hashing: Hashing,
    scratch: Scratch,
    pub hashes: Vec<u64>,
    pub labels: Vec<u32>,
}

impl Hashed {
    pub fn new(hashing: Hashing) -> Self {
        Self { hashing, scratch: Scratch::default(), hashes: Vec::new(), labels: Vec::new() }
    }

    /// Fills `hashes`. Gives whether each row has one. If not, `labels` has the label of each hash's row.
    pub fn fill(&mut self, feed: &Feed<'_>, label: impl Fn(usize) -> usize) -> Result<bool> {
        let values = feed.inputs[0];
        self.hashes.clear();
        self.labels.clear();
        if values.without_nulls().is_some_and(|values| self.hashing.hash_plainly(values, &mut self.hashes)) {
            return Ok(true);
        }
        let present = || values.iter().enumerate().filter_map(|(row, value)| Some((label(row) as u32, value?)));
        let values = present().map(|(label, value)| {
            self.labels.push(label);
            value
        });
        if !self.hashing.hash_plainly(values, &mut self.hashes) {
            for (label, value) in present() {
                if let Some(hash) = self.hashing.hash(value, &mut self.scratch)? {
                    self.hashes.push(hash);
                    self.labels.push(label);
                }
            }
        }
        Ok(self.hashes.len() == feed.rows)
    }

    /// Frees all that a batch took.
    pub fn clear(&mut self) {
        (self.scratch, self.hashes, self.labels) = Default::default();
    }
}

pub enum Hashing {
    Value(Hasher),
    /// They are hashes already.
    Hashed,
    /// An integer's `len` low bytes, after its sign has filled `unused_bits`.
    Murmur3Integer {
        unused_bits: u32,
        len: usize,
        seed: u32,
    },
    Murmur3 {
        form: RawForm,
        seed: u32,
    },
}

impl Hashing {
    /// What an `hll_hash_` call does, and the value that it does it to. `None` for any other expression, and for a
    /// call that may warn or fail.
    pub fn of_call(call: Expr<'_>) -> Option<(Self, Expr<'_>)> {
        let Syntax::Call(function, arguments) = call.syntax() else { return None };
        let &[mut value, seed] = arguments.as_slice() else { return None };
        let seed =
            u32::try_from(seed.integer()?).ok().filter(|&seed| !hash::murmur3_degenerates(seed as usize, seed))?;
        let unused_bits = |expr: Expr<'_>| expr.value_type().base().unused_bits();
        let hashing = match catalog::library_symbol(function)?.as_str() {
            "hll_hash_2byte" | "hll_hash_4byte" | "hll_hash_8byte" | "hll_hash_any" if unused_bits(value).is_some() => {
                let len = 8 - unused_bits(value)? as usize / 8;
                // `hll_hash_bigint` of a narrower column has a cast in between.
                if let Some((cast, arguments)) = value.built_in_call()
                    && let ("int4" | "int8", &[narrower]) = (cast.as_str(), arguments.as_slice())
                    && unused_bits(narrower) > unused_bits(value)
                {
                    value = narrower;
                }
                Self::Murmur3Integer { unused_bits: unused_bits(value)?, len, seed }
            }
            "hll_hash_1byte" | "hll_hash_varlena" | "hll_hash_uuid" | "hll_hash_any" => {
                Self::Murmur3 { form: RawForm::without_fail(value.value_type())?, seed }
            }
            _ => return None,
        };
        Some((hashing, value))
    }

    /// Appends the hash of each value, if no value is skipped and hashing leaves nothing behind.
    #[inline]
    fn hash_plainly<'a>(&self, values: impl Iterator<Item = Value<'a>>, hashes: &mut Vec<u64>) -> bool {
        // Each arm's loop is compiled for what that arm knows.
        match *self {
            Self::Value(ref hasher) => return hasher.hash_plainly(values, hashes),
            Self::Hashed => hashes.extend(values.map(Value::word)),
            Self::Murmur3Integer { unused_bits, len: 8, seed } => {
                hashes.extend(values.map(|value| integer_hash(value, unused_bits, 8, seed)))
            }
            Self::Murmur3Integer { unused_bits, len: 4, seed } => {
                hashes.extend(values.map(|value| integer_hash(value, unused_bits, 4, seed)))
            }
            Self::Murmur3 { form: RawForm::Varlena, seed } => {
                hashes.extend(values.map(|value| value.with_bytes(|bytes| hash::murmur3(bytes, seed))))
            }
            _ => return false,
        }
        true
    }

    /// The hash, or `None` for a value that is skipped.
    #[inline]
    fn hash(&mut self, value: Value<'_>, scratch: &mut Scratch) -> Result<Option<u64>> {
        check_interrupts();
        scratch.read(self, value, |hashing, value| {
            Ok(Some(match *hashing {
                Self::Value(ref mut hasher) => return hasher.hash(value),
                Self::Hashed => value.word(),
                Self::Murmur3Integer { unused_bits, len, seed } => integer_hash(value, unused_bits, len, seed),
                Self::Murmur3 { ref form, seed } => form.with_bytes(value, |bytes| hash::murmur3(bytes, seed)),
            }))
        })
    }
}

#[inline(always)]
fn integer_hash(value: Value<'_>, unused_bits: u32, len: usize, seed: u32) -> u64 {
    hash::murmur3(&value.signed(unused_bits).to_le_bytes()[..len], seed)
}
