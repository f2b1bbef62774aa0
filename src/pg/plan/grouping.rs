//! A query's grouping step, as the planner has it. The files beside this one add paths.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, NodeTag, Oid, PlannerInfo, RelOptInfo};

use super::path::Path;
use super::subplans;
use super::table::{Table, read_cost, sortgroupref};
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::tree::{Expr, Syntax};

/// What a grouping step reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    Table,
    Join,
}

/// The aggregation of a table or a join, with or without `GROUP BY`.
pub struct Grouping<'a> {
    pub(super) root: *mut PlannerInfo,
    pub(super) input: *mut RelOptInfo,
    pub(super) output: *mut RelOptInfo,
    pub(super) extra: &'a pg_sys::GroupPathExtraData,
    /// The planner's. All that is made for the query goes there, whichever context is current.
    pub(super) memory: MemoryContext<'a>,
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
    pub per_page: f64,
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
                per_page: pg_sys::seq_page_cost,
                leader_participates: pg_sys::parallel_leader_participation,
                allows_sequential_scans: pg_sys::enable_seqscan,
                allows_bitmap_scans: pg_sys::enable_bitmapscan,
            }
        }
    }
}

impl<'a> Grouping<'a> {
    /// # Safety
    /// These are the arguments of `create_upper_paths_hook` for the grouping step, and live for `'a`.
    pub(super) unsafe fn new(
        root: *mut PlannerInfo,
        input: *mut RelOptInfo,
        output: *mut RelOptInfo,
        extra: &'a pg_sys::GroupPathExtraData,
    ) -> Self {
        // SAFETY: the hook is called in the planner's memory.
        Self { root, input, output, extra, memory: unsafe { MemoryContext::current() } }
    }

    pub fn root(&self) -> *mut PlannerInfo {
        self.root
    }

