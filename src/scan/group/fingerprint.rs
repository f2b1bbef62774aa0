//! Keys as numbers: a code for each key of a row, and one fingerprint for them all.

use sketch::hash;

use crate::pg::datum::{LONG_IMAGE, Values};

/// The code of a NULL among words. A word may have it too.
const NULL_WORD: u64 = 0x6e75_6c6c_6e75_6c6c;

/// The codes of one key in the rows of a batch. Two values with different codes differ.
#[derive(Default)]
pub struct Codes {
    pub each: Vec<u64>,
    /// Whether some code may also be that of another value. [`is_doubtful`] tells which.
    pub has_doubt: bool,
}

/// A word is its own code, and a short varlena has its image, which is odd. Any other value has an even hash.
#[inline(always)]
pub fn is_doubtful(code: u64, is_word: bool) -> bool {
    if is_word { code == NULL_WORD } else { code & 1 == 0 && code != 0 }
}

impl Codes {
    fn read(&mut self, key: Values<'_>) {
        let codes = &mut self.each;
        if key.layout().is_word() {
            codes.clear();
            codes.extend(key.words());
            codes
                .iter_mut()
                .zip(key.nulls())
                .for_each(|(code, &is_null)| *code = if is_null { NULL_WORD } else { *code });
            self.has_doubt = codes.contains(&NULL_WORD);
            return;
        }
        self.has_doubt = !key.layout().is_varlena() || key.short_images(codes);
        if self.has_doubt {
            if !key.layout().is_varlena() {
                codes.clear();
                codes.resize(key.len(), LONG_IMAGE);
            }
            for (code, value) in codes.iter_mut().zip(key.iter()).filter(|(code, _)| **code == LONG_IMAGE) {
                *code = value.map_or(0, |value| hash::xxh3(value.image()) << 2 | 2);
            }
        }
    }
}

#[derive(Default)]
pub struct Fingerprints {
    pub codes: Vec<Codes>,
    pub each: Vec<u64>,
}

impl Fingerprints {
    /// Takes those of the first `rows` rows.
    pub fn read(&mut self, keys: &[Values<'_>], rows: usize) {
        self.codes.resize_with(keys.len(), Codes::default);
        self.each.clear();
        self.each.resize(rows, 0);
        for (codes, key) in self.codes.iter_mut().zip(keys) {
            codes.read(key.slice(0..rows));
            self.each.iter_mut().zip(&codes.each).for_each(|(all, &code)| *all = mix(all.rotate_left(1) ^ code));
        }
    }
}

/// A bijection whose low bits depend on all of its input. So the fingerprint of one key tells its code.
#[inline]
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word ^ word >> 32
}
