//! A function in `FROM` whose rows have the type of a table, and are made from that table's rows.
//!
//! A view calls it as `function(NULL::table, (SELECT … FROM table))`. The subquery names the table under the view's rights.
//! While the query is planned, that is exchanged for the role whose rights those are, as a constant of the type `oid`. A user's
//! own would be cast to `bigint`. The call gets its row security then too, and the table's statistics for its columns.

use std::ffi::CStr;
use std::ptr::null_mut;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, PlannerInfo, RangeTblEntry, RelOptInfo};

use crate::pg::call::FromDatum;
use crate::pg::catalog;
use crate::pg::ffi::error::Result;
use crate::pg::ffi::guard::{guard, pg};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, items, list};
use crate::pg::ffi::string;
use crate::pg::server::relation;
use crate::pg::tree::{Expr, Syntax};

/// A call that has been given its role.
#[derive(Clone, Copy)]
pub struct TableCall {
    pub table: Oid,
    /// `InvalidOid` for whoever runs the query.
    pub role: Oid,
}

impl TableCall {
    fn of(call: Expr<'_>) -> Option<Self> {
        let &[row, role] = arguments(call)?.as_slice() else { return None };
        let role = role.constant().filter(|_| role.value_type().oid == pg_sys::OIDOID)?.oid();
        let Syntax::Call(function, _) = call.syntax() else { return None };
        let is_ours = catalog::library_symbol(function)? == INSTALLED.get()?.symbol;
        is_ours.then(|| Self { table: relation::of_row_type(row.value_type().oid), role })
    }

    /// # Safety
    /// The entry is live.
    unsafe fn in_entry(entry: *mut RangeTblEntry) -> Option<Self> {
        // SAFETY: the caller's promise.
        Self::of(unsafe { lone_call(entry) }?)
    }
}

/// The argument of a planner support function.
pub struct SupportRequest(*mut pg_sys::Node);

impl FromDatum<'_> for SupportRequest {
    const CLASS: &'static str = "internal";

    unsafe fn from_datum(datum: Datum) -> Result<Self> {
        Ok(Self(datum.cast_mut_ptr()))
    }
}

/// What row security asks of a call, for the current role.
pub struct Security<'a> {
    /// That whose policies these are.
    pub table: Oid,
    pub depends_on_role: bool,
    /// In the order of testing. The call is table 1 in them.
    pub conditions: Vec<Expr<'a>>,
}

/// What the planner may ask about the calls on a table. With `None`, it learns nothing.
pub trait TableFunction {
    fn rows(table: Oid) -> Option<f64>;

