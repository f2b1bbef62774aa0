//! A query's grouping step and the tables under it, as the planner has them. The files beside this one add paths.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, PathTarget, PlannerInfo, RelOptInfo};

use super::subplans;
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::tree::Expr;

/// The aggregation of one table, with or without `GROUP BY`.
pub struct Grouping<'a> {
    pub root: *mut PlannerInfo,
    pub input: *mut RelOptInfo,
    pub output: *mut RelOptInfo,
    pub extra: &'a pg_sys::GroupPathExtraData,
}

/// The query's one table, or one of that table's partitions or children.
#[derive(Clone, Copy)]
pub struct Table<'a> {
    pub rel: *mut RelOptInfo,
    /// The partial aggregation's result, in this table's columns.
    pub target: *mut PathTarget,
    query: PhantomData<&'a ()>,
}

/// What `ANALYZE` found out about a column.
#[derive(Default)]
pub struct ColumnStatistics {
    /// The bits of each bound of the histogram, in order. They mean something for a type that is passed by value.
    pub bounds: Vec<u64>,
    /// How closely the rows' order follows the values', from −1 to 1.
    pub correlation: f64,
}

/// The planner's settings.
pub struct Costs {
    pub per_tuple: f64,
    pub per_operator: f64,
    pub leader_participates: bool,
    pub allows_sequential_scans: bool,
    pub allows_bitmap_scans: bool,
}

impl Costs {
    pub fn current() -> Self {
        // SAFETY: a backend has one thread.
        unsafe {
            Self {
                per_tuple: pg_sys::cpu_tuple_cost,
                per_operator: pg_sys::cpu_operator_cost,
                leader_participates: pg_sys::parallel_leader_participation,
                allows_sequential_scans: pg_sys::enable_seqscan,
                allows_bitmap_scans: pg_sys::enable_bitmapscan,
            }
        }
    }
}

impl<'a> Grouping<'a> {
    pub fn has_sets(&self) -> bool {
        // SAFETY: the planner's structures are live.
        unsafe { !(*(*self.root).parse).groupingSets.is_null() }
    }

    /// Whether this aggregates the rows of one table, and may be split into a partial and a final step.
    pub fn splits_over_one_table(&self) -> bool {
        // SAFETY: the planner's structures are live.
        unsafe {
            (self.extra.flags & pg_sys::GROUPING_CAN_PARTIAL_AGG as i32 != 0 || self.has_sets())
                && (*(*self.root).parse).hasAggs
                && (*self.input).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && (*self.input).rtekind == pg_sys::RTEKind::RTE_RELATION
                && (*self.root).placeholder_list.is_null()
                && !pg!(is_dummy_rel(self.input))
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
    pub fn clauses(&self) -> *mut List {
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
            let (grouped, target) = ((*self.output).reltarget, pg!(create_empty_pathtarget()));
            let mut others = Vec::<*mut pg_sys::Node>::new();
            for (position, &expr) in items::<pg_sys::Expr>((*grouped).exprs).iter().enumerate() {
                match label(grouped, position) {
                    0 => others.push(expr.cast()),
                    label if pg!(get_sortgroupref_clause_noerr(label, self.clauses())).is_null() => {
                        others.push(expr.cast())
                    }
                    label => pg!(add_column_to_pathtarget(target, self.before_grouping(expr), label)),
                }
            }
            others.push(self.extra.havingQual);
            let needed = self.columns_and_aggregates(others, (*target).exprs);
            for &node in items::<pg_sys::Node>(needed).iter().filter(|&&node| (*node).type_ == NodeTag::T_Aggref) {
                pg!(mark_partial_aggref(node.cast(), pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL));
            }
            pg!(add_new_columns_to_pathtarget(target, needed));
            Table { rel: self.input, target: pg!(set_pathtarget_cost_width(self.root, target)), query: PhantomData }
        }
    }

    /// Copies of the columns and aggregates that the step above needs to compute these from the keys.
    ///
    /// # Safety
    /// They are expressions or lists of this query, and so are the keys.
    unsafe fn columns_and_aggregates(&self, exprs: Vec<*mut pg_sys::Node>, keys: *mut List) -> *mut List {
        let flags = pg_sys::PVC_INCLUDE_AGGREGATES | pg_sys::PVC_RECURSE_WINDOWFUNCS | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
        // SAFETY: the caller's promise. Each cast follows the node's tag.
        unsafe {
            let pull = |node: *mut pg_sys::Node| items::<pg_sys::Node>(pg!(pull_var_clause(node, flags as i32)));
            let mut needed = Vec::new();
            for &node in pull(self.before_grouping(copy(list(exprs))).cast()) {
                if (*node).type_ != NodeTag::T_GroupingFunc {
                    needed.push(node);
                    continue;
                }
                // `GROUPING()` never evaluates its arguments, but the plan must still be able to name them. One that
                // has a subquery is not equal to its key, since each of the two was planned apart.
                for &argument in items::<pg_sys::Node>((*node.cast::<pg_sys::GroupingFunc>()).args) {
                    if !pg!(list_member(keys, argument.cast())) {
                        needed.extend(pull(argument));
                    }
                }
            }
            list(needed)
        }
    }

    /// Whether evaluating one of this query's expressions may call a volatile function, also in a subquery.
    pub fn is_volatile(&self, expr: Expr<'a>) -> bool {
        // SAFETY: the expression belongs to this query.
        unsafe { subplans::is_volatile(self.root, expr) }
    }

    /// An expression as it is below the grouping step. From PostgreSQL 18, one above it notes that grouping sets may
    /// make it NULL.
    ///
    /// # Safety
    /// It is null, or an expression or a list of this query.
    unsafe fn before_grouping<T>(&self, node: *mut T) -> *mut T {
        #[cfg(feature = "pg18")]
        // SAFETY: the caller's promise.
        unsafe {
            if self.has_sets() && (*(*self.root).parse).hasGroupRTE {
                let step = pg!(bms_make_singleton((*self.root).group_rtindex));
                return pg!(remove_nulling_relids(node.cast(), step, std::ptr::null())).cast();
            }
        }
        node
    }

    /// The columns of this step's result.
    pub fn results(&self) -> Vec<Expr<'a>> {
        // SAFETY: the relation and its target are live.
        unsafe { Expr::all((*(*self.output).reltarget).exprs) }
    }

