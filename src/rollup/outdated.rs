//! A stored view that would now merge its parts wrongly, and its replacement.
//!
//! In 3.1.0, `theta_intersect_agg` skipped NULL, and views relied on that for the parts of no rows. Such a view would
//! now empty their groups. It may come from a dump, so no update script can mend it: reads refuse it instead, and its
//! owner's `hll_vacuum_rollup` writes it anew. The parts stay as they are.

use super::catalog::Rollup;
use super::terms::Merge;
use super::{list, not_ready, pinned, view};
use crate::error::{Result, SqlError};
use crate::pg::relation::{Lock, Relation};
use crate::pg::sql::{self, Statement};
use crate::pg::{Context, ValueType, names};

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
        let definition = rollup.definition(memory)?;
        pinned::neutral().apply(|| {
            let stored = Relation::open(rollup.view, Lock::Exclusive).expect("its parts depend on it");
            let columns =
                list((1..=stored.types().len()).map(|number| names::quoted(&stored.column_name(number as i16))));
            drop(stored);
            let (name, options) = (rollup.name(), options(memory, rollup)?);
            let (source, query) = (rollup.open_source(), rollup.query.name());
            let reading = view::query(&definition, &rollup.parts, &source, &query, rollup.keeps_history);
            sql::execute(&format!("CREATE OR REPLACE VIEW {name} ({columns}) {options} AS {reading}"));
            Ok(())
        })
    })
}

fn is_outdated(rollup: &Rollup) -> Result<bool> {
    let is_theta =
        |column: sql::ColumnType| ValueType { oid: column.oid, collation: column.collation }.is_ours(c"theta");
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

/// The view's `WITH` clause, or nothing.
fn options(memory: Context<'_>, rollup: &Rollup) -> Result<String> {
    let sql = format!("SELECT unnest(reloptions) FROM pg_class WHERE oid = {}", rollup.view.to_u32());
    let options = Statement::parse(memory, &sql).rows(|row| row.get(0).map(|option| names::decode(option.bytes())))?;
    Ok(if options.is_empty() { String::new() } else { format!("WITH ({})", list(options.into_iter().flatten())) })
}