    fn security(memory: MemoryContext<'_>, table: Oid) -> Result<Option<Security<'_>>>;
}

impl SupportRequest {
    /// The address of the answer, or 0.
    pub fn answer<F: TableFunction>(self) -> Result<i64> {
        // SAFETY: the planner passes a request, and each cast follows its tag.
        unsafe {
            Ok(match (*self.0).type_ {
                NodeTag::T_SupportRequestSimplify => {
                    let request = &*self.0.cast::<pg_sys::SupportRequestSimplify>();
                    with_role::<F>(request.root, request.fcall)?.map_or(0, |call| call.expose_provenance() as i64)
                }
                NodeTag::T_SupportRequestRows => {
                    let request = &mut *self.0.cast::<pg_sys::SupportRequestRows>();
                    let call = request.node.as_mut().and_then(|node| TableCall::of(Expr::new(node)));
                    let Some(rows) = call.and_then(|call| F::rows(call.table)) else { return Ok(0) };
                    request.rows = rows;
                    self.0.expose_provenance() as i64
                }
                _ => 0,
            })
        }
    }
}

/// # Safety
/// The call is being simplified, for this query or for none.
unsafe fn with_role<F: TableFunction>(
    root: *mut PlannerInfo,
    call: *mut pg_sys::FuncExpr,
) -> Result<Option<*mut pg_sys::FuncExpr>> {
    // SAFETY: the planner's structures are live. The call itself lies on the planner's stack, and is copied.
    unsafe {
        let Some(ViewCall { number, entry, row, call: TableCall { table, role } }) = ViewCall::find(root, call) else {
            return Ok(None);
        };
        let Some(security) = F::security(MemoryContext::current(), table)? else { return Ok(None) };
        for condition in security.conditions {
            // The planner renumbers columns in place, so no node may appear twice.
            let condition: *mut pg_sys::Node = copy(condition.node());
            pg!(ChangeVarNodes(condition, 1, number, 0));
            (*entry).securityQuals = pg!(lappend((*entry).securityQuals, condition.cast()));
            (*(*root).parse).hasSubLinks |= pg!(checkExprHasSubLink(condition));
        }
        // The plan names neither table, and must still be made anew when they change.
        let global = &mut *(*root).glob;
        global.relationOids = pg!(lappend_oid(pg!(lappend_oid(global.relationOids, table)), security.table));
        global.dependsOnRole |= security.depends_on_role;

        let role = pg!(makeConst(pg_sys::OIDOID, -1, pg_sys::InvalidOid, 4, role.into(), false, true));
        let args = list([copy(row), role.cast()]);
        Ok(Some(MemoryContext::current().place(pg_sys::FuncExpr { args, ..*call })))
    }
}

/// A call as a view has it.
struct ViewCall {
    /// Its place in the range table.
    number: i32,
    entry: *mut RangeTblEntry,
    /// Its first argument.
    row: *mut pg_sys::Node,
    call: TableCall,
}

impl ViewCall {
    /// # Safety
    /// As for [`with_role`].
    unsafe fn find(root: *mut PlannerInfo, call: *mut pg_sys::FuncExpr) -> Option<Self> {
        // SAFETY: each cast follows the tag.
        unsafe {
            let subquery_of = |call: Expr<'_>| {
                let &[_, link] = arguments(call)?.as_slice() else { return None };
                (link.tag() == NodeTag::T_SubLink)
                    .then(|| (*link.node::<pg_sys::SubLink>()).subselect.cast::<pg_sys::Query>())
            };
            let (row, query) = (*Expr::all((*call).args).first()?, subquery_of(Expr::new(call))?);
            let table = relation::of_row_type(row.value_type().oid);
            let named = *items::<RangeTblEntry>((*query).rtable).first()?;
            if (*named).rtekind != pg_sys::RTEKind::RTE_RELATION
                || (*named).relid != table
                || row.tag() != NodeTag::T_Const
            {
                return None;
            }
            #[cfg(any(feature = "pg13", feature = "pg14", feature = "pg15"))]
            let role = (*named).checkAsUser;
            #[cfg(not(any(feature = "pg13", feature = "pg14", feature = "pg15")))]
            let role = (**items::<pg_sys::RTEPermissionInfo>((*query).rteperminfos).first()?).checkAsUser;

            // The planner's copy of the call shares the subquery with the entry's.
            let planner = root.as_ref().filter(|root| !root.glob.is_null())?;
            let entries = items::<RangeTblEntry>(planner.parse.as_ref()?.rtable).iter().copied();
            let (number, entry) =
                (1..).zip(entries).find(|&(_, entry)| lone_call(entry).and_then(subquery_of) == Some(query))?;
            Some(Self { number, entry, row: row.node(), call: TableCall { table, role } })
        }
    }
}

