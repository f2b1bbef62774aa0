//! Which parts of a group are made one.
//!
//! To add a few rows to a full sketch is to write all of it again. So a routine merge joins only parts of like size,
//! which leaves a group a few of them. It also finishes groups that have gone quiet, as far as new rows pay for that.

/// What a row adds to a sketch that is still exact.
const BYTES_PER_ROW: i64 = 8;

/// A part of up to so many bytes always joins fresh ones.
const SMALL: i64 = 256;

/// One part of a group. `A` is how the caller finds it again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Part<A> {
    pub address: A,
    pub bytes: i64,
    /// Whether no merge has taken it yet.
    pub is_fresh: bool,
}

/// The choice for one merge, group after group.
#[derive(Clone, Copy, Debug)]
pub enum Compaction {
    /// It may still rewrite about `budget` bytes of groups that have no fresh part.
    Routine { budget: i64 },
    /// Each group is left with one part.
    Thorough,
}

impl Compaction {
    /// For a merge that so many fresh parts have called for.
    pub fn routine(fresh_parts: i64) -> Self {
        Self::Routine { budget: 2 * BYTES_PER_ROW * fresh_parts }
    }

    /// The parts of one group that should be replaced by one, which may be none. It puts them first in `group`.
    pub fn choose<'g, A>(&mut self, group: &'g mut [Part<A>]) -> &'g [Part<A>] {
        group.sort_unstable_by_key(|part| (!part.is_fresh, part.bytes));
        let fresh = group.partition_point(|part| part.is_fresh);
        let is_finished = fresh == 0 && group.len() <= 1;
        let chosen = match self {
            _ if is_finished => 0,
            Self::Thorough => group.len(),
            Self::Routine { .. } if fresh > 0 => of_like_size(group, fresh),
            Self::Routine { budget } if *budget > 0 => {
                *budget -= group.iter().map(|part| part.bytes).sum::<i64>();
                group.len()
            }
            Self::Routine { .. } => 0,
        };
        &group[..chosen]
    }
}

/// How many parts join: the `fresh` first ones, and then each that is not much larger than all those before it.
fn of_like_size<A>(sorted: &[Part<A>], fresh: usize) -> usize {
    // Fresh parts mostly hold a row each, so their union is little more than the largest.
    let mut joined_bytes = sorted[fresh - 1].bytes + BYTES_PER_ROW * fresh as i64;
    let mut joined = fresh;
    for part in &sorted[fresh..] {
        if part.bytes > SMALL + 2 * joined_bytes {
            break;
        }
        joined_bytes += part.bytes;
        joined += 1;
    }
    joined
}
