//! A query's grouping step and the tables under it, as the planner has them.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, PathTarget, PlannerInfo, RelOptInfo};

use super::Expr;
use super::expr::{items, list};

/// The aggregation of one table, with or without `GROUP BY`.
pub struct Grouping<'a> {
    pub(super) root: *mut PlannerInfo,
    pub(super) input: *mut RelOptInfo,
    pub(super) output: *mut RelOptInfo,
    pub(super) extra: &'a pg_sys::GroupPathExtraData,
}

/// A column of the partial aggregation's result.
#[derive(Clone, Copy)]
pub enum Output<'a> {
    Key(Expr<'a>),
    /// An aggregate, or a column that the keys determine.
    Other(Expr<'a>),
}

/// A heap table that the query reads: its one table, or one of that table's partitions or children.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub(super) rel: *mut RelOptInfo,
    /// The partial aggregation's result, in this table's columns.
    pub(super) target: *mut PathTarget,
    query: PhantomData<&'a ()>,
}

/// The planner's settings.
pub struct Costs {
    pub per_tuple: f64,
    pub per_operator: f64,
    /// The bytes that a hash aggregate may take.
    pub hash_memory: f64,
    pub leader_participates: bool,
    pub allows_sequential_scans: bool,
}

impl Costs {
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                per_tuple: pg_sys::cpu_tuple_cost,
                per_operator: pg_sys::cpu_operator_cost,
                hash_memory: pg_sys::get_hash_memory_limit() as f64,
                leader_participates: pg_sys::parallel_leader_participation,
                allows_sequential_scans: pg_sys::enable_seqscan,
            }
        }
    }
}

impl<'a> Grouping<'a> {
    /// Whether this aggregates the rows of one table, and may be split into a partial and a final step.
    /// That rules out grouping sets, and aggregates with `DISTINCT` or `ORDER BY`.
    pub fn splits_over_one_table(&self) -> bool {
        // SAFETY: the planner's structures are live.
        unsafe {
            self.extra.flags & pg_sys::GROUPING_CAN_PARTIAL_AGG as i32 != 0
                && (*(*self.root).parse).hasAggs
                && (*self.input).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && (*self.input).rtekind == pg_sys::RTEKind::RTE_RELATION
                && (*self.root).placeholder_list.is_null()
                && !pg_sys::is_dummy_rel(self.input)
        }
    }

    /// The cost of the cheapest plan so far.
    pub fn cheapest_cost(&self) -> f64 {
        // SAFETY: the list holds paths.
        unsafe {
            items::<pg_sys::Path>((*self.output).pathlist)
                .iter()
                .map(|&path| (*path).total_cost)
                .fold(f64::INFINITY, f64::min)
        }
    }

    /// The cost of reading the table's own pages in order, without those of any partitions or children.
    pub fn read_cost(&self) -> f64 {
        // SAFETY: the relation is live.
        read_cost(unsafe { &*self.input })
    }

    /// The rows that pass the `WHERE` clause.
    pub fn rows(&self) -> f64 {
        // SAFETY: the relation is live.
        unsafe { (*self.input).rows }
    }

    /// The clauses that groups are told apart by. From PostgreSQL 16 on, redundant ones are left out.
    pub(super) fn clauses(&self) -> *mut List {
        // SAFETY: the planner's structures are live.
        unsafe {
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            return (*(*self.root).parse).groupClause;
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            return (*self.root).processed_groupClause;
        }
    }

