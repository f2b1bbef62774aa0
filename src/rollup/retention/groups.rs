//! Comparing the groups of history with those that the table gives now, and taking some from there.

use crate::error::Result;
use crate::pg::server::Tuplestore;
use crate::rollup::merge::MergePass;
use crate::rollup::parts::{Comparison, Kind, Side};
use crate::rollup::source::scan::{self, Tables};

/// History's parts are not told apart by their tables.
pub const ANY_ORIGIN: i64 = 0;

/// Whether any part stayed.
#[derive(PartialEq)]
pub enum Kept {
    None,
    Some,
}

/// Replaces the parts by the table's rows, wherever the groups that share these keys are chosen.
pub fn recompute(
    pass: &mut MergePass<'_, '_>,
    shared_keys: &[usize],
    is_chosen: impl Fn(Comparison) -> bool,
) -> Result<Kept> {
    let mut kept = Kept::None;
    compare(pass, shared_keys, |comparison, side| {
        match (side, is_chosen(comparison)) {
            (Side::Part(tid), true) => pass.writer.delete(tid),
            (Side::Part(_), false) => kept = Kept::Some,
            (Side::Table(partial), true) => pass.writer.append(Kind::Merged, ANY_ORIGIN, partial),
            (Side::Table(_), false) => {}
        }
        Ok(())
    })?;
    pass.see_own_writes();
    Ok(kept)
}

pub fn all_keys(pass: &MergePass<'_, '_>) -> Vec<usize> {
    (0..pass.definition.query.keys.len()).collect()
}

pub fn compare(
    pass: &MergePass<'_, '_>,
    shared_keys: &[usize],
    each: impl FnMut(Comparison, Side<'_, '_>) -> Result<()>,
) -> Result<()> {
    let mut computed = Tuplestore::spilling(&pass.definition.shape.partial_types());
    scan::for_each_partial_row(pass.rollup, pass.definition, Tables::All, None, |partial| {
        computed.push(partial.iter().copied());
    })?;
    pass.group_rows().compare(&computed, shared_keys, each)?;
    computed.close();
    Ok(())
}
