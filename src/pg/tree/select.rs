//! A query that a user wrote, read clause by clause.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind};

use super::expr::Expr;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::items;
use crate::pg::ffi::string;

pub struct Select<'a>(*mut pg_sys::Query, PhantomData<MemoryContext<'a>>);

/// What a query's `FROM` holds.
pub enum FromItem {
    Table { oid: Oid, only: bool, sampled: bool },
    Nothing,
    Join,
    Subquery,
    Other,
}

impl<'a> Select<'a> {
    /// # Safety
    /// It is a parsed `SELECT` in this memory, and may be changed.
    pub(in crate::pg) unsafe fn new(query: *mut pg_sys::Query, _memory: MemoryContext<'a>) -> Self {
        // PostgreSQL 18 writes a key in the select list as a column of the grouping step.
        #[cfg(feature = "pg18")]
        // SAFETY: the caller's promise.
        _memory.within(|| unsafe {
            if (*query).hasGroupRTE {
                let flat = pg!(flatten_group_exprs(std::ptr::null_mut(), query, (*query).targetList.cast()));
                (*query).targetList = flat.cast();
            }
        });
        Self(query, PhantomData)
    }

    fn query(&self) -> &'a pg_sys::Query {
        // SAFETY: it lives for `'a`.
        unsafe { &*self.0 }
    }

    /// The first clause that it has beyond a select list, `FROM`, `WHERE` and a plain `GROUP BY`.
    pub fn other_clause(&self) -> Option<&'static str> {
        let query = self.query();
        [
            (!query.setOperations.is_null(), "UNION, INTERSECT or EXCEPT"),
            (!query.cteList.is_null(), "WITH"),
            (query.hasSubLinks, "a subquery"),
            (query.hasWindowFuncs || !query.windowClause.is_null(), "a window"),
            (query.hasTargetSRFs, "a function that returns a set"),
            (!query.groupingSets.is_null(), "GROUPING SETS, ROLLUP or CUBE"),
            (!query.havingQual.is_null(), "HAVING"),
            (!query.distinctClause.is_null(), "SELECT DISTINCT"),
            (!query.limitCount.is_null(), "LIMIT"),
            (!query.limitOffset.is_null(), "OFFSET"),
            (!query.sortClause.is_null(), "ORDER BY"),
            (!query.rowMarks.is_null(), "FOR UPDATE or FOR SHARE"),
        ]
        .into_iter()
        .find_map(|(is_there, name)| is_there.then_some(name))
    }

    pub fn source(&self) -> FromItem {
        // SAFETY: each cast follows the node's tag, and a reference is to an entry of the range table.
        unsafe {
            match *items::<pg_sys::RangeTblRef>((*self.query().jointree).fromlist) {
                [] => FromItem::Nothing,
                [item] if (*item).type_ == NodeTag::T_RangeTblRef => {
                    let entry = &*items::<pg_sys::RangeTblEntry>(self.query().rtable)[(*item).rtindex as usize - 1];
                    match entry.rtekind {
                        RTEKind::RTE_RELATION => FromItem::Table {
                            oid: entry.relid,
                            only: !entry.inh,
                            sampled: !entry.tablesample.is_null(),
                        },
                        RTEKind::RTE_SUBQUERY => FromItem::Subquery,
                        _ => FromItem::Other,
                    }
                }
                _ => FromItem::Join,
            }
        }
    }

    pub fn condition(&self) -> Option<Expr<'a>> {
        // SAFETY: it is null or an expression of the query.
        unsafe { (*self.query().jointree).quals.as_mut().map(|condition| Expr::new(condition)) }
    }

    pub fn keys(&self) -> Vec<Expr<'a>> {
        // SAFETY: each clause refers to an entry of the select list.
        unsafe {
            let key = |&clause| Expr::new((*pg!(get_sortgroupclause_tle(clause, self.query().targetList))).expr);
            items::<pg_sys::SortGroupClause>(self.query().groupClause).iter().map(key).collect()
        }
    }

    /// The name and the expression of each column.
    pub fn results(&self) -> Vec<(String, Expr<'a>)> {
        // SAFETY: these are target entries, and those that are shown have names.
        unsafe {
            let shown =
                items::<pg_sys::TargetEntry>(self.query().targetList).iter().filter(|&&entry| !(*entry).resjunk);
            shown.map(|&entry| (string::read((*entry).resname), Expr::new((*entry).expr))).collect()
        }
    }
}