    /// The query's table as a whole, with what a `Partial Aggregate` over it would return: the keys, then the
    /// aggregates and other columns that the select list and `HAVING` need.
    pub fn table(&self) -> Table<'a> {
        // SAFETY: the planner's structures are live, and the aggregates are copied before they are marked.
        unsafe {
            let (grouped, target) = ((*self.output).reltarget, pg_sys::create_empty_pathtarget());
            let mut others = vec![self.extra.havingQual];
            for (position, &expr) in items::<pg_sys::Expr>((*grouped).exprs).iter().enumerate() {
                match label(grouped, position) {
                    0 => others.push(expr.cast()),
                    label if pg_sys::get_sortgroupref_clause_noerr(label, self.clauses()).is_null() => {
                        others.push(expr.cast())
                    }
                    label => pg_sys::add_column_to_pathtarget(target, expr, label),
                }
            }
            let flags =
                pg_sys::PVC_INCLUDE_AGGREGATES | pg_sys::PVC_RECURSE_WINDOWFUNCS | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
            let needed = pg_sys::pull_var_clause(list(others).cast(), flags as i32);
            let needed = pg_sys::copyObjectImpl(needed.cast()).cast::<List>();
            for &node in items::<pg_sys::Node>(needed).iter().filter(|&&node| (*node).type_ == NodeTag::T_Aggref) {
                pg_sys::mark_partial_aggref(node.cast(), pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL);
            }
            pg_sys::add_new_columns_to_pathtarget(target, needed);
            Table { rel: self.input, target: pg_sys::set_pathtarget_cost_width(self.root, target), query: PhantomData }
        }
    }

    /// The tables that hold the rows of `table` and were not pruned, or `None` unless all are plain heap tables.
    pub fn heaps(&self, table: Table<'a>) -> Option<Vec<Table<'a>>> {
        // SAFETY: the planner's structures are live, and it holds a lock on each table.
        unsafe {
            let (root, number) = (self.root, (*table.rel).relid);
            let entry = &**(*root).simple_rte_array.add(number as usize);
            if !(is_postgres_own((*table.rel).pathlist) && is_postgres_own((*table.rel).partial_pathlist)) {
                return None;
            }
            if !entry.inh {
                let stored = [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8));
                return (stored && entry.tablesample.is_null() && super::heap::is_heap(entry.relid))
                    .then(|| vec![table]);
            }
            let mut heaps = Vec::new();
            for &link in items::<pg_sys::AppendRelInfo>((*root).append_rel_list) {
                let rel = *(*root).simple_rel_array.add((*link).child_relid as usize);
                if (*link).parent_relid == number && !rel.is_null() && !pg_sys::is_dummy_rel(rel) {
                    let target = pg_sys::copy_pathtarget(table.target);
                    (*target).exprs =
                        pg_sys::adjust_appendrel_attrs(root, (*target).exprs.cast(), 1, [link].as_mut_ptr()).cast();
                    heaps.extend(self.heaps(Table { rel, target, query: PhantomData })?);
                }
            }
            Some(heaps)
        }
    }

    /// PostgreSQL's estimate of the distinct combinations of these expressions among so many rows.
    pub fn distinct(&self, exprs: &[Expr<'_>], rows: f64) -> f64 {
        let exprs = list(exprs.iter().map(|expr| expr.0));
        // SAFETY: the expressions belong to this query.
        unsafe {
            #[cfg(feature = "pg13")]
            return pg_sys::estimate_num_groups(self.root, exprs, rows, null_mut());
            #[cfg(not(feature = "pg13"))]
            return pg_sys::estimate_num_groups(self.root, exprs, rows, null_mut(), null_mut());
        }
    }

    /// The cost of evaluating an expression: once, and for each row.
    pub fn evaluation_cost(&self, expr: Expr<'_>) -> (f64, f64) {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression belongs to this query.
        unsafe { pg_sys::cost_qual_eval_node(&mut cost, expr.0, self.root) };
        (cost.startup, cost.per_tuple)
    }

    /// The workers that PostgreSQL would give a scan of this table, or 0 if the query must not be parallel there.
    pub fn workers(&self, table: Table<'_>) -> i32 {
        // SAFETY: the planner's structures are live.
        unsafe {
            if !(*self.output).consider_parallel || !(*table.rel).consider_parallel {
                return 0;
            }
            pg_sys::compute_parallel_worker(
                table.rel,
                (*table.rel).pages.into(),
                -1.0,
                pg_sys::max_parallel_workers_per_gather,
            )
        }
    }
}

/// Whether PostgreSQL's own scans give all the rows of these paths. Another extension's scan may find rows that are
/// not in the heap, as TimescaleDB's does in a compressed chunk.
///
/// # Safety
/// The list holds paths.
unsafe fn is_postgres_own(paths: *mut List) -> bool {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let above = |path| is_postgres_own(list([path]));
        items::<pg_sys::Path>(paths).iter().all(|&path| match (*path).type_ {
            NodeTag::T_Path => (*path).pathtype == NodeTag::T_SeqScan,
            NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath | NodeTag::T_TidPath => true,
            #[cfg(not(feature = "pg13"))]
            NodeTag::T_TidRangePath => true,
            NodeTag::T_AppendPath => is_postgres_own((*path.cast::<pg_sys::AppendPath>()).subpaths),
            NodeTag::T_MergeAppendPath => is_postgres_own((*path.cast::<pg_sys::MergeAppendPath>()).subpaths),
            NodeTag::T_ProjectionPath => above((*path.cast::<pg_sys::ProjectionPath>()).subpath),
            NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => above((*path.cast::<pg_sys::SortPath>()).subpath),
            NodeTag::T_GatherPath => above((*path.cast::<pg_sys::GatherPath>()).subpath),
            NodeTag::T_GatherMergePath => above((*path.cast::<pg_sys::GatherMergePath>()).subpath),
            _ => false,
        })
    }
}

/// The `GROUP BY` or `ORDER BY` label of a target's column, or 0.
///
/// # Safety
/// The target is live and has this column.
pub(super) unsafe fn label(target: *mut PathTarget, position: usize) -> pg_sys::Index {
    // SAFETY: the labels are null, or one for each column.
    unsafe { if (*target).sortgrouprefs.is_null() { 0 } else { *(*target).sortgrouprefs.add(position) } }
}

impl<'a> Table<'a> {
    fn rel(self) -> &'a RelOptInfo {
        // SAFETY: the relation is live while the query is planned.
        unsafe { &*self.rel }
    }

    pub fn outputs(self) -> Vec<Output<'a>> {
        // SAFETY: the target is live, and only its keys have labels.
        unsafe {
            let output = |(position, expr)| {
                if label(self.target, position) != 0 { Output::Key(expr) } else { Output::Other(expr) }
            };
            Expr::all((*self.target).exprs).into_iter().enumerate().map(output).collect()
        }
    }

    /// The rows before the `WHERE` clause.
    pub fn tuples(self) -> f64 {
        self.rel().tuples
    }

    /// The rows after it.
    pub fn rows(self) -> f64 {
        self.rel().rows
    }

    /// The cost of the `WHERE` clause, once and for each row, if there is one.
    pub fn filter_cost(self) -> Option<(f64, f64)> {
        let cost = self.rel().baserestrictcost;
        (!self.rel().baserestrictinfo.is_null()).then_some((cost.startup, cost.per_tuple))
    }

    /// The cost of reading all its pages in order.
    pub fn read_cost(self) -> f64 {
        read_cost(self.rel())
    }
}

fn read_cost(rel: &RelOptInfo) -> f64 {
    let mut per_page = 0.0;
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_tablespace_page_costs(rel.reltablespace, null_mut(), &mut per_page) };
    per_page * f64::from(rel.pages)
}
