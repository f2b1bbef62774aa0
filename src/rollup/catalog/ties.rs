//! What a `DROP … CASCADE` of the source does to the table of parts.

use pgrx::pg_sys::Oid;

use crate::pg::catalog::names;
use crate::pg::server::{dependency, utility};

/// Has the parts go with the view of the query. They must not be open, and must hold no history.
pub fn tie_parts_to_query(parts: Oid, query: Oid) {
    let [parts_name, query_name] = [parts, query].map(|relation| names::relation(relation).expect("it is locked"));
    // A restore loses the dependency, but keeps this. So every dump has `pg_restore --clean` drop the parts first.
    utility::execute(&format!(
        "ALTER TABLE {parts_name} ADD CONSTRAINT hll_rollup_query CHECK ({} IS NOT NULL)",
        names::regclass(&query_name),
    ));
    dependency::depend(parts, query);
}
