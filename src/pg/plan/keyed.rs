//! Paths for a [`FunctionRel`] whose rows can be had in the order of some keys, and searched by those as a B-tree is.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, RestrictInfo};

use super::custom_path::{self, CustomPath};
use super::grouping::Grouping;
use super::path::Path;
use super::table::{Table, clauses};
use super::table_function::FunctionRel;
use crate::pg::datum::ColumnType;
use crate::pg::ffi::guard::{guard, pg};
use crate::pg::ffi::node::{items, list};
use crate::pg::server::comparison::{Comparison, Side};
use crate::pg::server::cursor::{Direction, Test};
use crate::pg::tree::Expr;

/// A column that the rows are ordered by.
#[derive(Clone, Copy)]
pub struct Key {
    pub number: i16,
    pub column_type: ColumnType,
}

/// A condition on a key that a B-tree can search by.
#[derive(Clone, Copy)]
pub struct KeyCondition<'a> {
    /// The key's position.
    pub key: usize,
    pub test: Test,
    pub operand: Option<Expr<'a>>,
    pub is_equality: bool,
    restriction: *mut RestrictInfo,
}

/// The other tables that a path takes values from, which may be none.
#[derive(Clone, Copy)]
pub struct Parameters(*mut pg_sys::ParamPathInfo);

pub struct PathSpec {
    pub parameters: Parameters,
    pub direction: Direction,
    pub startup_cost: f64,
    /// For all its rows, apart from their conditions and their select list.
    pub run_cost: f64,
    /// What the plan gets in `custom_private`.
    pub numbers: Vec<i32>,
}

impl<'a> FunctionRel<'a> {
    /// The rows before any condition.
    pub fn tuples(self) -> f64 {
        // SAFETY: the relation is live.
        unsafe { (*self.rel).tuples }
    }

    /// Whether the query reads only single columns of it, and its call needs nothing of another table.
    pub fn is_read_by_columns(self) -> bool {
        // SAFETY: the relation is live.
        let (target, lateral) = unsafe { (Expr::all((*(*self.rel).reltarget).exprs), (*self.rel).lateral_relids) };
        // SAFETY: as above.
        let restrictions = unsafe { [(*self.rel).baserestrictinfo, (*self.rel).joininfo].map(|each| clauses(each)) };
        let columns = [target, restrictions.concat()].concat().into_iter().flat_map(Expr::variables);
        lateral.is_null() && columns.filter(|&column| self.has(column)).all(|column| column.column_number() > Some(0))
    }

    /// The select list and the `HAVING` of a query that groups its rows, and calls no volatile function.
    pub fn grouped_results(self) -> Option<Vec<Expr<'a>>> {
        // SAFETY: the planner's structures are live, and by now the `HAVING` is a list.
        unsafe {
            let query = &*(*self.root).parse;
            let is_grouped = (query.hasAggs || !query.groupClause.is_null())
                && (*self.rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && !(*self.root).hasLateralRTEs
                && !pg!(contain_volatile_functions((*self.root).parse.cast()));
            is_grouped
                .then(|| [Expr::targets((*self.root).processed_tlist), Expr::all(query.havingQual.cast())].concat())
        }
    }

