//! Knowing the rows that a transaction has deleted, in bounded memory.

use std::collections::BTreeMap;

use sketch::hash::xxh3;
use sketch::rollup::deleted::{DeletedRows, Entry, File, RowHash};

#[derive(Default)]
struct Disk(Vec<Entry>);

impl File for Disk {
    fn read(&mut self, first: usize, entries: &mut [Entry]) {
        for (place, entry) in (first..).zip(entries) {
            *entry = self.0.get(place).copied().unwrap_or(0);
        }
    }

    fn write(&mut self, first: usize, entries: &[Entry]) {
        self.0.resize(self.0.len().max(first + entries.len()), 0);
        self.0[first..][..entries.len()].copy_from_slice(entries);
    }
}

fn row(columns: &[(u64, u64)]) -> RowHash {
    let mut hash = RowHash::default();
    columns.iter().for_each(|&(column, value)| hash.add(column, &value.to_le_bytes()));
    hash
}

#[test]
fn a_row_is_known_by_its_columns_in_any_order() {
    let mut deleted = DeletedRows::new(0, Disk::default(), Disk::default());
    deleted.add(row(&[(1, 10), (2, 20)]));
    deleted.add(row(&[]));
    assert!(!deleted.take(row(&[(1, 20), (2, 10)])) && !deleted.take(row(&[(1, 10)])));
    assert!(deleted.take(row(&[(2, 20), (1, 10)])) && deleted.take(row(&[])));
    assert!(!deleted.take(row(&[(2, 20), (1, 10)])));
}

#[test]
fn it_agrees_with_a_map_through_rollbacks_in_memory_and_in_files() {
    for (seed, most_bytes) in [(1_u64, 0), (2, 0), (3, 1 << 30)] {
        let mut numbers = (0_u64..).map(|step| xxh3(&[seed, step].map(u64::to_le_bytes).concat()));
        let mut dice = |sides: u64| numbers.next().unwrap() % sides;
        let mut deleted = DeletedRows::new(most_bytes, Disk::default(), Disk::default());
        let (mut model, mut savepoints) = (BTreeMap::<u64, u32>::new(), Vec::new());
        for _ in 0..300 {
            match dice(6) {
                0 => savepoints.push((deleted.savepoint(), model.clone())),
                1 => {
                    if let Some((savepoint, earlier)) = savepoints.pop() {
                        deleted.roll_back(savepoint);
                        model = earlier;
                    }
                }
                action => {
                    for _ in 0..dice(600) {
                        let id = dice(9000);
                        let count = model.entry(id).or_default();
                        if action < 4 {
                            deleted.add(row(&[(1, id)]));
                            *count += 1;
                        } else {
                            assert_eq!(deleted.take(row(&[(1, id)])), *count > 0);
                            *count = count.saturating_sub(1);
                        }
                    }
                }
            }
        }
        assert_eq!(deleted.into_files().map(|file| file.0.is_empty()), [most_bytes > 0; 2]);
    }
}
