//! A view from 3.1.0 that would now give other rows than its rollup's query.
//!
//! In 3.1.0, `theta_intersect_agg` skipped NULL, and views relied on that for the parts of no rows. Such a view would
//! now empty their groups. It may come from a dump, so no update script can mend it: reads refuse it instead, and its
//! owner's `hll_vacuum_rollup` writes it anew.

use crate::error::{Result, SqlError};
use crate::pg::ValueType;
use crate::pg::catalog::names;
use crate::pg::datum::ColumnType;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, spi};
use crate::rollup::catalog::Rollup;
use crate::rollup::not_ready;
use crate::rollup::parts::view;
use crate::rollup::query::pinned;
use crate::rollup::query::terms::Merge;

/// Why the rollup's view must not be read, if it is outdated.
pub fn problem(rollup: &Rollup) -> Result<Option<SqlError>> {
    Ok(is_outdated(rollup)?.then(|| {
        let name = rollup.name();
        let hint = format!("Call hll_vacuum_rollup({}), which keeps its history.", names::literal(&name));
        not_ready(format!("the view of rollup {name} is outdated"), hint)
            .detail("It relies on theta_intersect_agg() skipping NULL.")
    }))
}

/// Writes an outdated view anew, with the options and names of columns that it has.
pub fn replace_view(rollup: &Rollup) -> Result<()> {
    if !is_outdated(rollup)? {
        return Ok(());
    }
    rollup.act(|memory| {
        let mut definition = rollup.definition(memory)?;
        pinned::neutral().apply(|| {
            let stored = Relation::open(rollup.view, LockMode::AccessExclusive).expect("its parts depend on it");
            for (number, (name, _)) in (1..).zip(&mut definition.results) {
                *name = stored.column_name(number);
            }
            drop(stored);
            let (name, source, query) = (rollup.name(), rollup.open_source(), rollup.query.name());
            let reading = view::query(&definition, &rollup.parts, &source, &query, rollup.keeps_history);
            // Unlike `CREATE OR REPLACE VIEW`, this needs no right to create in the schema.
            spi::execute(&format!("CREATE OR REPLACE RULE \"_RETURN\" AS ON SELECT TO {name} DO INSTEAD {reading}"));
            Ok(())
        })
    })
}

fn is_outdated(rollup: &Rollup) -> Result<bool> {
    let is_theta = |column: ColumnType| ValueType { oid: column.oid, collation: column.collation }.is_ours(c"theta");
    if !rollup.parts.types().into_iter().any(is_theta) {
        return Ok(false);
    }
    rollup.act(|memory| {
        if !rollup.definition(memory)?.terms.all.iter().any(|(_, merge)| *merge == Merge::Intersection) {
            return Ok(false);
        }
        // No other aggregate in a rollup's view has a `FILTER`.
        let sql = format!(
            "SELECT FROM pg_rewrite WHERE ev_class = {} AND strpos(ev_action::text, ':aggfilter {{') = 0",
            rollup.view.to_u32()
        );
        Ok(!Statement::parse(memory, &sql).rows(|_| ())?.is_empty())
    })
}