    pub fn memory(&self) -> MemoryContext<'a> {
        self.memory
    }

    /// The relation of the grouped rows.
    pub fn output(&self) -> *mut RelOptInfo {
        self.output
    }

    pub fn has_sets(&self) -> bool {
        // SAFETY: the planner's structures are live.
        unsafe { !(*(*self.root).parse).groupingSets.is_null() }
    }

    /// `None` unless this may be split into a partial and a final step.
    pub fn splits_over(&self) -> Option<Input> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let splits = (self.extra.flags & pg_sys::GROUPING_CAN_PARTIAL_AGG as i32 != 0 || self.has_sets())
                && (*self.root).placeholder_list.is_null()
                && !pg!(is_dummy_rel(self.input));
            match ((*self.input).reloptkind, (*self.input).rtekind) {
                (pg_sys::RelOptKind::RELOPT_BASEREL, pg_sys::RTEKind::RTE_RELATION) if splits => Some(Input::Table),
                (pg_sys::RelOptKind::RELOPT_JOINREL, _) if splits => Some(Input::Join),
                _ => None,
            }
        }
    }

    /// Whether any aggregate has `DISTINCT` or `ORDER BY`.
    pub fn has_ordered_aggregates(&self) -> bool {
        let mut nodes = [self.results(), self.having()].concat().into_iter().flat_map(Expr::nodes);
        nodes.any(|node| matches!(node.syntax(), Syntax::Aggregate(call) if !call.plain))
    }

    /// The cost of the cheapest plan so far. One with a step that is turned off has a great cost, as before PostgreSQL 18.
    pub fn cheapest_cost(&self) -> f64 {
        const DISABLED: f64 = 1e10;
        // SAFETY: the list holds paths.
        unsafe {
            items::<pg_sys::Path>((*self.output).pathlist)
                .iter()
                .map(|&path| (*path).total_cost.max(if Path::new(path).is_disabled() { DISABLED } else { 0.0 }))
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

    /// The query's table or join as a whole, with what a `Partial Aggregate` over it would return: the keys, then the
    /// aggregates and other columns that the select list and `HAVING` need.
    pub fn table(&self) -> Table<'a> {
        // SAFETY: the planner's structures are live, and the aggregates are copied before they are marked.
        self.memory.within(|| unsafe {
            let (grouped, target) = ((*self.output).reltarget, pg!(create_empty_pathtarget()));
            let mut others = Vec::<*mut pg_sys::Node>::new();
            for (position, &expr) in items::<pg_sys::Expr>((*grouped).exprs).iter().enumerate() {
                match sortgroupref(grouped, position) {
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
            Table::new(self.input, pg!(set_pathtarget_cost_width(self.root, target)))
        })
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

    /// The parts of its `HAVING`.
    pub fn having(&self) -> Vec<Expr<'a>> {
        // SAFETY: by now it is a list of expressions.
        unsafe { Expr::all(self.extra.havingQual.cast()) }
    }

    /// The paths that the planner has found for this step. They borrow from it, since offering another may free them.
    pub fn paths(&self) -> Vec<Path<'_>> {
        // SAFETY: the relation is live.
        unsafe { Path::all(self.output) }
    }

    fn range_table_entry(&self, table: Table<'a>) -> &'a pg_sys::RangeTblEntry {
        // SAFETY: the table belongs to this query.
        unsafe { &**(*self.root).simple_rte_array.add(table.relid() as usize) }
    }

    pub fn oid_of(&self, table: Table<'a>) -> Oid {
        self.range_table_entry(table).relid
    }

    /// The place in the range table and the OID of each table that the query's own level reads.
    pub fn stored_tables(&self) -> impl Iterator<Item = (u32, Oid)> {
        // SAFETY: the planner's structures are live, and each relation has an entry.
        self.base_relations().into_iter().filter_map(|rel| unsafe {
            let entry = &**(*self.root).simple_rte_array.add((*rel).relid as usize);
            (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(((*rel).relid, entry.relid))
        })
    }

    /// The views that this query or one around it was expanded from, among other relations.
    pub fn enclosing_relations(&self) -> Vec<Oid> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let levels = std::iter::successors(self.root.as_ref(), |root| root.parent_root.as_ref()).take(2);
            levels
                .flat_map(|root| items::<pg_sys::RangeTblEntry>((*root.parse).rtable))
                .map(|&entry| (*entry).relid)
                .collect()
        }
    }

    /// Has a cached plan made anew when this relation changes.
    pub fn depend_on(&self, relation: Oid) {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let global = &mut *(*self.root).glob;
            global.relationOids = pg!(lappend_oid(global.relationOids, relation));
        })
    }

    /// A table's conditions that come from its policies, and then the others, each in the order of testing.
    pub fn conditions_by_origin(&self, table: Table<'a>) -> [Vec<Expr<'a>>; 2] {
        // SAFETY: the planner's structures are live. Each of the entry's conditions has a level of its own.
        unsafe {
            let levels = items::<pg_sys::Node>(self.range_table_entry(table).securityQuals).len() as u32;
            let mut all: Vec<_> =
                items::<pg_sys::RestrictInfo>((*table.raw()).baserestrictinfo).iter().map(|&each| &*each).collect();
            all.retain(|each| !each.pseudoconstant);
            let cost = |each: &pg_sys::RestrictInfo| self.evaluation_cost(Expr::new(each.clause)).per_tuple;
            all.sort_by(|one, other| {
                one.security_level.cmp(&other.security_level).then(cost(one).total_cmp(&cost(other)))
            });
            let (policies, others) = all.split_at(all.partition_point(|each| each.security_level < levels));
            [policies, others].map(|some| some.iter().map(|each| Expr::new(each.clause)).collect())
        }
    }

    /// The partitions or children of a table that were not pruned, or `None` if the table stands for itself.
    pub fn children(&self, table: Table<'a>) -> Option<Vec<Table<'a>>> {
        if !self.range_table_entry(table).inh {
            return None;
        }
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let (root, mut children) = (self.root, Vec::new());
            for &link in items::<pg_sys::AppendRelInfo>((*root).append_rel_list) {
                let rel = *(*root).simple_rel_array.add((*link).child_relid as usize);
                if (*link).parent_relid == table.relid() && !rel.is_null() && !pg!(is_dummy_rel(rel)) {
                    let target = pg!(copy_pathtarget(table.target()));
                    (*target).exprs =
                        pg!(adjust_appendrel_attrs(root, (*target).exprs.cast(), 1, [link].as_mut_ptr())).cast();
                    children.push(Table::new(rel, target));
                }
            }
            Some(children)
        })
    }

    /// Whether the query reads all of a table that the heap access method stores.
    pub fn is_heap(&self, table: Table<'a>) -> bool {
        let entry = self.range_table_entry(table);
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
            let read = |kind: u32, flags: u32, reader: &mut dyn FnMut(&pg_sys::AttStatsSlot)| {
                let mut slot = pg_sys::AttStatsSlot::default();
                if pg!(get_attstatsslot(&mut slot, variable.statsTuple, kind as _, pg_sys::InvalidOid, flags as _)) {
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

    pub fn evaluation_cost(&self, expr: Expr<'_>) -> pg_sys::QualCost {
        let mut cost = pg_sys::QualCost::default();
        // SAFETY: the expression belongs to this query.
        unsafe { pg!(cost_qual_eval_node(&mut cost, expr.node(), self.root)) };
        cost
    }

    /// The workers that PostgreSQL would give a scan of so many pages of this table, or 0 if the query must not be
    /// parallel there.
    pub fn workers(&self, table: Table<'_>, pages: f64) -> i32 {
        // SAFETY: the planner's structures are live.
        unsafe {
            if !self.is_parallel_safe(table) {
                return 0;
            }
            pg!(compute_parallel_worker(table.raw(), pages, -1.0, pg_sys::max_parallel_workers_per_gather))
        }
    }

    /// Whether a worker may scan and group this table.
    pub fn is_parallel_safe(&self, table: Table<'_>) -> bool {
        // SAFETY: the planner's structures are live.
        unsafe { (*self.output).consider_parallel && (*table.raw()).consider_parallel }
    }
}
