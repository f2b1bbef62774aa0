//! A rollup's keys and terms, computed from the rows of its table.

use pgrx::pg_sys::Oid;

use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::names;
use crate::pg::server::relation::{self, LockMode, Relation};
use crate::pg::server::{Statement, role};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Rollup;
use crate::rollup::list;
use crate::rollup::query::definition::Definition;

/// A query of the columns that the rollup reads, from these of its tables, or from all if none is given.
pub fn rows<'a>(rollup: &Rollup, definition: &Definition<'a>, leaves: &[Oid]) -> Statement<'a> {
    let source = rollup.open_source();
    let columns = list(definition.column_names(&source).iter().map(|name| names::quoted(name)));
    Statement::parse(definition.memory, &format!("SELECT {columns} FROM {}", from(&source, leaves)))
}

/// The `FROM` for those tables, with any `WHERE` that it takes.
pub fn from(source: &Relation, leaves: &[Oid]) -> String {
    let only = |table: &Relation| format!("ONLY {}", table.name());
    let leaf = match *leaves {
        _ if source.is_heap() => return only(source),
        [] => return source.name(),
        [leaf] => leaf,
        _ => {
            let oids = list(leaves.iter().map(|leaf| leaf.to_u32()));
            return format!("{} WHERE tableoid = ANY ('{{{oids}}}'::oid[])", source.name());
        }
    };
    let table = Relation::open(leaf, LockMode::AccessShare).expect("the partition is locked");
    if relation::may_select(role::current(), leaf) && !table.has_row_security() {
        return only(&table);
    }
    // Rights on a partitioned table do not extend to its partitions. Bounds by hash name the table that has them.
    let is_plain = |bounds: &String| source.ancestors().is_empty() && !bounds.contains("satisfies_hash_partition");
    let bounds = table.bounds().filter(is_plain).unwrap_or("true".into());
    format!("{} WHERE tableoid = {}::oid AND {bounds}", source.name(), leaf.to_u32())
}

/// Turns a query of the rollup's columns into one of its facts. With `flag`, that is a first key, and the rows for
/// which it holds are left out of the terms.
pub fn of<'a>(definition: &Definition<'a>, rows: Statement<'a>, flag: Option<Expr<'a>>) -> Statement<'a> {
    let (memory, columns) = (definition.memory, rows.columns());
    let bind = |expr: &Expr<'a>| definition.bind(*expr, &columns);
    let terms = definition.terms.all.iter().map(|(term, _)| bind(term));
    let terms = terms.map(|term| flag.map_or(term, |flag| term.filtered(memory, flag.negated(memory))));
    let keys: Vec<_> = flag.into_iter().chain(definition.keys.iter().map(bind)).collect();
    rows.restrict(definition.condition.as_ref().map(bind))
        .select(keys.iter().copied().chain(terms).chain(definition.ends.iter().map(bind)))
        .group_by(keys.len())
}

/// Lends each fact of those tables, over the rows that meet a condition in the definition's own columns.
/// Until it returns, `each` may insert rows but not delete any.
pub fn compute<'a>(
    rollup: &Rollup,
    definition: &Definition<'a>,
    leaves: &[Oid],
    condition: Option<Expr<'a>>,
    mut each: impl FnMut(&[Option<Value<'_>>]),
) -> Result<()> {
    let rows = rows(rollup, definition, leaves);
    let condition = condition.map(|condition| definition.bind(condition, &rows.columns()));
    let facts = of(definition, rows, None).restrict(condition);
    rollup.customs.users.apply(|| {
        facts.run_in_parallel(|fact| {
            each(&fact.values());
            Ok(())
        })
    })
}
