//! `hll_vacuum_rollup`: a merge that leaves each group one part.

use sketch::rollup::compaction::Compaction;

use super::create;
use crate::error::Result;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::first_format;
use crate::rollup::merge::{MergePass, failures};
use crate::rollup::parts::Among;
use crate::rollup::upkeep::{merging, upgrade};
use crate::rollup::{merge, retention};

pub fn vacuum(rollup: &Rollup) -> Result<()> {
    if rollup.as_owner(|_| first_format::outdated_view(rollup))?.is_some() {
        upgrade::replace_view(rollup)?;
    }
    merging::run(rollup, |pass| {
        take_in_changes(pass)?;
        let origins = retention::of(rollup).origins();
        merge::compact(pass.group_rows(), pass.writer, &Among::All, Compaction::Thorough, origins)
    })?;
    failures::forget(rollup.parts.oid());
    create::analyze_if_doubled(rollup);
    Ok(())
}

/// Follows the tables that have come and gone, and the groups that have marks.
pub fn take_in_changes(pass: &mut MergePass<'_, '_>) -> Result<()> {
    let retention = retention::of(pass.rollup);
    retention.follow_tables(pass)?;
    retention.resolve_marks(pass)
}
