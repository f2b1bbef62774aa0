//! Misuses of the safe wrappers that compile. Each must end in an error, and not in a crash.

use pgrx::pg_sys;

use crate::error::Result;
use crate::pg::datum::{Column, Layout};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, transaction};
use crate::pg::sql_function;

sql_function! {
    fn select_a_column_of_another_query() -> Result<bool> {
        scoped(|memory| {
            let foreign = Statement::parse(memory, "SELECT relname FROM pg_class").columns();
            Statement::parse(memory, "SELECT oid FROM pg_am").select(foreign).has_rows()
        })
    }

    fn restrict_by_a_column_of_another_query() -> Result<bool> {
        scoped(|memory| {
            let foreign = Statement::parse(memory, "SELECT relhasindex FROM pg_class").columns();
            Statement::parse(memory, "SELECT oid FROM pg_am").restrict(foreign).has_rows()
        })
    }

    fn restrict_by_a_subquery_of_another_query() -> Result<bool> {
        scoped(|memory| {
            let foreign = Statement::parse(memory, "SELECT (SELECT relhasindex) FROM pg_class").columns();
            Statement::parse(memory, "SELECT oid FROM pg_am").restrict(foreign).has_rows()
        })
    }

    fn use_a_relation_after_its_subtransaction() -> Result<bool> {
        let open = || Ok(Relation::open(pg_sys::RelationRelationId, LockMode::AccessShare));
        Ok(transaction::in_subtransaction(open)?.is_some_and(|relation| relation.is_heap()))
    }

    fn put_a_number_into_a_column_of_text() -> Result<bool> {
        let mut column = Column::new(Layout::of(pg_sys::TEXTOID));
        column.push(Some(1_i64.into()));
        Ok(column.values().get(0).is_some_and(|value| value.text().is_empty()))
    }
}
