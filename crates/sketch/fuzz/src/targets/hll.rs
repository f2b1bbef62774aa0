//! Stored HyperLogLog sketches, and the partial states of their aggregates.

use sketch::hll::{Accumulator, Contents, Expthresh, Header, HllRef, Log2m, Rule, Sketch, Sparsity, Window};
use sketch::key::KeyKind;
use sketch::memory::Global;
use sketch::statistics::{self, Bounds, Confidence, Overlap};

use super::values;

pub fn stored(bytes: &[u8]) -> bool {
    let sketches: Vec<_> = values(bytes).filter_map(|bytes| HllRef::parse(bytes).ok()).collect();
    sketches.iter().copied().for_each(exercise);
    let folds_exactly = sketches.iter().copied().all(folds_exactly);
    let rules = [Rule::Union].into_iter().chain(folds_exactly.then_some(Rule::Merge));
    for rule in rules {
        if let [left, right, ..] = sketches[..] {
            let combined = |a, b| rule.combine(a, b).ok().map(|both| canonical(both.as_ref()));
            assert_eq!(combined(left, right), combined(right, left), "{rule:?} depends on the order");
        }
        slide(&sketches, rule);
    }
    if let [left, right, ..] = sketches[..] {
        compare(left, right);
        let sets: Vec<_> = sketches.iter().copied().map(Some).collect();
        statistics::intersection(&sets).into_iter().flatten().for_each(assert_is_count);
    }
    !sketches.is_empty()
}

pub fn partial_state(bytes: &[u8]) -> bool {
    let states: Vec<_> = values(bytes).filter_map(|bytes| Accumulator::deserialize(bytes, Global).ok()).collect();
    for state in &states {
        let sent: Vec<u8> = state.serialize().expect("a state that was read can be sent");
        let received = Accumulator::deserialize(&sent, Global).expect("what was sent can be read");
        assert_eq!((received.values(), canonical(received.sketch())), (state.values(), canonical(state.sketch())));
    }
    let Some(first) = states.first() else { return false };
    for rule in [Rule::Union, Rule::Merge, Rule::Identical] {
        let mut all = Accumulator::new(first.header(), Global);
        if states.iter().try_for_each(|state| all.combine(state, rule)).is_ok() {
            exercise(all.sketch());
        }
    }
    true
}

/// Does all that can be done with one sketch.
pub fn exercise(sketch: HllRef<'_>) {
    let bytes = canonical(sketch);
    let rewritten = HllRef::parse(&bytes).expect("what was written can be read");
    assert_eq!(canonical(rewritten), bytes);
    assert_eq!(rewritten.estimate(), sketch.estimate());
    assert_eq!(rewritten.print(), sketch.print());
    [sketch.estimate(), sketch.classic_estimate()].into_iter().flatten().flatten().for_each(assert_is_count);
    if let Ok(Some(bounds)) = Bounds::of(sketch, Confidence::new(0.95).expect("it is a probability")) {
        assert!(0 <= bounds.lower && bounds.lower <= bounds.estimate && bounds.estimate <= bounds.upper, "{bounds:?}");
    }

    compact(sketch, bytes.len());

    let log2m = i32::from(sketch.header().shape.log2m.get());
    if let (true, Ok(lower), Ok(lowest)) = (folds_exactly(sketch), Log2m::new(log2m - 1), Log2m::new(log2m / 2)) {
        let fold = |sketch: HllRef<'_>, log2m| sketch.fold(log2m).expect("the precision is lower");
        let (at_once, in_steps) = (fold(sketch, lowest), fold(fold(sketch, lower).as_ref(), lowest));
        assert_eq!(canonical(at_once.as_ref()), canonical(in_steps.as_ref()), "folding in two steps differs");
    }

    // Without sparseon, three bytes may rightly be written as a gigabyte.
    if log2m <= 14 {
        let headers = [sketch.header_for_hashes(), sketch.header_for_values(KeyKind::Integer)];
        let header = headers.into_iter().flatten().next().unwrap_or(sketch.header());
        for sparsity in [Sparsity::Auto, Sparsity::AtMost(3)] {
            let grown: Vec<u8> = sketch.encode_with(header, &[0x0123_4567_89ab_cdef], sparsity).expect("it is small");
            HllRef::parse(&grown).expect("a sketch that took a hash can be read");
        }
    }
}

/// The compact form is no longer than the plain one, and has its registers.
fn compact(sketch: HllRef<'_>, len: usize) {
    let Ok(compact) = sketch.compact() else { return assert_eq!(sketch.header().version(), 1) };
    let bytes = canonical(compact.as_ref());
    assert!(bytes.len() <= len, "compacting added bytes");
    let registers = |sketch: HllRef<'_>| {
        let mut header = Header { compact: false, ..sketch.header() };
        header.shape.expthresh = Expthresh::NEVER;
        canonical(Sketch::convert(sketch, header, Global).as_ref())
    };
    assert_eq!(registers(HllRef::parse(&bytes).expect("it was read")), registers(sketch), "compacting lost registers");
}

fn assert_is_count(estimate: f64) {
    assert!(estimate.is_finite() && estimate >= 0.0, "an estimate is {estimate}");
}

/// By the storage format, a hash below 2^log2m sets no register, though it would at a lower precision. So with
/// such a hash, it matters whether a sketch is folded before or after it gives up its hashes.
fn folds_exactly(sketch: HllRef<'_>) -> bool {
    let Contents::Hashes(hashes) = sketch.contents() else { return true };
    hashes.sorted().iter().all(|hash| hash >> Log2m::MAX.get() != 0)
}

fn compare(left: HllRef<'_>, right: HllRef<'_>) {
    if let Ok(Some(overlap)) = Overlap::of(Some(left), Some(right)) {
        [overlap.only_left, overlap.only_right, overlap.both].into_iter().for_each(assert_is_count);
        assert!(overlap.jaccard().is_none_or(|index| (0.0..=1.0).contains(&index)), "{overlap:?}");
    }
}

/// A frame of two rows slides over the sketches, and reads as the plain aggregate of its rows.
fn slide(sketches: &[HllRef<'_>], rule: Rule) {
    let mut window = Window::new(Global);
    for (row, &sketch) in sketches.iter().enumerate() {
        window.push(sketch);
        if row >= 2 {
            window.pop();
        }
        let frame = &sketches[row.saturating_sub(1)..=row];
        let mut plain = Accumulator::new(frame[0].header(), Global);
        let plain = frame.iter().try_for_each(|&sketch| plain.absorb(sketch, rule)).map(|()| canonical(plain.sketch()));
        let sliding = window.read(rule, |union| Ok(canonical(union)));
        assert_eq!(sliding.is_ok(), plain.is_ok());
        assert!(sliding.ok().flatten() == plain.ok(), "the window differs under {rule:?}");
    }
}

/// The same bytes for the same content, and no more of them than the content needs.
pub fn canonical(sketch: HllRef<'_>) -> Vec<u8> {
    let bytes: Vec<u8> = sketch.encode(Sparsity::Smallest).expect("a small sketch can be written");
    HllRef::parse(&bytes).expect("what was written can be read");
    bytes
}
