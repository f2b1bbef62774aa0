//! A view from 3.1.0 that would now give other rows than its rollup's query.
//!
//! In 3.1.0, `theta_intersect_agg` skipped NULL, and views relied on that for the parts of no rows. Such a view would
//! now empty their groups. It may come from a dump, so no update script can mend it: reads refuse it instead, and its
//! owner's `hll_vacuum_rollup` writes it anew.

use crate::error::{Result, SqlError};
use crate::grouped::Merge;
use crate::pg::ValueType;
use crate::pg::catalog::names;
use crate::pg::datum::ColumnType;
use crate::pg::server::Statement;
use crate::rollup::catalog::Rollup;
use crate::rollup::errors::not_ready;

pub fn is_outdated(rollup: &Rollup) -> Result<bool> {
    let is_theta = |column: ColumnType| ValueType { oid: column.oid, collation: column.collation }.is_ours(c"theta");
    if !rollup.parts.types().into_iter().any(is_theta) {
        return Ok(false);
    }
    rollup.as_owner(|memory| {
        let terms = rollup.definition(memory)?.terms.all;
        if !terms.iter().any(|term| term.merge == Merge::ThetaIntersectionOfAny) {
            return Ok(false);
        }
        // That merge has a `FILTER` now, and no other aggregate in a rollup's view has one.
        let sql = format!(
            "SELECT FROM pg_rewrite WHERE ev_class = {} AND strpos(ev_action::text, ':aggfilter {{') = 0",
            rollup.view.to_u32()
        );
        Statement::parse(memory, &sql).has_rows()
    })
}

/// Why such a view must not be read.
pub fn error(rollup: &Rollup) -> SqlError {
    let name = rollup.name();
    let hint = format!("Call hll_vacuum_rollup({}), which keeps its history.", names::literal(&name));
    not_ready(format!("the view of rollup {name} is outdated"), hint)
        .detail("It relies on theta_intersect_agg() skipping NULL.")
}
