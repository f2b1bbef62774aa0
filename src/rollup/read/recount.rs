//! The marked groups, for a reader.
//!
//! A view of the first format asks for one at a time, and a reader may want only one. So the first call computes just its own group,
//! and the second computes all that have a mark.

use std::rc::Rc;

use pgrx::pg_sys;

use super::access;
use crate::error::Result;
use crate::pg::call::rows::RowSet;
use crate::pg::datum::{Array, Layout, Tid, Tuple};
use crate::pg::server::Tuplestore;
use crate::pg::{Any, CallSite, sql_function};
use crate::rollup::catalog::Rollup;
use crate::rollup::coverage::TableCoverage;
use crate::rollup::merge::schedule;
use crate::rollup::parts::{self, Kind, Lacking, Shape};
use crate::rollup::source::Recount;
use crate::rollup::source::scan::Tables;

/// The marked groups that one place in a query has had computed.
enum Computed {
    Nothing,
    OneGroup,
    All(AllGroups),
}

struct AllGroups {
    /// In the order of their first marks, which is the order in which the view asks for them.
    groups: Rc<Tuplestore>,
    shape: Shape,
    last_asked: Option<Tid>,
}

impl AllGroups {
    /// Adds the group with this first mark to `rows`, if it is there.
    fn find(&mut self, mark: Tid, rows: &mut RowSet<'_>) {
        // A rescan starts over.
        if self.last_asked.is_some_and(|last| last >= mark) {
            self.groups.rewind();
        }
        self.last_asked = Some(mark);
        self.groups.seek(
            |group| group.tid(0) >= mark,
            |group| {
                if group.tid(0) == mark {
                    push_group(rows, &self.shape, group);
                }
            },
        );
    }
}

/// The group's first column is its mark.
fn push_group(rows: &mut RowSet<'_>, shape: &Shape, group: Tuple<'_>) {
    rows.push(&parts::as_row(shape, &group.values()[1..], Lacking::NOTHING));
}

fn numbers(array: Array<'_>) -> impl Iterator<Item = Option<i64>> {
    array.elements(Layout::of(pg_sys::INT8OID)).map(|number| Some(number?.signed(0)))
}

fn listed(rollup: &Rollup, tables: Array<'_>, origins: Array<'_>) -> Result<Vec<TableCoverage>> {
    let coverage =
        |(table, origin): (Option<i64>, _)| Ok(TableCoverage { table: access::listed_table(rollup, table)?, origin });
    numbers(tables).zip(numbers(origins)).map(coverage).collect()
}

/// The marked groups of these tables, or only one of them. They must be closed.
pub fn compute(rollup: &Rollup, tables: &[TableCoverage], only: Option<Tid>) -> Result<(Tuplestore, Shape)> {
    // The sealed parts are listed as no table, and have no marks.
    let tables = || tables.iter().filter(|each| each.table != pg_sys::InvalidOid);
    let leaves: Vec<_> = tables().map(|each| each.table).collect();
    let origins: Vec<_> = tables().filter_map(|each| each.origin).collect();
    let are_all_covered = origins.len() == leaves.len();
    rollup.as_owner(|memory| {
        let definition = rollup.definition(memory)?;
        let rows = definition.group_rows(&rollup.parts);
        let among = match only {
            Some(mark) => rows.around_row(mark)?,
            None => rows.around_kinds(&[Kind::Mark])?,
        };
        let recount =
            Recount { among: &among, origins: &origins, tables: Tables::listed(&leaves), are_all_covered, only };
        Ok((recount.run(rollup, &definition)?, definition.shape))
    })
}

sql_function! {
    /// `hll_rollup_recount(NULL::parts, token, tables, origins, mark)`: the group with this first mark, if it still
    /// has rows.
    fn hll_rollup_recount<'a>(
        site: CallSite<'a, Computed>,
        _row: Option<Any>,
        token: Option<i64>,
        tables: Option<Array<'a>>,
        origins: Option<Array<'a>>,
        mark: Option<Tid>,
    ) -> Result<RowSet<'a>> {
        let (computed, arguments) = site.open(|_| Ok(Computed::Nothing))?;
        let mut rows = RowSet::begin(arguments.call())?;
        let (Some(tables), Some(origins), Some(mark)) = (tables, origins, mark) else { return Ok(rows) };
        match computed {
            Computed::Nothing => {
                let rollup = access::open_by_row_type(arguments, token)?;
                let (groups, shape) = compute(&rollup, &listed(&rollup, tables, origins)?, Some(mark))?;
                groups.next(|group| push_group(&mut rows, &shape, group));
                groups.close();
                schedule::ensure_worker(rollup.parts.oid());
                *computed = Computed::OneGroup;
            }
            Computed::OneGroup => {
                let rollup = access::open_by_row_type(arguments, token)?;
                let (groups, shape) = compute(&rollup, &listed(&rollup, tables, origins)?, None)?;
                let mut all = AllGroups { groups: groups.close_after(arguments.call())?, shape, last_asked: None };
                all.find(mark, &mut rows);
                *computed = Computed::All(all);
            }
            Computed::All(all) => all.find(mark, &mut rows),
        }
        Ok(rows)
    }
}