    /// Its columns that its own conditions or any join's read.
    pub fn columns_in_conditions(self) -> Vec<Expr<'a>> {
        // SAFETY: the relation is live, and has the set of relations that need each column. Number 0 is the result.
        unsafe {
            let rel = &*self.rel;
            let is_joined_by = |column: &Expr<'_>| {
                let needed_by =
                    column.column_number().map(|number| *rel.attr_needed.add((number - rel.min_attr) as usize));
                needed_by.is_none_or(|relations| pg!(bms_next_member(relations, 0)) > 0)
            };
            let joined = Expr::all((*rel.reltarget).exprs).into_iter().filter(is_joined_by);
            joined.chain(clauses(rel.baserestrictinfo)).flat_map(Expr::variables).collect()
        }
    }

    /// Whether it is one of its columns.
    pub fn has(self, column: Expr<'_>) -> bool {
        // SAFETY: the relation is live.
        column.table_number() == Some(unsafe { (*self.rel).relid })
    }

    /// Its columns that a path with this target and these restrictions reads, each once.
    ///
    /// # Safety
    /// Both belong to it.
    pub unsafe fn columns_read(self, target: *mut pg_sys::PathTarget, restrictions: *mut List) -> Vec<Expr<'a>> {
        // SAFETY: the caller's promise.
        let exprs = unsafe { [Expr::all((*target).exprs), clauses(restrictions)].concat() };
        let mut columns: Vec<_> =
            exprs.into_iter().flat_map(Expr::variables).filter(|&column| self.has(column)).collect();
        columns.sort_by_key(|column| column.column_number());
        columns.dedup_by_key(|column| column.column_number());
        columns
    }

    fn key_column(self, key: Key) -> Expr<'a> {
        // SAFETY: the relation is live.
        Expr::column(self.memory, unsafe { (*self.rel).relid }, key.number, key.column_type)
    }

    /// The position of the key that an expression is.
    pub fn position_of(self, expr: Expr<'_>, keys: &[Key]) -> Option<usize> {
        let number = expr.relabelled_column_number().filter(|_| self.has(expr.variables()[0]))?;
        keys.iter().position(|key| key.number == number)
    }

    /// No other tables, and then each set of them that a join's condition on the keys takes values from.
    pub fn parameterizations(self, keys: &[Key]) -> Vec<Parameters> {
        unsafe extern "C-unwind" fn is_the_column(
            _: *mut pg_sys::PlannerInfo,
            _: *mut pg_sys::RelOptInfo,
            _: *mut pg_sys::EquivalenceClass,
            member: *mut pg_sys::EquivalenceMember,
            column: *mut c_void,
        ) -> bool {
            // SAFETY: both are expressions.
            unsafe { guard(|| Ok(Expr::new((*member).em_expr).unlabelled().is_column(Expr::new(column)))) }
        }
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let (root, rel) = (self.root, self.rel);
            let of_joins = items::<RestrictInfo>((*rel).joininfo).iter().copied();
            let mut joins: Vec<_> = of_joins.filter(|&each| pg!(join_clause_is_movable_to(each, rel))).collect();
            for &key in keys.iter().filter(|_| (*rel).has_eclass_joins) {
                let (column, prohibited) = (self.key_column(key).node(), (*rel).lateral_referencers);
                joins.extend(items(pg!(generate_implied_equalities_for_column(
                    root,
                    rel,
                    Some(is_the_column),
                    column,
                    prohibited
                ))));
            }
            let usable = joins.into_iter().filter(|&each| self.key_condition(each, keys).is_some());
            let mut sets: Vec<_> =
                usable.map(|each| pg!(bms_difference((*each).clause_relids, (*rel).relids))).collect();
            sets.push(sets.iter().fold(null_mut(), |all, &set| pg!(bms_union(all, set))));

            let mut all = vec![Parameters(null_mut())];
            for info in sets.into_iter().map(|set| pg!(get_baserel_parampathinfo(root, rel, set))) {
                all.extend(all.iter().all(|known| known.0 != info).then_some(Parameters(info)));
            }
            all
        })
    }

    /// Those among the restrictions of a path with these parameters.
    pub fn key_conditions(self, keys: &[Key], parameters: Parameters) -> Vec<KeyCondition<'a>> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let of_joins = parameters.0.as_ref().map_or(null_mut(), |info| info.ppi_clauses);
            self.key_conditions_among(
                keys,
                self.memory.within(|| pg!(list_concat_copy((*self.rel).baserestrictinfo, of_joins))),
            )
        }
    }

    /// They are in the order of their keys. With them, a B-tree on the keys still gives its rows in order.
    ///
    /// # Safety
    /// The list holds restrictions that a scan of this relation can test.
    pub unsafe fn key_conditions_among(self, keys: &[Key], restrictions: *mut List) -> Vec<KeyCondition<'a>> {
        // SAFETY: the caller's promise.
        let found = unsafe { items(restrictions).iter().filter_map(|&each| self.key_condition(each, keys)) };
        let mut all: Vec<_> = found.collect();
        all.sort_by_key(|condition| condition.key);
        let is_fixed =
            |key| all.iter().any(|each| each.key == key && each.is_equality && matches!(each.test, Test::Compared(_)));
        // The scan starts anew for each element of an array.
        let keeps_the_order =
            |each: &&KeyCondition<'a>| !matches!(each.test, Test::ComparedToAny(_)) || (0..each.key).all(is_fixed);
        all.iter().filter(keeps_the_order).copied().collect()
    }

    /// # Safety
    /// The restriction is live.
    unsafe fn key_condition(self, restriction: *mut RestrictInfo, keys: &[Key]) -> Option<KeyCondition<'a>> {
        // SAFETY: the caller's promise.
        let (clause, is_constant) = unsafe { (Expr::new((*restriction).clause), (*restriction).pseudoconstant) };
        // SAFETY: as above. An operator that may leak has to wait for the policies.
        unsafe { pg!(restriction_is_securely_promotable(restriction, self.rel)) }.then_some(())?;
        let key_of = |expr| self.position_of(expr, keys).map(|key| (key, self.key_column(keys[key]).value_type()));
        let Comparison { column, test, operand, side } = Comparison::of(clause, key_of).filter(|_| !is_constant)?;
        Some(KeyCondition { key: column, test, operand, is_equality: side == Side::Equal, restriction })
    }

    /// The clauses of some restrictions, with these conditions first. No other then meets a row that they rule out.
    ///
    /// # Safety
    /// The restrictions are live.
    pub unsafe fn clauses_after(self, first: &[KeyCondition<'a>], restrictions: *mut List) -> *mut List {
        // SAFETY: the caller's promise.
        self.memory.within(|| unsafe {
            let mut all = items::<RestrictInfo>(restrictions).to_vec();
            all.sort_by_key(|&each| !first.iter().any(|condition| condition.restriction == each));
            pg!(extract_actual_clauses(list(all), false))
        })
    }

    /// The share of its rows that meet all these.
    pub fn selectivity<'c>(self, conditions: impl IntoIterator<Item = &'c KeyCondition<'a>>) -> f64
    where
        'a: 'c,
    {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let restrictions = list(conditions.into_iter().map(|condition| condition.restriction));
            pg!(clauselist_selectivity(
                self.root,
                restrictions,
                (*self.rel).relid as i32,
                pg_sys::JoinType::JOIN_INNER,
                null_mut()
            ))
        })
    }

    /// As much of the keys' order as the query has a use for.
    fn pathkeys(self, keys: &[Key], direction: Direction) -> *mut List {
        // SAFETY: the planner's structures are live, and entries of the type cache are never freed.
        self.memory.within(|| unsafe {
            let (root, rel, mut pathkeys) = (self.root, self.rel, Vec::<*mut pg_sys::PathKey>::new());
            for &key in keys {
                let entry = &*pg!(lookup_type_cache(
                    key.column_type.oid,
                    (pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR) as i32
                ));
                let (column, operator) = (
                    self.key_column(key).node(),
                    if direction == Direction::Forward { entry.lt_opr } else { entry.gt_opr },
                );
                #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
                let found = pg!(build_expression_pathkey(root, column, null_mut(), operator, (*rel).relids, false));
                #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
                let found = pg!(build_expression_pathkey(root, column, operator, (*rel).relids, false));
                let &[pathkey] = items::<pg_sys::PathKey>(found) else { break };
                let class = (*pathkey).pk_eclass;
                #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
                let is_constant = (*class).ec_has_const && !(*class).ec_below_outer_join;
                #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
                let is_constant = (*class).ec_has_const;
                if !is_constant && pathkeys.iter().all(|&earlier| (*earlier).pk_eclass != class) {
                    pathkeys.push(pathkey);
                }
            }
            pg!(truncate_useless_pathkeys(root, rel, list(pathkeys)))
        })
    }

    /// Drops the paths that it has, which call the function.
    pub fn forget_paths(self) {
        // SAFETY: nothing refers to them yet.
        unsafe { ((*self.rel).pathlist, (*self.rel).partial_pathlist) = (null_mut(), null_mut()) }
    }

    /// A scan of kind `P`. `tested` is the number of rows that its conditions are tested on.
    pub fn path<P: CustomPath>(self, keys: &[Key], spec: PathSpec, tested: f64) -> Path<'a> {
        // SAFETY: the planner's structures are live. The scan has no table, and is not parallel.
        self.memory.within(|| unsafe {
            let (rel, info) = (&*self.rel, spec.parameters.0);
            let (rows, target) = (info.as_ref().map_or(rel.rows, |info| info.ppi_rows), (*rel.reltarget).cost);
            let startup_cost = spec.startup_cost + rel.baserestrictcost.startup + target.startup;
            let model = pg_sys::Path {
                parent: self.rel,
                pathtarget: rel.reltarget,
                param_info: info,
                rows,
                startup_cost,
                total_cost: startup_cost
                    + spec.run_cost
                    + tested * rel.baserestrictcost.per_tuple
                    + rows * target.per_tuple,
                pathkeys: self.pathkeys(keys, spec.direction),
                ..Default::default()
            };
            let path = custom_path::new::<P>(model, null_mut()).cast::<pg_sys::CustomPath>();
            (*path).custom_private = spec.numbers.iter().fold(null_mut(), |all, &number| pg!(lappend_int(all, number)));
            #[cfg(not(any(feature = "pg13", feature = "pg14")))]
            {
                (*path).flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
            }
            Path::new(path)
        })
    }

    /// Offers the planner a path. One that only runs backward for no reason is dropped there.
    ///
    /// # Safety
    /// [`Self::path`] made it, and it is not used again.
    pub unsafe fn offer(self, path: Path<'a>) {
        // SAFETY: the caller's promise.
        self.memory.within(|| unsafe { pg!(add_path(self.rel, path.raw())) })
    }
}

