//! A `SELECT` that has been parsed, and that can be given other columns and conditions.
//!
//! A user's expression is bound to it as a tree. Printing and parsing that again could find other functions.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::prepared::{self, Prepared, Rewriting, Workers};
use super::relation::Relation;
use super::role::BOOTSTRAP_SUPERUSER;
use super::tuplestore::{Tuplestore, environment};
use super::writer::HeapWriter;
use crate::pg::datum::column_type::describe;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::ffi::string;
use crate::pg::tree::{Expr, Select};

pub struct Statement<'a> {
    query: *mut pg_sys::Query,
    memory: MemoryContext<'a>,
    /// The columns of `input`, if it reads that.
    input: Option<Vec<ColumnType>>,
    /// The `Var`s of the select list that it was parsed with. No other is known to fit its range table.
    variables: Vec<Expr<'a>>,
    rewriting: Rewriting,
}

impl<'a> Statement<'a> {
    pub fn parse(memory: MemoryContext<'a>, sql: &str) -> Self {
        Self::analyze(memory, sql, None).expect("it is one SELECT")
    }

    /// One that reads the relation `input`, whose columns `c1`, `c2` and so on have these types.
    pub fn over(memory: MemoryContext<'a>, input: &[ColumnType], sql: &str) -> Self {
        Self::analyze(memory, sql, Some(input)).expect("it is one SELECT")
    }

