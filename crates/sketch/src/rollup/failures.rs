//! The message of the error that each rollup's last automatic merge ended in, in memory that all processes share.
//!
//! Nothing here waits. A message may give way to another rollup's, and a reader may catch one half written.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// A place has its rollup in the first word, and its text in the others, padded with zeros.
const PLACE_WORDS: usize = 32;
const PLACES: usize = 16;
const FREE: u64 = 0;

/// How many words [`Failures`] takes.
pub const WORDS: usize = PLACES * PLACE_WORDS;
/// The length of the longest message.
pub const MOST_BYTES: usize = 8 * (PLACE_WORDS - 1);

#[derive(Clone, Copy)]
pub struct Failures<'m>(&'m [[AtomicU64; PLACE_WORDS]]);

fn key(database: u32, rollup: u32) -> u64 {
    u64::from(database) << 32 | u64::from(rollup)
}

impl<'m> Failures<'m> {
    /// Words that are all zero hold no message.
    pub fn new(words: &'m [AtomicU64; WORDS]) -> Self {
        Self(words.as_chunks().0)
    }

    fn place_of(self, key: u64) -> Option<&'m [AtomicU64; PLACE_WORDS]> {
        self.0.iter().find(|place| place[0].load(SeqCst) == key)
    }

    pub fn record(self, database: u32, rollup: u32, message: &[u8]) {
        let key = key(database, rollup);
        let claim = || self.0.iter().find(|place| place[0].compare_exchange(FREE, key, SeqCst, SeqCst).is_ok());
        let [owner, text @ ..] = self.place_of(key).or_else(claim).unwrap_or(&self.0[rollup as usize % PLACES]);
        let mut padded = [0; MOST_BYTES];
        padded[..message.len()].copy_from_slice(message);
        // The reader of one rollup must never get the text of another's.
        text.iter().for_each(|word| word.store(0, SeqCst));
        owner.store(key, SeqCst);
        for (word, &bytes) in text.iter().zip(padded.as_chunks().0) {
            word.store(u64::from_le_bytes(bytes), SeqCst);
        }
    }

    pub fn forget(self, database: u32, rollup: u32) {
        if let Some([owner, text @ ..]) = self.place_of(key(database, rollup)) {
            text.iter().for_each(|word| word.store(0, SeqCst));
            owner.store(FREE, SeqCst);
        }
    }

    pub fn message(self, database: u32, rollup: u32) -> Option<Vec<u8>> {
        let key = key(database, rollup);
        let [owner, text @ ..] = self.place_of(key)?;
        let bytes = text.iter().flat_map(|word| word.load(SeqCst).to_le_bytes());
        let message = bytes.take_while(|&byte| byte != 0).collect();
        (owner.load(SeqCst) == key).then_some(message)
    }
}