impl Parameters {
    pub const NONE: Self = Self(null_mut());
}

impl<'a> Grouping<'a> {
    /// The call that it aggregates as a whole, with no `GROUP BY`.
    pub fn ungrouped_function(&self) -> Option<FunctionRel<'a>> {
        // SAFETY: the planner's structures are live.
        unsafe {
            let is_plain =
                (*(*self.root).parse).groupClause.is_null() && !self.has_sets() && !pg!(is_dummy_rel(self.input));
            is_plain.then(|| FunctionRel::new(self.root, self.input))?
        }
    }

    /// Offers to aggregate only the first row of each of these paths of its input.
    pub fn offer_over_first_rows(&mut self, paths: &[Path<'a>]) {
        // SAFETY: the planner's structures are live.
        self.memory.within(|| unsafe {
            let (root, input, output) = (self.root, self.input, self.output);
            let first_row = |path: &Path<'a>| {
                let one = pg!(makeConst(pg_sys::INT8OID, -1, pg_sys::InvalidOid, 8, 1_i64.into(), false, true)).cast();
                let count = pg_sys::LimitOption::LIMIT_OPTION_COUNT;
                Path::new(pg!(create_limit_path(root, input, path.raw(), null_mut(), one, count, 0, 1)))
            };
            let firsts: Vec<_> = paths.iter().map(first_row).collect();
            let rows = self.append(Table::new(input, (*input).reltarget), &firsts, 0).raw();
            let (strategy, split) = (pg_sys::AggStrategy::AGG_PLAIN, pg_sys::AggSplit::AGGSPLIT_SIMPLE);
            let (target, having) = ((*output).reltarget, self.extra.havingQual.cast());
            let path = pg!(create_agg_path(
                root,
                output,
                rows,
                target,
                strategy,
                split,
                null_mut(),
                having,
                std::ptr::null(),
                1.0
            ));
            pg!(add_path(output, path.cast()));
        })
    }
}