    /// The paths that the planner has found for this step. They borrow from it, since offering another may free them.
    pub fn paths(&self) -> Vec<Path<'_>> {
        // SAFETY: the relation is live.
        unsafe { Path::all(self.output) }
    }

    fn entry(&self, table: Table<'a>) -> &'a pg_sys::RangeTblEntry {
        // SAFETY: the table belongs to this query.
        unsafe { &**(*self.root).simple_rte_array.add(table.number() as usize) }
    }

    /// The partitions or children of a table that were not pruned, or `None` if the table stands for itself.
    pub fn children(&self, table: Table<'a>) -> Option<Vec<Table<'a>>> {
        // SAFETY: the planner's structures are live.
        self.entry(table).inh.then(|| unsafe {
            let (root, mut children) = (self.root, Vec::new());
            for &link in items::<pg_sys::AppendRelInfo>((*root).append_rel_list) {
                let rel = *(*root).simple_rel_array.add((*link).child_relid as usize);
                if (*link).parent_relid == table.number() && !rel.is_null() && !pg!(is_dummy_rel(rel)) {
                    let target = pg!(copy_pathtarget(table.target));
                    (*target).exprs =
                        pg!(adjust_appendrel_attrs(root, (*target).exprs.cast(), 1, [link].as_mut_ptr())).cast();
                    children.push(Table { rel, target, query: PhantomData });
                }
            }
            children
        })
    }

    /// Whether the query reads all of a table that the heap access method stores.
    pub fn is_heap(&self, table: Table<'a>) -> bool {
        let entry = self.entry(table);
        let is_stored = [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&(entry.relkind as u8));
        // SAFETY: the planner holds a lock on the table, which is used only while it is open.
        is_stored
            && entry.tablesample.is_null()
            && unsafe {
                let relation = pg!(table_open(entry.relid, pg_sys::NoLock as _));
                let is_heap = (*relation).rd_tableam == pg!(GetHeapamTableAmRoutine());
                pg!(table_close(relation, pg_sys::NoLock as _));
                is_heap
            }
    }

    /// PostgreSQL's estimate of the distinct combinations of these expressions among so many rows.
    pub fn distinct(&self, exprs: &[Expr<'_>], rows: f64) -> f64 {
        let exprs = list(exprs.iter().map(|expr| expr.node::<pg_sys::Node>()));
        // SAFETY: the expressions belong to this query.
        unsafe {
            #[cfg(feature = "pg13")]
            return pg!(estimate_num_groups(self.root, exprs, rows, null_mut()));
            #[cfg(not(feature = "pg13"))]
            return pg!(estimate_num_groups(self.root, exprs, rows, null_mut(), null_mut()));
        }
    }

    /// The bytes that these expressions take together in a usual row.
    pub fn width(&self, exprs: &[Expr<'_>]) -> f64 {
        // SAFETY: the expressions belong to this query.
        unsafe {
            let target = pg!(create_empty_pathtarget());
            (*target).exprs = list(exprs.iter().map(|expr| expr.node::<pg_sys::Node>()));
            (*pg!(set_pathtarget_cost_width(self.root, target))).width.into()
        }
    }

    pub fn statistics(&self, column: Expr<'_>) -> ColumnStatistics {
        let mut statistics = ColumnStatistics::default();
        let mut variable = pg_sys::VariableStatData::default();
        // SAFETY: the expression belongs to this query, and each slot is read between its fetch and its release.
        unsafe {
            pg!(examine_variable(self.root, column.node(), 0, &mut variable));
            if variable.statsTuple.is_null() {
                return statistics;
            }
            let read = |kind: u32, part: u32, reader: &mut dyn FnMut(&pg_sys::AttStatsSlot)| {
                let mut slot = pg_sys::AttStatsSlot::default();
                if pg!(get_attstatsslot(&mut slot, variable.statsTuple, kind as _, pg_sys::InvalidOid, part as _)) {
                    reader(&slot);
                    pg!(free_attstatsslot(&mut slot));
                }
            };
            read(pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::ATTSTATSSLOT_VALUES, &mut |slot| {
                statistics.bounds =
                    (0..slot.nvalues as usize).map(|bound| (*slot.values.add(bound)).value() as u64).collect();
            });
            read(pg_sys::STATISTIC_KIND_CORRELATION, pg_sys::ATTSTATSSLOT_NUMBERS, &mut |slot| {
                statistics.correlation = if slot.nnumbers == 1 { (*slot.numbers).into() } else { 0.0 };
            });
            if let Some(release) = variable.freefunc {
                protect(|| release(variable.statsTuple));
            }
        }
        statistics
    }

    /// The cost of evaluating an expression: once, and for each row.
    pub fn evaluation_cost(&self, expr: Expr<'_>) -> (f64, f64) {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression belongs to this query.
        unsafe { pg!(cost_qual_eval_node(&mut cost, expr.node(), self.root)) };
        (cost.startup, cost.per_tuple)
    }

    /// The workers that PostgreSQL would give a scan of so many pages of this table, or 0 if the query must not be
    /// parallel there.
    pub fn workers(&self, table: Table<'_>, pages: f64) -> i32 {
        // SAFETY: the planner's structures are live.
        unsafe {
            if !(*self.output).consider_parallel || !(*table.rel).consider_parallel {
                return 0;
            }
            pg!(compute_parallel_worker(table.rel, pages, -1.0, pg_sys::max_parallel_workers_per_gather,))
        }
    }
}

/// One of the planner's ways to get some rows.
#[derive(Clone, Copy)]
pub struct Path<'a>(pub *mut pg_sys::Path, PhantomData<&'a ()>);

impl Path<'_> {
    /// # Safety
    /// The path lives as long as the result.
    pub unsafe fn new<T>(path: *mut T) -> Self {
        Self(path.cast(), PhantomData)
    }

    /// The relation's paths, serial and partial.
    ///
    /// # Safety
    /// The relation lives as long as the result.
    unsafe fn all(rel: *mut RelOptInfo) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let paths = items::<pg_sys::Path>((*rel).pathlist).iter().chain(items((*rel).partial_pathlist));
            paths.map(|&path| Self::new(path)).collect()
        }
    }

    /// The plan node that it would become.
    pub fn step(self) -> NodeTag {
        // SAFETY: the path is live.
        unsafe { (*self.0).pathtype }
    }

    pub fn table_number(self) -> u32 {
        // SAFETY: the path and its relation are live.
        unsafe { (*(*self.0).parent).relid }
    }

    /// The paths under it, if it is one of PostgreSQL's steps that pass on, sort or group their rows.
    pub fn inputs(self) -> Option<Vec<Self>> {
        let path = self.0;
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let inputs = match (*path).type_ {
                NodeTag::T_AppendPath => items((*path.cast::<pg_sys::AppendPath>()).subpaths),
                NodeTag::T_MergeAppendPath => items((*path.cast::<pg_sys::MergeAppendPath>()).subpaths),
                NodeTag::T_ProjectionPath => &[(*path.cast::<pg_sys::ProjectionPath>()).subpath],
                NodeTag::T_SortPath | NodeTag::T_IncrementalSortPath => &[(*path.cast::<pg_sys::SortPath>()).subpath],
                NodeTag::T_GatherPath => &[(*path.cast::<pg_sys::GatherPath>()).subpath],
                NodeTag::T_GatherMergePath => &[(*path.cast::<pg_sys::GatherMergePath>()).subpath],
                NodeTag::T_GroupingSetsPath => &[(*path.cast::<pg_sys::GroupingSetsPath>()).subpath],
                NodeTag::T_AggPath => &[(*path.cast::<pg_sys::AggPath>()).subpath],
                _ => return None,
            };
            Some(inputs.iter().map(|&input| Self::new(input)).collect())
        }
    }
}

