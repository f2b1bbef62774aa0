//! How a table is partitioned.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use crate::pg::catalog::{self, ValueType};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::string;
use crate::pg::tree::Expr;

/// If a table is partitioned by hash, the types of the keys and of all that they are computed from.
///
/// It takes no lock, so that the holder of a partition can ask about its parent and not risk a deadlock.
pub fn hashed_types(table: Oid) -> Vec<ValueType> {
    if !is_partitioned(table) {
        return Vec::new();
    }
    // The numbers of three columns of `pg_partitioned_table`, which pgrx does not have.
    let (cache, partstrat, partattrs, partexprs) = (pg_sys::SysCacheIdentifier::PARTRELID, 2, 5, 8);
    // SAFETY: it has such a row. The columns are a letter, a vector of column numbers that is never compressed, and
    // the text of a list with an expression for each 0 in that.
    catalog::with_row(cache, table, |row| unsafe {
        let column = |number| pg!(SysCacheGetAttr(cache as c_int, row, number, &mut false));
        if column(partstrat).value() as u8 != b'h' {
            return Vec::new();
        }
        let numbers = &*column(partattrs).cast_mut_ptr::<pg_sys::int2vector>();
        let numbers = numbers.values.as_slice(numbers.dim1 as usize);
        let column_type = |&number| {
            let (mut oid, mut collation) = (pg_sys::InvalidOid, pg_sys::InvalidOid);
            pg!(get_atttypetypmodcoll(table, number, &mut oid, &mut 0, &mut collation));
            ValueType { oid, collation }
        };
        let mut types: Vec<_> = numbers.iter().filter(|&&number| number != 0).map(column_type).collect();
        if types.len() < numbers.len() {
            let text = pg!(text_to_cstring(column(partexprs).cast_mut_ptr()));
            let nodes = Expr::all(pg!(stringToNode(text)).cast()).into_iter().flat_map(Expr::nodes);
            types.extend(nodes.map(Expr::value_type));
        }
        types
    })
}

/// The `FOR VALUES …` or `DEFAULT` of a partition.
pub fn partition_clause(partition: Oid) -> String {
    let (cache, column) = (pg_sys::SysCacheIdentifier::RELOID, pg_sys::Anum_pg_class_relpartbound as i16);
    // SAFETY: the column is the text of a node that can be printed with no table.
    catalog::with_row(cache, partition, |row| unsafe {
        let mut is_null = false;
        let stored = pg!(SysCacheGetAttr(cache as c_int, row, column, &mut is_null));
        if is_null {
            return String::new();
        }
        let clause = pg!(stringToNode(pg!(text_to_cstring(stored.cast_mut_ptr()))));
        string::read(pg!(deparse_expression(clause.cast(), std::ptr::null_mut(), false, false)))
    })
}

/// It takes no lock.
pub fn is_partitioned(table: Oid) -> bool {
    // SAFETY: it takes any OID.
    unsafe { pg!(get_rel_relkind(table)) as u8 == pg_sys::RELKIND_PARTITIONED_TABLE }
}
