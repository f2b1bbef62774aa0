//! Times one operation of the core from stored bytes to stored bytes, for `make bench`.
//!
//! The argument is `union`, of all sketches, or `intersect` or `except`, of each with the next. The input has one of
//! DataSketches' sketches on each line, in hex. It prints the best time in seconds, and the last result as an export.

use std::hint::black_box;
use std::time::{Duration, Instant};

use sketch::interop::theta::{export, import};
use sketch::memory::Global;
use sketch::theta::{Log2k, Result, Sketch, ThetaRef};

fn apply(operation: &str, stored: &[Vec<u8>]) -> Result<Vec<u8>> {
    if operation == "union" {
        let mut union = Sketch::new(ThetaRef::open(&stored[0])?.header(), Global);
        stored.iter().try_for_each(|bytes| union.absorb(ThetaRef::open(bytes)?))?;
        return union.encode();
    }
    stored.windows(2).try_fold(Vec::new(), |_, pair| {
        let (left, right) = (ThetaRef::open(&pair[0])?, ThetaRef::open(&pair[1])?);
        black_box(if operation == "intersect" { left.intersect(right) } else { left.except(right) })
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let operation = std::env::args().nth(1).ok_or("usage: theta_speed union|intersect|except")?;
    let mut stored = Vec::new();
    for line in std::io::stdin().lines() {
        stored.push(import(&hex::decode(line?)?, Log2k::DEFAULT)?);
    }
    let (began, mut best, mut result) = (Instant::now(), Duration::MAX, Vec::new());
    while began.elapsed() < Duration::from_secs(1) {
        let start = Instant::now();
        result = apply(&operation, black_box(&stored))?;
        best = best.min(start.elapsed());
    }
    println!("{} {}", best.as_secs_f64(), hex::encode(export::<Vec<u8>>(ThetaRef::parse(&result)?)?));
    Ok(())
}
