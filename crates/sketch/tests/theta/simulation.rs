//! Seeded trials of theta sketches, for the tests and for `examples/set_accuracy.rs`.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use sketch::hash::xxh3;
use sketch::key::KeyKind;
use sketch::memory::Global;
use sketch::statistics::Confidence;
use sketch::theta::{Family, Header, Log2k, Sketch, ThetaRef, Weight};

#[path = "../statistics/score.rs"]
pub mod score;
use score::Score;

const SETS: usize = 8;

pub fn header(log2k: u8) -> Header {
    Header::exact(Family::Xxh3, KeyKind::Integer, Log2k::new(log2k.into()).unwrap())
}

/// A number of values, and the tally that each of them has in each set. 0 is for a set that lacks them.
pub type Class = (u64, [u8; SETS]);

pub enum Expression {
    Set(usize),
    Union(Box<[Self; 2]>),
    Intersect(Box<[Self; 2]>),
    Except(Box<[Self; 2]>),
    Filter(Box<Self>, i64, i64),
}

impl Expression {
    fn random(leaves: usize, random: &mut Xoshiro256PlusPlus) -> Self {
        let inner = if leaves == 1 {
            Self::Set(random.random_range(0..SETS))
        } else {
            let left = random.random_range(1..leaves);
            let pair = Box::new([left, leaves - left].map(|leaves| Self::random(leaves, random)));
            [Self::Union, Self::Union, Self::Intersect, Self::Except][random.random_range(0..4)](pair)
        };
        let lowest = random.random_range(1..4);
        if random.random_bool(0.2) {
            Self::Filter(inner.into(), lowest, lowest + random.random_range(0..5))
        } else {
            inner
        }
    }

    /// The true tally of a value in the result.
    fn tally(&self, tallies: [u8; SETS]) -> Option<i64> {
        let both = |pair: &[Self; 2]| (pair[0].tally(tallies), pair[1].tally(tallies));
        match self {
            Self::Set(set) => Some(tallies[*set].into()).filter(|&tally| tally > 0),
            Self::Union(pair) => [both(pair).0, both(pair).1].into_iter().flatten().reduce(|a, b| a + b),
            Self::Intersect(pair) => both(pair).0.filter(|_| both(pair).1.is_some()),
            Self::Except(pair) => both(pair).0.filter(|_| both(pair).1.is_none()),
            Self::Filter(inner, lowest, highest) => inner.tally(tallies).filter(|it| (lowest..=highest).contains(&it)),
        }
    }

    fn sketch(&self, sets: &[Vec<u8>]) -> Vec<u8> {
        let (Self::Union(pair) | Self::Intersect(pair) | Self::Except(pair)) = self else {
            return match self {
                Self::Filter(inner, low, high) => open(&inner.sketch(sets)).filter(*low..=*high).unwrap(),
                Self::Set(set) => sets[*set].clone(),
                _ => unreachable!(),
            };
        };
        let (left, right) = (pair[0].sketch(sets), pair[1].sketch(sets));
        match self {
            Self::Union(_) => open(&left).union(open(&right)).unwrap(),
            Self::Intersect(_) => open(&left).intersect(open(&right)).unwrap(),
            _ => open(&left).except(open(&right)).unwrap(),
        }
    }
}

fn open(bytes: &[u8]) -> ThetaRef<'_> {
    ThetaRef::open(bytes).unwrap()
}

/// What the trials of one expression showed.
pub struct Outcome {
    pub score: Score,
    /// The mean of n(1 − p)/p.
    pub variance: f64,
    /// The share of the trials in which no hash was kept.
    pub none_kept: f64,
}

/// Each trial hashes other consecutive integers, as the extension hashes them.
fn run(log2k: u8, classes: &[Class], expressions: &[Expression], trials: u32) -> Vec<Outcome> {
    let confidence = Confidence::new(0.95).unwrap();
    let truth = |it: &Expression| classes.iter().filter(|class| it.tally(class.1).is_some()).map(|class| class.0).sum();
    let mut outcomes: Vec<_> =
        expressions.iter().map(|it| Outcome { score: Score::new(truth(it)), variance: 0.0, none_kept: 0.0 }).collect();
    let mut values = 0u64..;
    for _ in 0..trials {
        let mut sets: [_; SETS] = std::array::from_fn(|_| Sketch::new(header(log2k), Global));
        for &(size, tallies) in classes {
            let hashes: Vec<_> = values.by_ref().take(size as usize).map(|value| xxh3(&value.to_le_bytes())).collect();
            for (set, tally) in sets.iter_mut().zip(tallies).filter(|&(_, tally)| tally > 0) {
                hashes.iter().for_each(|&hash| set.add(hash, Weight::new(tally.into()).unwrap()));
            }
        }
        let sets = sets.map(|set| set.encode().unwrap());
        for (expression, outcome) in expressions.iter().zip(&mut outcomes) {
            let layout = open(&expression.sketch(&sets)).layout();
            outcome.score.record(layout.bounds(confidence));
            outcome.variance += outcome.score.truth as f64 * (1.0 / layout.header.share() - 1.0) / f64::from(trials);
            outcome.none_kept += f64::from(layout.retained == 0) / f64::from(trials);
        }
    }
    outcomes
}

/// Random expressions of one to eight operands, over eight sets that hold from a tenth to four fifths of the values.
pub fn random_expressions(log2k: u8, values: u64, expressions: usize, trials: u32) -> Vec<Outcome> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(4);
    let mut tally = |set: usize| u8::from(random.random_bool(0.1 * (set + 1) as f64)) * random.random_range(1..5);
    let classes: Vec<Class> = (0..200).map(|_| (values / 200, std::array::from_fn(&mut tally))).collect();
    let expressions: Vec<_> = (0..expressions).map(|i| Expression::random(1 + i % SETS, &mut random)).collect();
    run(log2k, &classes, &expressions, trials)
}

/// The intersection and the difference of a pair, given the sizes only in the left, only in the right, and in both.
pub fn pair(log2k: u8, [left, right, both]: [u64; 3], trials: u32) -> Vec<Outcome> {
    let class = |size, a, b| (size, [a, b, 0, 0, 0, 0, 0, 0]);
    let operations = [Expression::Intersect, Expression::Except];
    let expressions = operations.map(|operation| operation(Box::new([Expression::Set(0), Expression::Set(1)])));
    run(log2k, &[class(left, 1, 0), class(right, 0, 1), class(both, 1, 1)], &expressions, trials)
}