/// The `GROUP BY` or `ORDER BY` label of a target's column, or 0.
///
/// # Safety
/// The target is live and has this column.
pub unsafe fn label(target: *mut PathTarget, position: usize) -> pg_sys::Index {
    // SAFETY: the labels are null, or one for each column.
    unsafe { if (*target).sortgrouprefs.is_null() { 0 } else { *(*target).sortgrouprefs.add(position) } }
}

impl<'a> Table<'a> {
    fn rel(self) -> &'a RelOptInfo {
        // SAFETY: the relation is live while the query is planned.
        unsafe { &*self.rel }
    }

    /// Its place in the query's range table.
    pub fn number(self) -> u32 {
        self.rel().relid
    }

    /// Whether another extension keeps notes of its own on it.
    pub fn is_marked(self) -> bool {
        !self.rel().fdw_private.is_null()
    }

    pub fn paths(self) -> Vec<Path<'a>> {
        // SAFETY: the relation is live while the query is planned.
        unsafe { Path::all(self.rel) }
    }

    fn outputs(self, keys: bool) -> Vec<Expr<'a>> {
        // SAFETY: the target is live, and only its keys have labels.
        unsafe {
            let outputs = Expr::all((*self.target).exprs).into_iter().enumerate();
            outputs.filter(|&(position, _)| (label(self.target, position) != 0) == keys).map(|(_, expr)| expr).collect()
        }
    }

    pub fn keys(self) -> Vec<Expr<'a>> {
        self.outputs(true)
    }

    /// The aggregates, and the columns that the keys determine.
    pub fn others(self) -> Vec<Expr<'a>> {
        self.outputs(false)
    }

    /// The parts of the `WHERE` clause, and of any row security policy.
    pub fn conditions(self) -> Vec<Expr<'a>> {
        // SAFETY: the list holds restrictions.
        unsafe {
            items::<pg_sys::RestrictInfo>(self.rel().baserestrictinfo)
                .iter()
                .map(|&each| Expr::new((*each).clause))
                .collect()
        }
    }

    pub fn pages(self) -> f64 {
        self.rel().pages.into()
    }

    /// The rows before the `WHERE` clause.
    pub fn tuples(self) -> f64 {
        self.rel().tuples
    }

    /// The rows after it.
    pub fn rows(self) -> f64 {
        self.rel().rows
    }

    /// The cost of reading all its pages in order.
    pub fn read_cost(self) -> f64 {
        read_cost(self.rel())
    }
}

fn read_cost(rel: &RelOptInfo) -> f64 {
    let mut per_page = 0.0;
    // SAFETY: a catalog lookup.
    unsafe { pg!(get_tablespace_page_costs(rel.reltablespace, null_mut(), &mut per_page)) };
    per_page * f64::from(rel.pages)
}
