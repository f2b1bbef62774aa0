//! The tally of a table's rows, and finding the rows that a tally lacks.

use pgrx::pg_sys::{self, Oid};
use sketch::rollup::tally::{RunFinder, Runs, Tally};

use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::catalog::is_built_in;
use crate::pg::datum::ColumnType;
use crate::pg::server::{Statement, Tuplestore};
use crate::pg::{Value, ValueType};
use crate::rollup::catalog::Rollup;
use crate::rollup::query::Definition;
use crate::rollup::sql::list;
use crate::value::Hasher;

/// Makes the tally of a row from the columns that a rollup reads. No other column is sure to stay as it is.
pub struct RowHasher(Vec<Option<Hasher>>);

impl RowHasher {
    pub fn new(columns: &[ColumnType]) -> Result<Self> {
        let hasher = |column: &ColumnType| {
            // Any other hash may change with a rename, a dump or a new release of some library.
            let of_type = ValueType { oid: column.oid, collation: pg_sys::C_COLLATION_OID };
            let is_lasting =
                of_type.components().iter().all(|each| is_built_in(each.oid)) && !of_type.holds_named_oids();
            (is_lasting && Hasher::supports(of_type)).then(|| Hasher::own(of_type)).transpose()
        };
        columns.iter().map(hasher).collect::<Result<_>>().map(Self)
    }

    /// Whether rows that have one tally are the same to the rollup.
    fn sees_each_column(&self) -> bool {
        self.0.iter().all(Option::is_some)
    }

    pub fn tally<'v>(&mut self, row: impl IntoIterator<Item = Option<Value<'v>>>) -> Result<Tally> {
        let mut tally = Tally::ONE_ROW;
        for (hasher, value) in self.0.iter_mut().zip(row) {
            let Some(hasher) = hasher else { continue };
            let hash = value.map(|value| hasher.hash(value)).transpose()?;
            tally = tally.with_column(hash.flatten());
        }
        Ok(tally)
    }
}

/// That of all rows of a table, whether or not they meet the rollup's condition.
pub fn of_table(rollup: &Rollup, definition: &Definition<'_>, table: Oid) -> Result<Tally> {
    let mut hasher = RowHasher::new(&definition.column_types())?;
    let mut tally = Tally::NONE;
    scan::source_rows(rollup, definition, Tables::One(table)).run(|row| {
        tally += hasher.tally((0..definition.columns.len()).map(|column| row.get(column)))?;
        Ok(())
    })?;
    Ok(tally)
}

/// The place of a row's command in the order in which they ran, as far as transaction IDs tell.
const POSITION: &str = "age(xmin)::int8 * -4294967296 + cmin::text::int8";

/// The position of the first of these tallies whose rows consecutive commands wrote to a table, and those rows. They have
/// the columns that the rollup reads, and must be closed.
pub fn find_rows(
    rollup: &Rollup,
    definition: &Definition<'_>,
    table: Oid,
    wanted: &[Tally],
) -> Result<Option<(usize, Tuplestore)>> {
    if wanted.is_empty() {
        return Ok(None);
    }
    let mut hasher = RowHasher::new(&definition.column_types())?;
    let columns = list([format!("{POSITION} AS position")].into_iter().chain(scan::column_names(rollup, definition)));
    let rows = format!("SELECT {columns} FROM {}", scan::from_clause(&rollup.open_source(), Tables::One(table)));

    let mut finders: Vec<_> = wanted.iter().copied().map(RunFinder::new).collect();
    Statement::parse(definition.memory, &format!("{rows} ORDER BY 1")).run(|row| {
        let tally = hasher.tally(row.values().into_iter().skip(1))?;
        finders.iter_mut().for_each(|finder| finder.add(row.number(0), tally));
        Ok(())
    })?;
    let mut results = finders.into_iter().map(RunFinder::finish).enumerate();
    let (choice, positions) = match results.find(|&(_, runs)| runs != Runs::None) {
        Some((choice, Runs::One(first, last))) => (choice, first..=last),
        Some((choice, Runs::Several(first, last))) if hasher.sees_each_column() => (choice, first..=last),
        _ => return Ok(None),
    };

    let (mut found, mut tally) = (Tuplestore::spilling(&definition.column_types()), Tally::NONE);
    Statement::parse(definition.memory, &rows).run(|row| {
        if positions.contains(&row.number(0)) {
            let values = &row.values()[1..];
            tally += hasher.tally(values.iter().copied())?;
            found.push(values.iter().copied());
        }
        Ok(())
    })?;
    // A transaction that deletes a row overwrites its `cmin`, and may have done so between the two scans.
    if tally != wanted[choice] {
        found.close();
        return Ok(None);
    }
    Ok(Some((choice, found)))
}
