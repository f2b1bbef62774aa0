//! Stored theta sketches, the partial states of their aggregates, and DataSketches' compact form.

use sketch::interop::theta::{export, import};
use sketch::memory::Global;
use sketch::statistics::Confidence;
use sketch::theta::{Intersection, Log2k, Result, Sketch, ThetaRef, Weight};

use super::values;

pub fn stored(bytes: &[u8]) -> bool {
    // Opening checks only the header, so each operation must bear any body.
    let opened: Vec<_> = values(bytes).filter_map(|bytes| ThetaRef::open(bytes).ok()).collect();
    opened.iter().copied().for_each(exercise);
    for pair in opened.windows(2) {
        let (left, right) = (pair[0], pair[1]);
        let parts = [left.intersect(right), left.except(right)].map(|part| checked(part).map(|it| retained(&it)));
        if let [Some(shared), Some(own)] = parts {
            assert!(shared + own <= left.layout().retained);
        }
        // A body that was cut short by its own θ is no longer what its header says.
        let [Some(left), Some(right)] = [left, right].map(|it| checked(it.filter(0..=i64::MAX))) else {
            unreachable!()
        };
        let (left, right) = (open(&left), open(&right));
        let mut union = Sketch::new(left.header(), Global);
        let aggregated = union.absorb(left).and_then(|()| union.absorb(right)).and_then(|()| union.encode());
        assert_eq!(checked(aggregated), checked(left.union(right)));
        let mut shared = Intersection::new(left.header(), Global);
        checked(shared.absorb(left).and_then(|()| shared.absorb(right)).and_then(|()| shared.encode()));
    }
    let valid = values(bytes).filter(|bytes| ThetaRef::parse(bytes).is_ok());
    valid.inspect(|&bytes| assert_eq!(checked(open(bytes).filter(0..=i64::MAX)).as_deref(), Some(bytes))).count() > 0
}

pub fn partial_state(bytes: &[u8]) -> bool {
    let unions = values(bytes).filter_map(|bytes| Sketch::deserialize(bytes, Global).ok());
    let mut union = unions.reduce(|mut all, other| {
        _ = all.combine(&other);
        all
    });
    if let Some(union) = &mut union {
        union.add(0, Weight::ONE);
        let received = Sketch::deserialize(&union.serialize::<Vec<u8>>(), Global).expect("what was sent can be read");
        assert_eq!(checked(received.encode()), checked(union.encode()));
    }
    let intersections = values(bytes).filter_map(|bytes| Intersection::deserialize(bytes, Global).ok());
    let shared = intersections.reduce(|mut all, other| {
        _ = all.combine(&other);
        all
    });
    if let Some(shared) = &shared {
        let received = Intersection::deserialize(&shared.serialize::<Vec<u8>>(), Global).expect("it can be read");
        assert_eq!(checked(received.encode()), checked(shared.encode()));
    }
    union.is_some() || shared.is_some()
}

pub fn foreign(bytes: &[u8]) -> bool {
    let Some(stored) = checked(import(bytes, Log2k::DEFAULT)) else { return false };
    exercise(open(&stored));
    let exported: Vec<u8> = export(open(&stored)).expect("what was imported can be exported");
    assert_eq!(import(&exported, Log2k::DEFAULT), Ok(stored));
    true
}

fn exercise(sketch: ThetaRef<'_>) {
    let confidence = Confidence::new(0.95).expect("it is valid");
    let rows = ThetaRef::histogram(Some(sketch), 2, confidence).expect("it is valid").map(|(_, bounds)| bounds);
    for bounds in rows.chain([sketch.layout().bounds(confidence)]) {
        assert!([0, bounds.lower, bounds.estimate, bounds.upper].is_sorted(), "{bounds:?}");
    }
    if let Ok(exported) = export::<Vec<u8>>(sketch) {
        import::<Vec<u8>>(&exported, Log2k::DEFAULT).expect("what was exported can be imported");
    }
}

/// A result can be read, and an error can be shown.
fn checked(result: Result<Vec<u8>>) -> Option<Vec<u8>> {
    result.inspect(|bytes| _ = open(bytes)).inspect_err(|error| assert!(!error.to_string().is_empty())).ok()
}

fn open(bytes: &[u8]) -> ThetaRef<'_> {
    ThetaRef::parse(bytes).expect("what was written can be read")
}

fn retained(bytes: &[u8]) -> usize {
    open(bytes).layout().retained
}
