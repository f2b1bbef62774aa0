//! Joining the partial groups of one table in place of its rows.
//!
//! PostgreSQL's own search finds those joins. For its duration the table's `RelOptInfo` is a copy that has our path and
//! its number of rows, and the list of join relations is empty, as it is for each try of GEQO.
//!
//! The search passes only columns up through a join. So the states, and any keys that are no columns, travel as one
//! system column that the query does not read, and take its place in each target afterward. `setrefs.c` then finds them
//! in each node's input, as it finds any expression there.

use std::mem::replace;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, JoinType, PathTarget, RelOptInfo};

use super::grouping::Grouping;
use super::path::Path;
use super::table::{Table, clauses, sortgroupref};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::node::{items, list};
use crate::pg::server::role::Settings;
use crate::pg::tree::Expr;

/// The search takes too long beyond so many tables.
const MOST_TABLES: i32 = 8;

const STAND_IN: i32 = pg_sys::MaxCommandIdAttributeNumber;

/// A table in the query's join.
#[derive(Clone, Copy)]
pub struct JoinedTable<'g, 'a> {
    grouping: &'g Grouping<'a>,
    rel: *mut RelOptInfo,
}

impl<'a> Grouping<'a> {
    /// The table at this place of the range table, if each row of the join is made of exactly one of its rows, the join
    /// may be planned again, and nothing in the query can tell how often it is evaluated.
    pub fn joined_table(&self, number: u32) -> Option<JoinedTable<'_, 'a>> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let rels = self.base_relations();
            let &rel = rels.iter().find(|&&rel| (*rel).relid == number)?;
            let keeps_its_rows_apart = |&join: &*mut pg_sys::SpecialJoinInfo| {
                (*join).jointype != JoinType::JOIN_FULL && !pg!(bms_overlap((*rel).relids, (*join).syn_righthand))
            };
            // Whoever lowers the limit chooses the order of the joins.
            let most_tables = pg_sys::join_collapse_limit.clamp(2, MOST_TABLES) as usize;
            let conditions =
                |&rel: &*mut RelOptInfo| [clauses((*rel).baserestrictinfo), clauses((*rel).joininfo)].concat();
            let is_admitted = (*rel).rtekind == pg_sys::RTEKind::RTE_RELATION
                && rels.len() <= most_tables
                && rels.iter().all(|&rel| (*rel).lateral_relids.is_null())
                && items((*self.root).join_info_list).iter().all(keeps_its_rows_apart)
                && !pg!(contain_volatile_functions((*self.root).parse.cast()))
                && !rels.iter().flat_map(conditions).any(|condition| self.is_volatile(condition));
            is_admitted.then_some(JoinedTable { grouping: self, rel })
        }
    }

    pub(super) fn base_relations(&self) -> Vec<*mut RelOptInfo> {
        // SAFETY: the array has so many slots, each of which is null or a relation.
        unsafe {
            let slots =
                std::slice::from_raw_parts((*self.root).simple_rel_array, (*self.root).simple_rel_array_size as usize);
            let is_base = |rel: &*mut RelOptInfo| {
                rel.as_ref().is_some_and(|rel| rel.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL)
            };
            slots.iter().copied().filter(is_base).collect()
        }
    }

    /// The rows of a partial path for `whole`, joined to the query's other tables. They have the columns of `joined`, but
    /// for any that `whole` cannot give. `state_bytes` are those of a usual row's states.
    pub fn join(&self, whole: Table<'a>, partial: Path<'a>, joined: Table<'a>, state_bytes: f64) -> Path<'a> {
        let (columns, others): (Vec<_>, Vec<_>) =
            whole.outputs().into_iter().partition(|each| each.table_number().is_some());
        // SAFETY: the planner's structures are live, and all that is changed in them is put back. An error ends the planning.
        self.memory.within(|| unsafe {
            let (root, number) = (self.root, whole.relid());
            let stand_in = pg!(makeVar(number as _, STAND_IN as _, pg_sys::CIDOID, -1, pg_sys::InvalidOid, 0));
            let grouped = self.grouped_copy(whole, partial, &columns, Expr::new(stand_in), state_bytes);

            let slot = (*root).simple_rel_array.add(number as usize);
            let original = slot.replace(grouped);
            let rels = self.base_relations();
            let initial_rels = replace(&mut (*root).initial_rels, list(rels.iter().copied()));
            let (join_rel_list, join_rel_hash) = ((*root).join_rel_list, (*root).join_rel_hash);
            let search = || {
                ((*root).join_rel_list, (*root).join_rel_hash) = (null_mut(), null_mut());
                pg!(standard_join_search(root, rels.len() as i32, (*root).initial_rels))
            };
            // Beside the scan's cost all joins look alike, and a loop would win wherever one side may have one row.
            let mut top = Settings::new([("enable_nestloop", "off")]).apply(search);
            if Path::new((*top).cheapest_total_path).is_disabled() {
                top = search();
            }
            let new_joins = replace(&mut (*root).join_rel_list, join_rel_list);
            ((*root).join_rel_hash, (*root).initial_rels, *slot) = (join_rel_hash, initial_rels, original);

            for &rel in items::<RelOptInfo>(new_joins).iter().chain([&grouped]) {
                let target = &mut *(*rel).reltarget;
                let restored =
                    |expr: Expr<'a>| if expr.is_column(Expr::new(stand_in)) { others.clone() } else { vec![expr] };
                target.exprs =
                    list(Expr::all(target.exprs).into_iter().flat_map(restored).map(Expr::node::<pg_sys::Node>));
            }
            let is_lacking = |expr: Expr<'a>| expr.table_number() == Some(number) && !columns.contains(&expr);
            let target = without(joined.target(), is_lacking);
            Path::new(pg!(create_projection_path(
                root,
                top,
                (*top).cheapest_total_path,
                pg!(set_pathtarget_cost_width(root, target))
            )))
        })
    }

    /// The table's relation as if its rows were those of the path.
    ///
    /// # Safety
    /// The planner's memory is current.
    unsafe fn grouped_copy(
        &self,
        whole: Table<'a>,
        partial: Path<'a>,
        columns: &[Expr<'a>],
        stand_in: Expr<'a>,
        state_bytes: f64,
    ) -> *mut RelOptInfo {
        // SAFETY: a table's arrays of attributes have a place for each, and the system columns come first.
        unsafe {
            let mut rel = *whole.raw();
            let (attributes, place) =
                ((rel.max_attr - rel.min_attr + 1) as usize, (STAND_IN - i32::from(rel.min_attr)) as usize);
            rel.attr_needed = self.copy_of_array(rel.attr_needed, attributes);
            rel.attr_widths = self.copy_of_array(rel.attr_widths, attributes);
            // Relation 0 stands for the query's result.
            *rel.attr_needed.add(place) = pg!(bms_make_singleton(0));
            *rel.attr_widths.add(place) = state_bytes.min(f64::from(1 << 24)) as i32;

            rel.reltarget = pg!(create_empty_pathtarget());
            (*rel.reltarget).exprs =
                list(columns.iter().chain([&stand_in]).map(|column| column.node::<pg_sys::Node>()));
            (*rel.reltarget).width = self.width(&whole.outputs()) as i32 + *rel.attr_widths.add(place);
            (*(*partial.raw()).pathtarget).width = (*rel.reltarget).width;

            rel.rows = (*partial.raw()).rows;
            (rel.pathlist, rel.partial_pathlist, rel.ppilist) = (list([partial.raw()]), null_mut(), null_mut());
            (rel.consider_parallel, rel.consider_partitionwise_join, rel.part_scheme) = (false, false, null_mut());
            let rel = self.memory.place(rel);
            pg!(set_cheapest(rel));
            rel
        }
    }

    /// # Safety
    /// The array has so many items, which need no more alignment than a pointer.
    unsafe fn copy_of_array<T: Copy>(&self, array: *mut T, len: usize) -> *mut T {
        // SAFETY: the caller's promise.
        unsafe {
            let copy = pg!(MemoryContextAlloc(self.memory.raw(), len * size_of::<T>())).cast::<T>();
            copy.copy_from_nonoverlapping(array, len);
            copy
        }
    }
}

impl<'a> JoinedTable<'_, 'a> {
    /// Its columns that anything above its scan reads.
    pub fn columns(self) -> Vec<Expr<'a>> {
        // SAFETY: the relation is live.
        unsafe { Expr::all((*(*self.rel).reltarget).exprs) }
    }

    /// Those of its scan.
    pub fn conditions(self) -> Vec<Expr<'a>> {
        // SAFETY: the relation is live.
        unsafe { clauses((*self.rel).baserestrictinfo) }
    }

    /// The query's other tables, and its subqueries and the like.
    pub fn partners(self) -> Vec<Self> {
        let others = self.grouping.base_relations().into_iter().filter(|&rel| rel != self.rel);
        others.map(|rel| Self { rel, ..self }).collect()
    }

    /// All that a join may evaluate on its rows: the conditions, and each side of an equality.
    pub fn join_expressions(self) -> Vec<Expr<'a>> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let classes = items::<pg_sys::EquivalenceClass>((*self.grouping.root).eq_classes).iter();
            let of_joins = classes.filter(|&&class| pg!(bms_num_members((*class).ec_relids)) > 1);
            let members = of_joins.flat_map(|&class| items::<pg_sys::EquivalenceMember>((*class).ec_members));
            let own = members.filter(|&&member| pg!(bms_overlap((*member).em_relids, (*self.rel).relids)));
            own.map(|&member| Expr::new((*member).em_expr)).chain(clauses((*self.rel).joininfo)).collect()
        }
    }

    /// Whether it has a path that reads only the rows which join.
    pub fn may_be_looked_up(self) -> bool {
        // SAFETY: the relation and its paths are live.
        unsafe { items::<pg_sys::Path>((*self.rel).pathlist).iter().any(|&path| !(*path).param_info.is_null()) }
    }

    /// Whether PostgreSQL's own plan costs less than reading it, and so looks up only the rows that join.
    pub fn is_looked_up(self) -> bool {
        // SAFETY: both relations have been planned.
        unsafe {
            (*(*self.grouping.input).cheapest_total_path).total_cost < (*(*self.rel).cheapest_total_path).total_cost
        }
    }

    /// With a target of these keys and partial aggregates.
    pub fn grouped_by(self, keys: &[Expr<'a>], aggregates: &[Expr<'a>]) -> Table<'a> {
        // SAFETY: the planner's structures are live, and the expressions are in the table's columns.
        self.grouping.memory.within(|| unsafe {
            let (root, target) = (self.grouping.root, pg!(create_empty_pathtarget()));
            // A key is known by having a label. These are none of the query's.
            let labels =
                items::<pg_sys::TargetEntry>((*root).processed_tlist).iter().map(|&entry| (*entry).ressortgroupref);
            for (key, label) in keys.iter().zip(labels.max().unwrap_or(0) + 1..) {
                pg!(add_column_to_pathtarget(target, key.node(), label));
            }
            aggregates.iter().for_each(|aggregate| pg!(add_column_to_pathtarget(target, aggregate.node(), 0)));
            Table::new(self.rel, pg!(set_pathtarget_cost_width(root, target)))
        })
    }
}

/// A copy of a target that lacks some columns.
///
/// # Safety
/// The target lives for `'a`.
unsafe fn without<'a>(target: *mut PathTarget, is_left_out: impl Fn(Expr<'a>) -> bool) -> *mut PathTarget {
    // SAFETY: the caller's promise.
    unsafe {
        let copy = pg!(create_empty_pathtarget());
        for (position, expr) in
            Expr::all((*target).exprs).into_iter().enumerate().filter(|&(_, expr)| !is_left_out(expr))
        {
            pg!(add_column_to_pathtarget(copy, expr.node(), sortgroupref(target, position)));
        }
        copy
    }
}
