//! The kinds of row in the table of parts, and their letters in the column `kind`.

use crate::rollup::sql::list;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Kind {
    /// The terms of one group over some rows, as a writer appended them.
    Fresh = b'f',
    /// The same, as a merge left them.
    Merged = b'p',
    /// A row of this group was changed or deleted, so its parts no longer count.
    Mark = b'm',
    /// This group is history, although its table has recent rows of it which no part of it has counted.
    Seal = b'h',
    /// The last merge. Its number is the token that lets the rollup's view call the functions which read the table.
    Control = b'c',
    /// When the last merge began.
    MergeTime = b'e',
    /// The rollup has not been populated yet.
    Unpopulated = b'u',
    /// The parts of this origin hold all of its table's rows.
    Complete = b'a',
    /// A writer left out rows of this origin, so it is no longer complete.
    Gap = b'g',
    /// A merge has found that history lacks rows of this origin.
    Uncounted = b'y',
    /// This file may have had rows that history lacks, and is gone.
    Lost = b'z',
    /// Something that the meaning of the query rested on when parts were written.
    Fact = b'd',
    /// The file of this origin gained these rows, as a writer appended that.
    Tally = b't',
    /// The same, as a merge added it up.
    Balance = b'b',
    /// These rows were counted, and then left their table with no trigger firing.
    Vanished = b'v',
    /// These rows were counted before a dump, whose restore has not brought them.
    Awaited = b'w',
    /// The tallies of this table do not tell which of its rows were counted.
    Untraceable = b'x',
}

/// Where a row of a group has its keys.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeyColumns {
    Indexed,
    /// They are too long for the index. The row's letter is then a capital.
    Long,
}

impl Kind {
    /// The kinds of row that make up a group. A seal has keys too, and the others are notes.
    pub(super) const OF_GROUPS: [Self; 3] = [Self::Fresh, Self::Merged, Self::Mark];

    pub(super) fn letter(self, keys: KeyColumns) -> u8 {
        match keys {
            KeyColumns::Indexed => self as u8,
            KeyColumns::Long => (self as u8).to_ascii_uppercase(),
        }
    }
}

/// A condition for the rows of these kinds that have their keys in these columns.
pub(super) fn is_kind_with(kinds: &[Kind], keys: KeyColumns) -> String {
    is_one_of(kinds.iter().map(|kind| kind.letter(keys)))
}

/// A condition for all rows of these kinds.
pub(super) fn is_kind(kinds: &[Kind]) -> String {
    let indexed = kinds.iter().map(|kind| kind.letter(KeyColumns::Indexed));
    let of_groups = kinds.iter().filter(|&&kind| Kind::OF_GROUPS.contains(&kind) || kind == Kind::Seal);
    is_one_of(indexed.chain(of_groups.map(|kind| kind.letter(KeyColumns::Long))))
}

fn is_one_of(letters: impl Iterator<Item = u8>) -> String {
    format!("kind IN ({})", list(letters.map(|letter| format!("'{}'", char::from(letter)))))
}