fn arguments(call: Expr<'_>) -> Option<Vec<Expr<'_>>> {
    // SAFETY: the cast follows the tag.
    (call.tag() == NodeTag::T_FuncExpr).then(|| unsafe { Expr::all((*call.node::<pg_sys::FuncExpr>()).args) })
}

/// The function that an entry of a range table calls, if it calls one and adds no column.
///
/// # Safety
/// The entry lives for `'a`.
unsafe fn lone_call<'a>(entry: *mut RangeTblEntry) -> Option<Expr<'a>> {
    // SAFETY: the caller's promise.
    unsafe {
        let is_plain = (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION && !(*entry).funcordinality;
        let &[function] = items::<pg_sys::RangeTblFunction>(is_plain.then_some((*entry).functions)?) else {
            return None;
        };
        Some(Expr::new((*function).funcexpr))
    }
}

/// Such a call in a query that is being planned.
#[derive(Clone, Copy)]
pub struct FunctionRel<'a> {
    pub call: TableCall,
    pub(super) root: *mut PlannerInfo,
    pub(super) rel: *mut RelOptInfo,
    pub(super) memory: MemoryContext<'a>,
}

impl<'a> FunctionRel<'a> {
    /// # Safety
    /// The relation belongs to this query, which is being planned in the current memory context.
    pub unsafe fn new(root: *mut PlannerInfo, rel: *mut RelOptInfo) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let is_function = (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                || (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL;
            let call = TableCall::in_entry(is_function.then(|| *(*root).simple_rte_array.add((*rel).relid as usize))?)?;
            Some(Self { call, root, rel, memory: MemoryContext::current() })
        }
    }

    /// What `EXPLAIN` is to call it, and those of its columns that have a name here.
    pub fn rename(self, name: &str, columns: &[Option<String>]) {
        // SAFETY: the entry is the planner's own copy, and its names are strings.
        self.memory.within(|| unsafe {
            let entry = &mut **(*self.root).simple_rte_array.add((*self.rel).relid as usize);
            let word = |text: &CStr| pg!(makeString(pg!(pstrdup(text.as_ptr())))).cast::<pg_sys::Node>();
            let old_names = items::<pg_sys::Node>((*entry.eref).colnames).iter().enumerate();
            let names = old_names.map(|(place, &old)| {
                columns.get(place).and_then(Option::as_ref).map_or(old, |name| word(&string::write(name)))
            });
            entry.eref = pg!(makeAlias(string::write(name).as_ptr(), list(names)));
            entry.alias = entry.eref;
        })
    }
}

struct Installed {
    /// That of the function, in this library.
    symbol: &'static str,
    add_paths: fn(FunctionRel<'_>),
    previous_paths: pg_sys::set_rel_pathlist_hook_type,
    previous_statistics: pg_sys::get_relation_stats_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

/// Has `add_paths` called for each call of the function with this symbol.
pub fn install(symbol: &'static str, add_paths: fn(FunctionRel<'_>)) {
    // SAFETY: a backend has one thread.
    INSTALLED.get_or_init(|| unsafe {
        let previous_paths = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(set_rel_pathlist));
        let previous_statistics = (&raw mut pg_sys::get_relation_stats_hook).replace(Some(get_relation_stats));
        Installed { symbol, add_paths, previous_paths, previous_statistics }
    });
}

unsafe extern "C-unwind" fn set_rel_pathlist(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: u32,
    entry: *mut RangeTblEntry,
) {
    let Some(installed) = INSTALLED.get() else { return };
    // SAFETY: this frame holds nothing to drop, so an error may jump over it.
    unsafe {
        if let Some(previous) = installed.previous_paths {
            previous(root, rel, number, entry);
        }
        if (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION {
            guard(|| {
                FunctionRel::new(root, rel)
                    .filter(|_| !pg!(is_dummy_rel(rel)))
                    .into_iter()
                    .for_each(installed.add_paths);
                Ok(())
            });
        }
    }
}

unsafe extern "C-unwind" fn get_relation_stats(
    root: *mut PlannerInfo,
    entry: *mut RangeTblEntry,
    column: i16,
    variable: *mut pg_sys::VariableStatData,
) -> bool {
    unsafe extern "C-unwind" fn release(row: pg_sys::HeapTuple) {
        // SAFETY: it is the row below.
        unsafe {
            guard(|| {
                pg!(ReleaseSysCache(row));
                Ok(())
            })
        }
    }
    // SAFETY: as above. The planner releases the row through that function.
    unsafe {
        let is_function = (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION;
        let find = || Ok(TableCall::in_entry(entry).map_or(null_mut(), |call| statistics_row(call.table, column)));
        let row = if is_function { guard(find) } else { null_mut() };
        if row.is_null() {
            let previous = INSTALLED.get().and_then(|installed| installed.previous_statistics);
            return previous.is_some_and(|previous| previous(root, entry, column, variable));
        }
        // They may hold values that the reader must not see, so only a leakproof operator is given any.
        (*variable).acl_ok = false;
        (*variable).statsTuple = row;
        (*variable).freefunc = Some(release);
        true
    }
}

/// Null if there is none. Otherwise it has to be released.
fn statistics_row(table: Oid, column: i16) -> pg_sys::HeapTuple {
    const CACHE: i32 = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: those are the cache's keys.
    unsafe { pg!(SearchSysCache3(CACHE, table.into(), column.into(), false.into())) }
}

/// How many values `ANALYZE` has found in a column of a table of so many rows.
pub fn distinct_values(table: Oid, column: i16, rows: f64) -> Option<f64> {
    // SAFETY: it is a row of `pg_statistic`, which is read before it is released.
    let distinct = unsafe {
        let row = Some(statistics_row(table, column)).filter(|row| !row.is_null())?;
        let distinct = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stadistinct;
        pg!(ReleaseSysCache(row));
        f64::from(distinct)
    };
    // A negative number is a share of the rows.
    (distinct != 0.0).then_some(if distinct < 0.0 { -distinct * rows } else { distinct })
}

/// The values that `ANALYZE` has kept of a column of times or whole numbers.
pub fn sampled_numbers(table: Oid, column: i16) -> Vec<i64> {
    let (row, mut numbers) = (statistics_row(table, column), Vec::new());
    if row.is_null() {
        return numbers;
    }
    // SAFETY: it is a row of `pg_statistic`. Each slot is read between its fetch and its release, and so is the row.
    unsafe {
        for kind in [pg_sys::STATISTIC_KIND_HISTOGRAM, pg_sys::STATISTIC_KIND_MCV] {
            let mut slot = pg_sys::AttStatsSlot::default();
            if pg!(get_attstatsslot(&mut slot, row, kind as _, pg_sys::InvalidOid, pg_sys::ATTSTATSSLOT_VALUES as _)) {
                numbers.extend((0..slot.nvalues as usize).map(|value| (*slot.values.add(value)).value() as i64));
                pg!(free_attstatsslot(&mut slot));
            }
        }
        pg!(ReleaseSysCache(row));
    }
    numbers
}
