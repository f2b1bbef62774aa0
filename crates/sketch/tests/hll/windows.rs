//! A sliding window equals the aggregate of its frame.

use std::collections::VecDeque;

use proptest::prelude::*;
use sketch::hash::xxh3;
use sketch::hll::{Accumulator, Error, Family, HllRef, Rule, Sketch, Sparsity, Window, WindowCount};
use sketch::memory::Global;

use crate::model::stored;
use crate::{any_hashes, any_header, any_shape, header, seeded, shape};

fn read(window: &mut Window, rule: Rule) -> Option<Option<Vec<u8>>> {
    window.read(rule, |sketch| sketch.encode(Sparsity::Auto)).ok()
}

/// The outer `None` is an error, and the inner one a frame of NULLs.
fn aggregate<'a>(frame: impl Iterator<Item = &'a Vec<u8>>, rule: Rule) -> Option<Option<Vec<u8>>> {
    let mut state = None;
    for sketch in frame.map(|bytes| HllRef::parse(bytes).unwrap()) {
        state.get_or_insert_with(|| Accumulator::new(sketch.header(), Global)).absorb(sketch, rule).ok()?;
    }
    Some(state.map(|state| state.sketch().encode(Sparsity::Auto).unwrap()))
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_window_of_sketches_equals_their_aggregate(
        shapes in prop::collection::vec(any_shape(4..=10), 1..4),
        rows in prop::collection::vec((0..24usize, any_hashes(10), 0..12usize), 1..60),
        rule in prop::sample::select(vec![Rule::Union, Rule::Merge]),
    ) {
        let (mut window, mut frame) = (Window::new(Global), VecDeque::new());
        for (choice, hashes, longest) in rows {
            let header = header(Family::Murmur3, shapes[choice.saturating_sub(20) % shapes.len()]);
            let mut row = stored(header, if choice == 1 { &[] } else { &hashes });
            if choice == 2 && longest == 0 {
                row = vec![0x10, row[1], row[2]];
            }
            let row = (choice != 0).then_some(row);
            match &row {
                Some(bytes) => window.push(HllRef::parse(bytes).unwrap()),
                None => window.push_null(),
            }
            frame.push_back(row);
            while frame.len() > 2 * longest {
                frame.pop_front();
                window.pop();
            }
            prop_assert_eq!(read(&mut window, rule), aggregate(frame.iter().flatten(), rule));
        }
    }

    #[test]
    fn a_window_of_hashes_equals_their_sketch(header in any_header(4..=9), hashes in any_hashes(11), longest in 1..500usize, read_every in 1..40usize) {
        let mut window = Window::new(Global);
        for (row, &hash) in hashes.iter().enumerate() {
            window.push_hash(header, Some(hash));
            if row >= longest {
                window.pop();
            }
            if row % read_every == 0 {
                let frame = &hashes[(row + 1).saturating_sub(longest)..=row];
                prop_assert_eq!(read(&mut window, Rule::Identical), Some(Some(stored(header, frame))));
            }
        }
    }

    /// Values repeat or are NULL, and the frame jumps, so it passes between exact and estimated in both directions.
    #[test]
    fn a_window_count_equals_the_estimate_of_its_frame(
        header in any_header(4..=9),
        hashes in any_hashes(10),
        rows in prop::collection::vec((any::<prop::sample::Index>(), 0..20u8, 0..400usize), 1..1200),
        longest in 1..500usize,
    ) {
        let (mut window, mut frame) = (WindowCount::new(header, Global), VecDeque::new());
        for (value, choice, jump) in rows {
            let hash = (choice != 0 && !hashes.is_empty()).then(|| *value.get(&hashes));
            window.push(header, hash);
            frame.push_back(hash);
            while frame.len() > if jump < 3 { jump * usize::from(choice) } else { longest } {
                frame.pop_front();
                window.pop();
            }
            if choice % 4 != 1 {
                let mut plain = Sketch::new(header, Global);
                frame.iter().flatten().for_each(|&hash| plain.add(hash));
                prop_assert_eq!(window.estimate().map(Some), plain.as_ref().estimate());
            }
        }
    }
}

#[test]
fn a_window_count_refuses_other_parameters_for_as_long_as_their_rows_stay() {
    let [first, second] = [10, 12].map(|log2m| header(Family::Xxh3, shape([log2m, 5, -1, 1])));
    let mut window = WindowCount::new(first, Global);
    for (header, hash) in [(first, Some(1)), (first, None), (second, Some(1)), (second, Some(2))] {
        window.push(header, hash);
    }
    for expected in [Err(Error::VaryingParameters), Err(Error::VaryingParameters), Ok(2.0), Ok(1.0), Ok(0.0)] {
        assert_eq!(window.estimate(), expected);
        window.pop();
    }
}

/// Frames this long have their logs pruned several times.
#[test]
fn long_frames_equal_their_sketch() {
    let header = header(Family::Xxh3, shape([12, 5, -1, 1]));
    for (per_row, rows, longest) in [(1, 400_000, 150_000), (200, 3_000, 1_000), (3_000, 1_500, 700)] {
        let hashes: Vec<u64> = (0..rows * per_row).map(|i: usize| xxh3(&i.to_le_bytes())).collect();
        let sketch = |hashes: &[u64]| {
            let mut sketch = Sketch::new(header, Global);
            sketch.add_all(hashes);
            sketch.as_ref().encode::<Vec<u8>>(Sparsity::Auto).unwrap()
        };
        let mut window = Window::new(Global);
        // The frame slides, and then shrinks to its last row.
        for row in 0..rows + longest - 1 {
            if row < rows {
                window.push(HllRef::parse(&sketch(&hashes[row * per_row..][..per_row])).unwrap());
            }
            if row >= longest {
                window.pop();
            }
            if row % (rows / 23) == 0 || row + 4 > rows + longest {
                let frame = &hashes[(row + 1).saturating_sub(longest) * per_row..(row + 1).min(rows) * per_row];
                assert!(read(&mut window, Rule::Union) == Some(Some(sketch(frame))), "row {row} of {per_row} values");
            }
        }
    }
}
