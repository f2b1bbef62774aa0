//! Comparing the groups of history with those that the table gives now, and taking some from there.

use crate::error::{Result, SqlError};
use crate::pg::datum::Tid;
use crate::pg::ffi::guard;
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Kind, Side};
use crate::rollup::source::scan;

/// History's parts are not told apart by their tables.
pub const ANY_ORIGIN: i64 = 0;

/// Whether any part stayed.
#[derive(PartialEq)]
pub enum Kept {
    None,
    Some,
}

/// What becomes of some groups.
#[derive(Clone, Copy, PartialEq)]
pub enum Choice {
    Keep,
    Replace,
    /// The table's rows are added to the parts.
    Add,
}

impl Choice {
    pub fn replace_if(is_chosen: bool) -> Self {
        if is_chosen { Self::Replace } else { Self::Keep }
    }
}

/// Chooses between the parts and the table's rows, for all groups that share these keys.
pub fn recompute(
    pass: &mut MergePass<'_, '_>,
    shared_keys: &[usize],
    choose: impl Fn(Comparison) -> Choice,
) -> Result<Kept> {
    let mut kept = Kept::None;
    compare(pass, shared_keys, |comparison, side| {
        if apply(pass, choose(comparison), side).is_some() {
            kept = Kept::Some;
        }
        Ok(())
    })?;
    pass.see_own_writes();
    Ok(kept)
}

/// Gives the part, if it is one that stays.
pub fn apply(pass: &MergePass<'_, '_>, choice: Choice, side: Side<'_, '_>) -> Option<Tid> {
    match (side, choice) {
        (Side::Part(tid), Choice::Keep | Choice::Add) => return Some(tid),
        (Side::Part(tid), Choice::Replace) => pass.writer.delete(tid),
        (Side::Table(partial), Choice::Replace | Choice::Add) => pass.writer.append(Kind::Merged, ANY_ORIGIN, partial),
        (Side::Table(_), Choice::Keep) => {}
    }
    None
}

pub fn tell_of_kept(pass: &MergePass<'_, '_>) {
    let message = format!("rollup {} keeps some groups as they were counted", pass.rollup.name());
    guard::notify(SqlError::notice(message).hint("To compute some of them again from the table, refresh their range."));
}

pub fn all_keys(pass: &MergePass<'_, '_>) -> Vec<usize> {
    (0..pass.definition.query.keys.len()).collect()
}

pub fn compare(
    pass: &MergePass<'_, '_>,
    shared_keys: &[usize],
    each: impl FnMut(Comparison, Side<'_, '_>) -> Result<()>,
) -> Result<()> {
    let computed = scan::partial_rows(pass.rollup, pass.definition, None)?;
    pass.group_rows().compare(&computed, shared_keys, each)?;
    computed.close();
    Ok(())
}
