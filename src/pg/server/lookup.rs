//! The rows of a heap that have a given letter in one column, read with no query.

use std::ops::ControlFlow;

use pgrx::pg_sys;

use super::relation::Relation;
use crate::pg::datum::Tid;
use crate::pg::ffi::guard::{check_interrupts, pg};
use crate::pg::ffi::memory::scoped;

#[derive(Clone, Copy)]
pub enum Visibility {
    /// Under the active snapshot.
    Snapshot,
    /// All that is committed or is this transaction's own, row by row. `SERIALIZABLE` sees no conflict in such a read.
    Current,
}

pub struct Found<const N: usize> {
    pub tid: Tid,
    pub xmin: u32,
    /// The wanted columns as `bigint`s. One that is NULL or is no `bigint` is 0.
    pub numbers: [i64; N],
}

/// It uses a B-tree that starts with the column of type `"char"`, if there is one. No privilege or policy applies.
pub fn for_each_with_letter<const N: usize>(
    table: &Relation,
    (column, letter): (i16, u8),
    wanted: [i16; N],
    visibility: Visibility,
    mut each: impl FnMut(Found<N>) -> ControlFlow<()>,
) {
    let types = table.types();
    let has_type = |number: i16, oid| number > 0 && types.get(number as usize - 1).is_some_and(|of| of.oid == oid);
    assert!(table.is_heap() && has_type(column, pg_sys::CHAROID), "the table has no such column");
    let wanted = wanted.map(|number| has_type(number, pg_sys::INT8OID).then(|| number as usize - 1));
    let index = table.btree_starting_with(&[column]);

    // SAFETY: the key has the column's type, and the scan's slot holds each row until the next is asked for.
    scoped(|_| unsafe {
        let snapshot = match visibility {
            Visibility::Snapshot => pg!(GetActiveSnapshot()),
            Visibility::Current => &raw mut pg_sys::SnapshotSelfData,
        };
        let mut key = pg_sys::ScanKeyData::default();
        pg!(ScanKeyInit(
            &mut key,
            column,
            pg_sys::BTEqualStrategyNumber as u16,
            pg_sys::F_CHAREQ.into(),
            letter.into()
        ));
        let scan =
            pg!(systable_beginscan(table.entry(), index.unwrap_or_default(), index.is_some(), snapshot, 1, &mut key));
        while let Some(row) = pg!(systable_getnext(scan)).as_ref() {
            check_interrupts();
            let slot = (*scan).slot;
            pg!(slot_getsomeattrs_int(slot, types.len() as i32));
            let number = |position: Option<usize>| match position {
                Some(position) if !*(*slot).tts_isnull.add(position) => (*(*slot).tts_values.add(position)).value(),
                _ => 0,
            };
            let found = Found {
                tid: Tid::at(row.t_self),
                xmin: (*row.t_data).t_choice.t_heap.t_xmin.into_inner(),
                numbers: wanted.map(|position| number(position) as i64),
            };
            if each(found).is_break() {
                break;
            }
        }
        pg!(systable_endscan(scan));
    })
}
