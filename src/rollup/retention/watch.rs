//! What a rollup that is replaced knows of the table's rows, and which of its parts may then give way to those.

use super::groups::{self, Choice};
use crate::error::Result;
use crate::pg::datum::Tid;
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Counted, Side};

#[derive(PartialEq)]
pub enum Watch {
    /// It has counted each row that the new query counts.
    Unbroken,
    /// It has seen each row, but under another condition. The table holds the groups of these parts whole. They are sorted.
    OtherCondition(Vec<Tid>),
    /// It has not seen what was written to the table of late, or its query has changed its meaning.
    Interrupted,
    OtherTable,
}

impl Watch {
    /// `pass` is a merge of the old rollup, which is up to date.
    pub fn under_other_condition(pass: &MergePass<'_, '_>) -> Result<Self> {
        let mut whole = Vec::new();
        groups::compare(pass, &groups::all_keys(pass), |comparison, side| {
            if let Side::Part(tid) = side {
                whole.extend(has_as_many(comparison).then_some(tid));
            }
            Ok(())
        })?;
        whole.sort_unstable();
        Ok(Self::OtherCondition(whole))
    }

    /// Whether the old rollup has seen each row that the table has.
    fn is_up_to_date(&self) -> bool {
        matches!(self, Self::Unbroken | Self::OtherCondition(_))
    }

    pub(super) fn found_whole(&self, part: Tid) -> bool {
        matches!(self, Self::OtherCondition(whole) if whole.binary_search(&part).is_ok())
    }
}

fn has_as_many(comparison: Comparison) -> bool {
    comparison.counted == Counted::Rows(comparison.in_table) && !comparison.starts_earlier
}

fn has_more(comparison: Comparison) -> bool {
    matches!(comparison.counted, Counted::Rows(counted) if comparison.in_table > counted) && !comparison.starts_earlier
}

/// All that the choice goes by, beside the comparisons.
pub(super) struct Evidence<'w> {
    pub watch: &'w Watch,
    /// Whether some part is said to have one row, for want of its number.
    pub has_guessed_rows: bool,
    pub has_span: bool,
    /// Whether the parts and the table are compared stretch by stretch, and not only as a whole.
    pub has_stretches: bool,
    /// Whether a key that has not changed is a time, or is computed from one.
    pub keys_have_a_time: bool,
}

impl Evidence<'_> {
    /// For a part or a partial row, by the comparison of all that share its unchanged keys, and of all in its stretch.
    ///
    /// Whichever of the two shows that the table may be taken, shows it for all that were compared.
    pub fn choose(&self, by_keys: Comparison, by_time: Comparison) -> Choice {
        if by_keys.is_fresh || by_time.is_fresh {
            return Choice::Replace;
        }
        // A part that has no span may have counted any rows of its time key. If that has changed, it is taken to be old.
        let may_be_imported = by_keys.is_undated && (self.keys_have_a_time || !by_time.is_latest);
        let is_in_a_gap = self.has_stretches && by_time.counted == Counted::Rows(0) && !may_be_imported;
        let is_uncounted = by_keys.counted == Counted::Rows(0) || is_in_a_gap;
        // Only the time can show that no rows have expired and as many others have come.
        let has_a_time = self.has_span || self.keys_have_a_time;
        let has_grown = has_a_time && (has_as_many(by_keys) || has_more(by_keys));
        match self.watch {
            watch if watch.is_up_to_date() && self.has_guessed_rows && has_grown => Choice::Replace,
            // Any rows that it has not counted there were updated, or their group was deleted.
            Watch::Unbroken => Choice::replace_if(has_as_many(by_keys) || has_as_many(by_time)),
            // A group that has partly expired stays as it is, though the new condition may find rows beyond its span.
            Watch::OtherCondition(_) if self.keys_have_a_time => {
                Choice::replace_if(by_keys.counted == Counted::Rows(0))
            }
            Watch::OtherCondition(_) => Choice::replace_if(is_uncounted),
            _ if is_uncounted || has_grown || has_as_many(by_time) => Choice::Replace,
            _ if !by_keys.may_overlap => Choice::Add,
            Watch::Interrupted | Watch::OtherTable => Choice::Keep,
        }
    }
}
