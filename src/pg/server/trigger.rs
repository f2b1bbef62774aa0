//! What the catalog says of a trigger.

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::relation::Relation;
use super::versions::CatalogRow;
use crate::pg::catalog::cache;
use crate::pg::datum::Value;
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::string;
use crate::pg::tree::Expr;

/// The fixed OIDs of a catalog and its index, which pgrx does not have.
const PG_DEPEND: u32 = 2608;
const PG_DEPEND_BY_DEPENDENT: u32 = 2673;

pub struct Trigger {
    pub oid: Oid,
    pub name: String,
    pub function: Oid,
    pub arguments: Vec<String>,
    /// The relations that its `WHEN` names, as `regclass` constants.
    pub relations: Vec<Oid>,
    /// Whether it fires in an ordinary session.
    pub is_enabled: bool,
    /// Whether it also fires on a subscriber, and under `session_replication_role = replica`.
    pub fires_always: bool,
    /// Whether it fires right after each row of every `INSERT`, `UPDATE` and `DELETE`.
    pub follows_each_row: bool,
}

impl Trigger {
    /// # Safety
    /// It is whole, and no invalidation frees it.
    pub(in crate::pg) unsafe fn new(trigger: &pg_sys::Trigger) -> Self {
        use pg_sys::{TRIGGER_TYPE_DELETE, TRIGGER_TYPE_INSERT, TRIGGER_TYPE_ROW, TRIGGER_TYPE_UPDATE};
        let each_row = TRIGGER_TYPE_ROW | TRIGGER_TYPE_INSERT | TRIGGER_TYPE_UPDATE | TRIGGER_TYPE_DELETE;
        // SAFETY: the caller's promise. The condition is the text of an expression.
        unsafe {
            let named = |condition| {
                let nodes = Expr::new(pg!(stringToNode(condition))).nodes().into_iter();
                let constants = nodes.filter(|node| node.tag() == NodeTag::T_Const).filter_map(Expr::constant);
                constants.filter(|value| value.layout().oid == pg_sys::REGCLASSOID).map(Value::oid).collect()
            };
            Self {
                oid: trigger.tgoid,
                name: string::read(trigger.tgname),
                function: trigger.tgfoid,
                arguments: (0..trigger.tgnargs as usize)
                    .map(|index| string::read(*trigger.tgargs.add(index)))
                    .collect(),
                relations: if trigger.tgqual.is_null() { Vec::new() } else { scoped(|_| named(trigger.tgqual)) },
                is_enabled: matches!(trigger.tgenabled as u8, b'O' | b'A'),
                fires_always: trigger.tgenabled as u8 == b'A',
                follows_each_row: trigger.tgtype as u32 == each_row && trigger.tgnattr == 0 && !trigger.tgdeferrable,
            }
        }
    }

    /// The transaction that made it, or last renamed, enabled or disabled it.
    pub fn xmin(&self) -> u32 {
        self.row().xmin().expect("the trigger exists")
    }

    /// `ENABLE ALWAYS TRIGGER` for this one alone. Unlike that command, it gives the trigger a new [`Self::xmin`] even
    /// if it was so enabled before. The caller has locked its table against writers.
    pub fn enable_always(&self) {
        // SAFETY: it is a row of `pg_trigger`, and the letter is one that it may hold.
        let table = unsafe {
            self.row().update(|row| {
                let row = &mut *pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(row);
                row.tgenabled = b'A' as _;
                row.tgrelid
            })
        };
        cache::invalidate(table);
    }

    fn row(&self) -> CatalogRow<'_> {
        let key = std::slice::from_ref(&self.oid);
        CatalogRow { catalog: pg_sys::TriggerRelationId, index: pg_sys::TriggerOidIndexId, key }
    }

    /// The transaction that made it. What it depends on is recorded then, and never written again.
    pub fn creator_xid(&self) -> u32 {
        let key = [pg_sys::TriggerRelationId, self.oid];
        let row = CatalogRow { catalog: PG_DEPEND.into(), index: PG_DEPEND_BY_DEPENDENT, key: &key };
        row.xmin().expect("the trigger depends on its table")
    }
}

/// Whether a row of this table has a trigger that is yet to fire, or is firing.
pub fn is_pending_on(table: Oid) -> bool {
    // SAFETY: it reads this backend's queue.
    unsafe { pg!(AfterTriggerPendingOnRel(table)) }
}

impl Relation {
    pub fn triggers(&self) -> Vec<Trigger> {
        // SAFETY: it is open. The triggers are copied before any lookup could replace them.
        unsafe {
            let Some(all) = pg!(CopyTriggerDesc((*self.entry()).trigdesc)).as_mut() else { return Vec::new() };
            let triggers = (0..all.numtriggers as usize).map(|index| Trigger::new(&*all.triggers.add(index))).collect();
            pg!(FreeTriggerDesc(all));
            triggers
        }
    }
}
