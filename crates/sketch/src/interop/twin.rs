//! Text that was meant as an integer, on its way into a sketch that records no kind of key.
//!
//! A driver's untyped parameter arrives as text, so 2 and "2" look alike, and most families hash them apart. Text
//! of digits is also a fair key, so only the sketch can tell which was meant, and only where it shows beyond
//! doubt that it holds the integer.

use super::{ForeignValue, hash_value};
use crate::hll::{Contents, Family, HllRef, Registers};
use crate::host;
use crate::memory::Global;

/// The most often that a sketch of anything else may seem to hold an integer. Each value takes this chance anew,
/// and a busy database inserts trillions.
const DOUBT: f64 = 1e-18;
/// The longest run of integers that is tried. It tells up to about 25 values for each register.
const LONGEST_RUN: i32 = 1 << 11;

/// The integer that a text spells, as a driver would print it.
pub fn spelled_integer(text: &[u8]) -> Option<i64> {
    let integer = str::from_utf8(&text[..text.len().min(20)]).ok()?.parse().ok()?;
    (itoa::Buffer::new().format(integer).as_bytes() == text).then_some(integer)
}

/// The first of these integers that the sketch of a foreign family holds, and whose text it would count again.
pub fn integer_twin(sketch: HllRef<'_>, integers: &[i64]) -> Option<i64> {
    let header = sketch.header();
    let family = header.family;
    if integers.is_empty() || !family.is_foreign() || family == Family::Redis {
        return None;
    }
    let hash = |value: ForeignValue<'_>| hash_value(family, value).expect("only empty text is skipped");
    let as_integer = |integer| hash(ForeignValue::Integer(integer));
    let as_text = |integer: i64| hash(ForeignValue::Text(itoa::Buffer::new().format(integer).as_bytes()));
    // The first integer that is covered within a run of so many, and whose text is not.
    let first = |run: i32, covers: &dyn Fn(u64) -> bool| {
        let is_twin = |integer: i64| {
            let reach = |direction: i64| {
                let beside = (1..run).map(|step| integer.wrapping_add(direction * i64::from(step)));
                beside.take_while(|&other| covers(as_integer(other))).count() as i32
            };
            covers(as_integer(integer)) && !covers(as_text(integer)) && reach(-1) + 1 + reach(1) >= run
        };
        let mut each = integers.iter().enumerate().inspect(|&(step, _)| host::poll(step));
        each.find_map(|(_, &integer)| is_twin(integer).then_some(integer))
    };
    match sketch.contents() {
        Contents::Undefined | Contents::Empty => None,
        Contents::Hashes(hashes) => {
            let (short, sorted) = (hashes.shortening(), hashes.sorted());
            // A short hash of rank 1, the likeliest, is matched half as often again as the mean.
            let run = short.map_or(Some(1), |short| telling_run(1.5 * sorted.len() as f64 / short.odds() as f64))?;
            first(run, &|hash| sorted.binary_search(&(short.map_or(hash, |short| short.shorten(hash)) as i64)).is_ok())
        }
        Contents::Registers(stored) => {
            let run = telling_run(chance_of_cover(&stored.counts(), header.shape.regwidth.max_rank()))?;
            let mut registers = Registers::with_capacity(header.shape.log2m, stored.filled_at_most(), Global);
            registers.raise_all(stored);
            first(run, &|hash| {
                let (index, rank) = header.place(hash);
                registers.get(index) >= rank
            })
        }
    }
}

/// How often registers cover the hash of a value that they do not hold.
fn chance_of_cover(counts: &[u32], max_rank: u8) -> f64 {
    let ranks = || counts.iter().map(|&count| f64::from(count)).zip(0..);
    let uncovered: f64 = ranks().take(max_rank.into()).map(|(count, rank)| count * 0.5f64.powi(rank)).sum();
    1.0 - uncovered / ranks().map(|(count, _)| count).sum::<f64>()
}

/// How many consecutive integers a sketch must cover to leave no doubt, if that is not too many to try.
///
/// A sketch *covers* a hash that would not change it. It covers each value that it holds, and any other with
/// a chance c, so a given integer lies in a covered run of n with a chance of at most n·c^n.
fn telling_run(chance: f64) -> Option<i32> {
    let mut of_run = 1.0;
    (1..=LONGEST_RUN).find(|&run| {
        of_run *= chance;
        f64::from(run) * of_run <= DOUBT
    })
}
