//! Seeded trials of the intervals for a pair of HyperLogLog sketches, for the tests and for `examples/set_accuracy.rs`.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use sketch::hll::{Expthresh, Header, Rule, Sketch};
use sketch::memory::Global;
use sketch::statistics::{Confidence, Part};

use crate::score::Score;
use crate::simulation::{header, simulated};

/// The header of `hll_add_agg(value, log2m)`, whose small sketches keep their hashes.
pub fn exact_while_small(log2m: u8) -> Header {
    let mut header = header(log2m, 5);
    header.shape.expthresh = Expthresh::AUTO;
    header
}

/// The intersection and the difference, given the sizes only in the left, only in the right, and in both.
pub fn scores(header: Header, sizes: [u64; 3], level: f64, trials: u32) -> [Score; 2] {
    let (confidence, mut random) = (Confidence::new(level).unwrap(), Xoshiro256PlusPlus::seed_from_u64(5));
    let mut scores = [sizes[2], sizes[0]].map(Score::new);
    for _ in 0..trials {
        let [only_left, only_right, both] = sizes.map(|size| {
            if size > 8 << header.shape.log2m.get() {
                return simulated(header, size, &mut random);
            }
            let mut sketch = Sketch::new(header, Global);
            (0..size).for_each(|_| sketch.add(random.next_u64()));
            sketch
        });
        let [left, right] =
            [only_left, only_right].map(|only| Rule::Union.combine(only.as_ref(), both.as_ref()).unwrap());
        for (part, score) in [Part::Both, Part::OnlyLeft].into_iter().zip(&mut scores) {
            score.record(part.bounds(Some(left.as_ref()), Some(right.as_ref()), confidence).unwrap().unwrap());
        }
    }
    scores
}
