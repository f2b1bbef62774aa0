//! How often the bounds miss, with enough trials to judge a confidence of 0.999. For the tests and for
//! `examples/accuracy.rs`.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use sketch::hll::{Contents, Header, Histogram};
use sketch::statistics::{Bounds, Confidence};

use crate::simulation::simulated;

/// Up to this many values for each register are drawn one by one.
const DRAWN_PER_REGISTER: u64 = 16;

/// For each of the ascending counts, and for each of the ascending levels of confidence: how many times as often as
/// that allows the interval missed the count.
pub fn misses<const N: usize>(header: Header, counts: &[u64], levels: [f64; N], trials: u32) -> Vec<[f64; N]> {
    let (shape, m) = (header.shape, header.shape.log2m.registers());
    let confidences = levels.map(|level| Confidence::new(level).unwrap());
    let mut random = Xoshiro256PlusPlus::seed_from_u64(3);
    let mut missed = vec![[0u32; N]; counts.len()];
    let mut registers = vec![0; m];
    for _ in 0..trials {
        let (mut by_rank, mut added) = ([0; 256], 0);
        by_rank[0] = m as u32;
        registers.fill(0);
        for (&count, missed) in counts.iter().zip(&mut missed) {
            if count <= DRAWN_PER_REGISTER * m as u64 {
                for _ in std::mem::replace(&mut added, count)..count {
                    let (index, rank) = header.place(random.next_u64());
                    let register = &mut registers[index as usize];
                    if rank > *register {
                        by_rank[usize::from(std::mem::replace(register, rank))] -= 1;
                        by_rank[usize::from(rank)] += 1;
                    }
                }
            } else if let Contents::Registers(drawn) = simulated(header, count, &mut random).as_ref().contents() {
                by_rank = drawn.counts();
            }
            let histogram = Histogram::new(shape, &by_rank).unwrap();
            // The intervals are nested, so the first that holds the count ends the search.
            let intervals = confidences.iter().map(|&confidence| Bounds::around(&histogram, shape, confidence));
            let missing = intervals.take_while(|bounds| !(bounds.lower..=bounds.upper).contains(&(count as i64)));
            missing.zip(missed).for_each(|(_, missed)| *missed += 1);
        }
    }
    let ratio = |missed: u32, level: f64| f64::from(missed) / f64::from(trials) / (1.0 - level);
    missed.iter().map(|missed| std::array::from_fn(|i| ratio(missed[i], levels[i]))).collect()
}
