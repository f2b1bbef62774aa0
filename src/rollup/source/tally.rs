//! The tally of a table's rows, and finding the rows that a tally lacks.

use pgrx::pg_sys::{self, Oid};
use sketch::rollup::tally::{RunFinder, Runs, Tally};

use super::scan::{self, Tables};
use crate::error::Result;
use crate::pg::catalog::is_built_in;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Statement, Tuplestore, role};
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
    /// Whether they were written after the table last got a new file, so that no rewrite has brought them along.
    /// An update makes an old row look as new.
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
    let is_heap = Relation::open(table, LockMode::AccessShare).is_some_and(|table| table.is_heap());
    let has_positions = is_heap && relation::may_select(role::current(), rollup.source.oid);
    if !has_positions || wanted.iter().all(|tally| tally.rows <= 0) {
        return Ok(None);
    }
    let mut hasher = RowHasher::new(&definition.column_types())?;
    let is_newer = format!("age(xmin) < (SELECT age(xmin) FROM pg_class WHERE oid = {})", table.to_u32());
    let columns = list([POSITION.into(), is_newer].into_iter().chain(scan::column_names(rollup, definition)));
    let sql = format!("SELECT {columns} FROM {}", scan::from_clause(rollup, Tables::One(table)));

    let mut finders: Vec<_> = wanted.iter().copied().map(RunFinder::new).collect();
    run(rollup, Statement::parse(definition.memory, &format!("{sql} ORDER BY 1")), |row| {
        let tally = hasher.tally(row.values().into_iter().skip(2))?;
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
            let values = &row.values()[2..];
            tally += hasher.tally(values.iter().copied())?;
            found.rows.push(values.iter().copied());
            found.are_newer_than_file &= row.is_true(1);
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
