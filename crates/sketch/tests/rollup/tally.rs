//! Telling from sums of hashes which rows a table has gained unseen.

use std::ops::Range;

use sketch::hash::xxh3;
use sketch::rollup::tally::{RunFinder, Runs, Tally, explain};

fn row(id: u64) -> Tally {
    Tally::ONE_ROW.with_column(Some(id))
}

fn rows(ids: Range<u64>) -> Tally {
    ids.map(row).sum()
}

/// Each command writes the rows of one range. Its position is its place in the list.
fn find(wanted: Tally, commands: &[Range<u64>]) -> Runs {
    let mut finder = RunFinder::new(wanted);
    for (position, ids) in (0..).zip(commands) {
        ids.clone().for_each(|id| finder.add(position, row(id)));
    }
    finder.finish()
}

#[test]
fn the_digest_of_a_row_is_the_one_that_docs_storage_specifies() {
    let step = |digest: u64, hash: u64| xxh3(&[digest.to_le_bytes(), hash.to_le_bytes()].concat());
    let expected = Tally { rows: 1, digest: step(step(0, 7), 0) as i64 };
    assert_eq!(Tally::ONE_ROW.with_column(Some(7)).with_column(None), expected);
}

#[test]
fn rows_that_swap_a_value_have_another_tally() {
    let pair = |first, second| Tally::ONE_ROW.with_column(Some(first)).with_column(Some(second));
    assert_ne!(pair(1, 2) + pair(3, 4), pair(1, 4) + pair(3, 2));
}

#[test]
fn a_difference_is_the_tally_of_the_rows_that_one_side_lacks() {
    assert_eq!(rows(0..1000) - rows(0..400), rows(400..1000));
    assert_eq!(rows(0..400) - rows(0..1000) + rows(400..1000), Tally::NONE);
}

#[test]
fn a_table_is_explained_by_the_files_whose_rows_it_holds() {
    let files: Vec<_> = (0..30).map(|file| rows(10 * file..10 * file + 10)).collect();
    assert_eq!(explain(Tally::NONE, &files), Some(vec![]));
    assert_eq!(explain(rows(0..300), &files), Some((0..30).collect()));
    assert_eq!(explain(rows(0..150), &files), Some((0..15).collect()));
    assert_eq!(explain(rows(250..260), &files), Some(vec![25]));
    assert_eq!(explain(files[1] + files[7], &files), Some(vec![1, 7]));
    // It has as many rows as any file.
    assert_eq!(explain(rows(5..15), &files), None);
}

#[test]
fn each_stretch_of_commands_is_found_by_its_tally() {
    let commands = [0..3, 3..4, 4..50, 50..51, 51..60];
    for first in 0..commands.len() {
        for last in first..commands.len() {
            let wanted = rows(commands[first].start..commands[last].end);
            assert_eq!(find(wanted, &commands), Runs::One(first as i64, last as i64));
        }
    }
}

#[test]
fn rows_that_are_no_such_stretch_are_not_found() {
    let commands = [0..10, 10..20, 20..30];
    assert_eq!(find(rows(5..15), &commands), Runs::None);
    assert_eq!(find(rows(0..10) + rows(20..30), &commands), Runs::None);
}

#[test]
fn rows_that_were_written_twice_are_found_twice() {
    assert_eq!(find(rows(0..10), &[0..10, 10..20, 0..10]), Runs::Several(2, 2));
}