    /// A query of a table that goes by no privilege and by these policies alone, for a plan that has had the rights checked.
    /// The table is number 1, and all of its own columns may be used.
    pub fn of_table(memory: MemoryContext<'a>, table: &Relation, policies: &[Expr<'a>]) -> Self {
        let columns = (1..).zip(table.types()).filter(|(_, of_type)| of_type.oid != pg_sys::InvalidOid);
        let variables = columns.map(|(number, of_type)| Expr::column(memory, 1, number, of_type)).collect();
        let statement =
            Self { query: table.empty_select(memory), memory, input: None, variables, rewriting: Rewriting::Done };
        policies.iter().for_each(|&policy| statement.check_is_own(policy));
        // SAFETY: the query is new, and has that one table.
        memory.within(|| unsafe {
            let entry = items::<pg_sys::RangeTblEntry>((*statement.query).rtable)[0];
            (*entry).securityQuals = list(policies.iter().map(|policy| policy.node::<pg_sys::Node>()));
            (*entry).inh = !table.is_heap();
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let entry = items::<pg_sys::RTEPermissionInfo>((*statement.query).rteperminfos)[0];
            (*entry).checkAsUser = BOOTSTRAP_SUPERUSER;
        });
        statement
    }

    /// An expression of another, from SQL that calls that `c1`.
    pub fn expression_of(memory: MemoryContext<'a>, operand: Expr<'a>, sql: &str) -> Expr<'a> {
        let parsed = Self::over(memory, &[operand.column_type()], &format!("SELECT {sql} FROM input"));
        parsed.columns()[0].replace(memory, |node| node.column_number().map(|_| operand))
    }

    /// What a user wrote, if that is one `SELECT`.
    pub fn of_user(memory: MemoryContext<'a>, sql: &str) -> Option<Select<'a>> {
        check_syntax(&string::write(sql));
        // SAFETY: it is a parsed query in this memory.
        Self::analyze(memory, sql, None).map(|statement| unsafe { Select::new(statement.query, memory) })
    }

    /// Does all that `EXPLAIN` would with what a user wrote, if that is one `SELECT`. Gives the relations that its plan rests on.
    pub fn explain(memory: MemoryContext<'a>, sql: &str) -> Option<Vec<pg_sys::Oid>> {
        check_syntax(&string::write(sql));
        // SAFETY: it is an analyzed `SELECT`.
        Self::analyze(memory, sql, None)
            .map(|statement| unsafe { prepared::start_only(statement.query, &string::write(sql)) })
    }

    fn analyze(memory: MemoryContext<'a>, sql: &str, input: Option<&[ColumnType]>) -> Option<Self> {
        let sql = string::write(sql);
        // SAFETY: the parser copies what it keeps of the text, and gives raw statements.
        memory.within(|| unsafe {
            let &[raw] = items::<pg_sys::RawStmt>(pg!(pg_parse_query(sql.as_ptr()))) else { return None };
            if (*(*raw).stmt).type_ != NodeTag::T_SelectStmt {
                return None;
            }
            // It gets no source text, so that an error points at no place in the user's own statement.
            let state = pg!(make_parsestate(null_mut()));
            (*state).p_queryEnv =
                input.map_or(null_mut(), |input| environment(memory, describe(memory, input), null_mut()));
            let query = pg!(transformTopLevelStmt(state, raw));
            let is_select = (*query).commandType == pg_sys::CmdType::CMD_SELECT;
            let variables = Expr::targets((*query).targetList).into_iter().flat_map(Expr::variables).collect();
            is_select.then(|| Self {
                query,
                memory,
                input: input.map(Vec::from),
                variables,
                rewriting: Rewriting::Needed,
            })
        })
    }

    /// Its select list.
    pub fn columns(&self) -> Vec<Expr<'a>> {
        // SAFETY: the query lives in the memory.
        unsafe { Expr::targets((*self.query).targetList) }
    }

    /// The executor trusts a `Var` to name a column of its type. It also trusts the query to have set up what a
    /// subquery, a parameter or a window reads, and a subquery may hold `Var`s that no walk of ours meets.
    fn check_is_own(&self, expr: Expr<'a>) {
        use NodeTag::*;
        let is_own = |node: Expr<'a>| match node.tag() {
            T_Var => self.variables.contains(&node),
            T_SubLink | T_SubPlan | T_AlternativeSubPlan | T_Param | T_PlaceHolderVar => false,
            T_WindowFunc | T_GroupingFunc => false,
            _ => true,
        };
        assert!(expr.nodes().into_iter().all(is_own), "the expression reads from another query");
    }

    /// Adds to its `WHERE`. The conditions' columns are those of this statement.
    pub fn restrict(self, conditions: impl IntoIterator<Item = Expr<'a>>) -> Self {
        let conditions: Vec<_> = conditions.into_iter().collect();
        for &condition in &conditions {
            self.check_is_own(condition);
            assert!(!has_aggregate(condition), "the condition has an aggregate");
        }
        // SAFETY: the query is this statement's own.
        unsafe {
            let tree = &mut *(*self.query).jointree;
            let earlier = (!tree.quals.is_null()).then(|| Expr::new(tree.quals));
            tree.quals = Expr::all_of(self.memory, earlier.into_iter().chain(conditions)).node();
        }
        self
    }

    /// Makes it return these, which are written in its own columns, in place of its select list.
    pub fn select(self, columns: impl IntoIterator<Item = Expr<'a>>) -> Self {
        let columns: Vec<_> = columns.into_iter().collect();
        columns.iter().for_each(|&column| self.check_is_own(column));
        // SAFETY: as in `restrict`.
        self.memory.within(|| unsafe {
            let entries = (1..).zip(&columns).map(|(number, column)| {
                pg!(makeTargetEntry(copy(column.node()), number, c"column".as_ptr().cast_mut(), false))
            });
            (*self.query).targetList = list(entries);
            (*self.query).hasAggs = columns.iter().copied().any(has_aggregate);
        });
        self
    }

    /// Groups it by its first columns.
    pub fn group_by(self, keys: usize) -> Self {
        // SAFETY: as in `restrict`. The lookup raises an error for a type that has no order.
        self.memory.within(|| unsafe {
            let entries = &items::<pg_sys::TargetEntry>((*self.query).targetList)[..keys];
            let clauses = (1..).zip(entries).map(|(reference, &entry)| {
                (*entry).ressortgroupref = reference;
                let mut clause = pg_sys::SortGroupClause {
                    type_: NodeTag::T_SortGroupClause,
                    tleSortGroupRef: reference,
                    ..Default::default()
                };
                let key = Expr::new((*entry).expr).value_type().oid;
                let (less, equal, hashable) = (&raw mut clause.sortop, &raw mut clause.eqop, &raw mut clause.hashable);
                pg!(get_sort_group_operators(key, true, true, false, less, equal, null_mut(), hashable));
                self.memory.place(clause)
            });
            (*self.query).groupClause = list(clauses);
        });
        self
    }

    /// Plans it, to be run many times.
    pub fn prepare(self) -> Prepared {
        self.plan(Workers::None)
    }

    /// The same, with workers if they help.
    pub fn prepare_in_parallel(self) -> Prepared {
        self.plan(Workers::IfTheyHelp)
    }

    fn plan(self, workers: Workers) -> Prepared {
        // SAFETY: it was analyzed with this input, and has been given only its own columns since.
        unsafe { Prepared::new(self.query, self.input, workers, self.rewriting) }
    }

    /// Runs it under the active snapshot.
    pub fn run(self, each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        self.prepare().run(None, each)
    }

    /// The same, for one that reads `input`.
    pub fn run_over(self, input: &Tuplestore, each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        self.prepare().run(Some(input), each)
    }

    /// The same, with workers if they help. Until it ends, rows can be inserted but not deleted.
    pub fn run_in_parallel(self, each: impl FnMut(Tuple<'_>) -> Result<()>) -> Result<()> {
        self.plan(Workers::IfTheyHelp).run(None, each)
    }

    /// Writes its rows straight into a heap that has their columns, and is locked for writing.
    pub fn run_into(self, table: &Relation) -> Result<()> {
        HeapWriter::with(table, |writer| {
            self.run(|row| {
                writer.insert(&row.values(), None);
                Ok(())
            })
        })
    }

    pub fn has_rows(self) -> Result<bool> {
        Ok(!self.rows(|_| ())?.is_empty())
    }

    /// What `read` makes of each row.
    pub fn rows<T>(self, mut read: impl FnMut(Tuple<'_>) -> T) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.run(|row| {
            rows.push(read(row));
            Ok(())
        })?;
        Ok(rows)
    }
}

/// Raises any error that the parser finds in a user's text, with its position in that text.
fn check_syntax(text: &std::ffi::CStr) {
    // SAFETY: an error leaves the connection to the end of the transaction.
    unsafe {
        pg!(SPI_connect());
        pg!(SPI_prepare(text.as_ptr(), 0, null_mut()));
        pg!(SPI_finish());
    }
}

fn has_aggregate(expr: Expr<'_>) -> bool {
    expr.nodes().into_iter().any(|node| node.tag() == NodeTag::T_Aggref)
}
