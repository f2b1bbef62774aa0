//! The tally of a table's rows, and finding the rows that a tally lacks.

use pgrx::pg_sys::Oid;
use sketch::rollup::tally::{RunFinder, Runs, Tally};

use super::row_hasher::RowHasher;
use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::datum::Tuple;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Statement, Tuplestore, role};
use crate::rollup::catalog::Rollup;
use crate::rollup::query::Definition;
use crate::rollup::sql::list;

/// That of all rows of a table, whether or not they meet the rollup's condition.
pub fn of_table(rollup: &Rollup, definition: &Definition<'_>, table: Oid) -> Result<Tally> {
    let mut hasher = RowHasher::new(&definition.column_types())?;
    let mut tally = Tally::NONE;
    let rows = scan::source_rows(rollup, definition, Tables::One(table));
    run(rollup, rows, |row| {
        tally += hasher.tally((0..definition.columns.len()).map(|column| row.get(column)))?;
        Ok(())
    })?;
    Ok(tally)
}

fn run(rollup: &Rollup, query: Statement<'_>, each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
    scan::run_query(rollup, || query.run(each))
}

/// The place of a row's command in the order in which they ran, as far as transaction IDs tell.
const POSITION: &str = "age(xmin)::int8 * -4294967296 + cmin::text::int8";

/// Rows that consecutive commands wrote to a table.
pub struct FoundRows {
    /// The position of their tally among those that were wanted.
    pub choice: usize,
    /// They have the columns that the rollup reads, and must be closed.
    pub rows: Tuplestore,
    /// Whether they were inserted after the table last got a new file, so that no rewrite has brought them along.
    pub are_newer_than_file: bool,
}

/// The rows of the first of these tallies for which there are such.
pub fn find_rows(
    rollup: &Rollup,
    definition: &Definition<'_>,
    table: Oid,
    wanted: &[Tally],
) -> Result<Option<FoundRows>> {
    // Only a heap has `xmin`, and a right on some columns is none on that.
    let Some(heap) = Relation::open(table, LockMode::AccessShare).filter(Relation::is_heap) else { return Ok(None) };
    if !relation::may_select(role::current(), rollup.source.oid) || wanted.iter().all(|tally| tally.rows <= 0) {
        return Ok(None);
    }
    let mut hasher = RowHasher::new(&definition.column_types())?;
    let is_newer = format!("age(xmin) < (SELECT age(xmin) FROM pg_class WHERE oid = {})", table.to_u32());
    let own_columns = [POSITION.into(), is_newer, "ctid".into()];
    let first_read = own_columns.len();
    let columns = list(own_columns.into_iter().chain(scan::column_names(rollup, definition)));
    let sql = format!("SELECT {columns} FROM {}", scan::from_clause(rollup, Tables::One(table)));

    let mut finders: Vec<_> = wanted.iter().copied().map(RunFinder::new).collect();
    run(rollup, Statement::parse(definition.memory, &format!("{sql} ORDER BY 1")), |row| {
        let tally = hasher.tally(row.values().into_iter().skip(first_read))?;
        finders.iter_mut().for_each(|finder| finder.add(row.number(0), tally));
        Ok(())
    })?;
    let mut results = finders.into_iter().map(RunFinder::finish).enumerate();
    let (choice, positions) = match results.find(|&(_, runs)| runs != Runs::None) {
        Some((choice, Runs::One(first, last))) => (choice, first..=last),
        Some((choice, Runs::Several(first, last))) if hasher.sees_each_column() => (choice, first..=last),
        _ => return Ok(None),
    };

    let rows = Tuplestore::spilling(&definition.column_types());
    let (mut found, mut tally) = (FoundRows { choice, rows, are_newer_than_file: true }, Tally::NONE);
    run(rollup, Statement::parse(definition.memory, &sql), |row| {
        if positions.contains(&row.number(0)) {
            let values = &row.values()[first_read..];
            tally += hasher.tally(values.iter().copied())?;
            found.rows.push(values.iter().copied());
            // An update gives an old row a new `xmin`.
            found.are_newer_than_file =
                found.are_newer_than_file && row.is_true(1) && !heap.is_from_an_update(row.tid(2));
        }
        Ok(())
    })?;
    // A transaction that deletes a row overwrites its `cmin`, and may have done so between the two scans.
    if tally != wanted[choice] {
        found.rows.close();
        return Ok(None);
    }
    Ok(Some(found))
}
