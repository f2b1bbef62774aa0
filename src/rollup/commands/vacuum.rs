//! `hll_vacuum_rollup`: a merge that leaves each group one part.

use sketch::rollup::compaction::Compaction;

use crate::error::Result;
use crate::pg::catalog::names;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::spi;
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::outdated;
use crate::rollup::parts::{Among, View};
use crate::rollup::query::{pinned, results};
use crate::rollup::upkeep::merging;
use crate::rollup::{merge, retention};

pub fn vacuum(rollup: &Rollup) -> Result<()> {
    if outdated::is_outdated(rollup)? {
        replace_view(rollup)?;
    }
    let retention = retention::of(rollup.mode);
    merging::run(rollup, |pass| {
        retention.follow_tables(pass)?;
        merge::recount_marked_groups(pass)?;
        merge::compact(pass.group_rows(), pass.writer, Among::All, Compaction::Thorough, retention.origins())
    })
}

/// Writes the rollup's view anew, with the options and names of columns that it has.
fn replace_view(rollup: &Rollup) -> Result<()> {
    rollup.as_owner(|memory| {
        let mut definition = rollup.definition(memory)?;
        pinned::neutral().apply(|| {
            Relation::open(rollup.view, LockMode::AccessExclusive).expect("its parts depend on it");
            for (number, result) in (1..).zip(&mut definition.results) {
                result.name = names::column(rollup.view, number);
            }
            let view = View {
                shape: &definition.shape,
                parts: &rollup.parts,
                source: &rollup.open_source(),
                query: &rollup.query.name(),
                select_list: results::select_list(&definition, &rollup.parts)?,
            };
            let (name, query) = (rollup.name(), retention::of(rollup.mode).view_query(&view));
            // Unlike `CREATE OR REPLACE VIEW`, this needs no right to create in the schema.
            spi::execute(&format!("CREATE OR REPLACE RULE \"_RETURN\" AS ON SELECT TO {name} DO INSTEAD {query}"));
            Ok(())
        })
    })
}
