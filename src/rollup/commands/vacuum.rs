//! `hll_vacuum_rollup`: a merge that leaves each group one part.

use sketch::rollup::compaction::Compaction;

use crate::error::Result;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::first_format;
use crate::rollup::parts::Among;
use crate::rollup::upkeep::{merging, upgrade};
use crate::rollup::{merge, retention};

pub fn vacuum(rollup: &Rollup) -> Result<()> {
    if rollup.as_owner(|_| first_format::outdated_view(rollup))?.is_some() {
        upgrade::replace_view(rollup)?;
    }
    let retention = retention::of(rollup);
    merging::run(rollup, |pass| {
        retention.follow_tables(pass)?;
        merge::recount_marked_groups(pass)?;
        merge::compact(pass.group_rows(), pass.writer, &Among::All, Compaction::Thorough, retention.origins())
    })
}
