//! Row security.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::relation::Relation;
use super::role;
use crate::pg::datum::{Array, Layout, Value};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, items};
use crate::pg::ffi::string;
use crate::pg::tree::Expr;

/// Whether a table's policies bind the current role.
pub fn restricts(table: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        pg!(check_enable_rls(table, pg_sys::InvalidOid, true)) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as c_int
    }
}

/// Whether they bind a role even under [`role::act_as`], which lifts a `FORCE`.
pub fn restricts_unless_forced(table: &Relation, role: Oid) -> bool {
    // SAFETY: catalog lookups.
    table.has_row_security()
        && unsafe { !pg!(has_bypassrls_privilege(role)) && !pg!(has_privs_of_role(role, table.owner())) }
}

/// What they add to a `SELECT` of the current role's, in the order of testing. The table is number 1 in those.
pub fn conditions<'a>(memory: MemoryContext<'a>, table: &Relation) -> Vec<Expr<'a>> {
    // SAFETY: a `SELECT` is rewritten to one query, which keeps its range table.
    memory.within(|| unsafe {
        let query: *mut pg_sys::Query = items(pg!(QueryRewrite(table.empty_select(memory))))[0];
        Expr::all((*items::<pg_sys::RangeTblEntry>((*query).rtable)[0]).securityQuals)
    })
}

/// The name and the condition of each policy that the current role reads a table under. The table is number 1 in those.
pub fn for_reading<'a>(memory: MemoryContext<'a>, table: &Relation) -> Vec<(String, Expr<'a>)> {
    // SAFETY: the table is open, and each policy is copied before any lookup could take in an invalidation.
    let all: Vec<_> = memory.within(|| unsafe {
        let policies = (*table.entry()).rd_rsdesc.as_ref().map_or(&[][..], |description| items(description.policies));
        let policies = policies.iter().map(|&policy: &*mut pg_sys::RowSecurityPolicy| &*policy);
        let for_select = policies.filter(|policy| b"r*".contains(&(policy.polcmd as u8)) && !policy.qual.is_null());
        let read = |policy: &pg_sys::RowSecurityPolicy| {
            let roles = pg!(pg_detoast_datum_copy(policy.roles.cast()));
            (pg!(pstrdup(policy.policy_name)), roles, Expr::new(copy(policy.qual)))
        };
        for_select.map(read).collect()
    });
    // `PUBLIC` is role 0.
    let is_current = |role: Value<'_>| role.oid() == pg_sys::InvalidOid || role::has_privileges_of(role.oid());
    // SAFETY: those are the copies of a name and of an array of OIDs.
    let if_binding = |(name, roles, condition): (*mut std::ffi::c_char, *mut pg_sys::varlena, _)| unsafe {
        let roles = Array::at(roles.cast());
        roles.elements(Layout::of(pg_sys::OIDOID)).flatten().any(is_current).then(|| (string::read(name), condition))
    };
    all.into_iter().filter_map(if_binding).collect()
}
