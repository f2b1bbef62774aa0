//! A call of a trigger's function.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, NodeTag, Oid, TupleTableSlot};

use super::relation::{HEAP_AM, Relation};
use super::trigger::Trigger;
use crate::pg::call::{Arg, Call, Cursor, Ret};
use crate::pg::datum::{Layout, Value, column_type};
use crate::pg::ffi::error::{Result, SqlError, SqlState};
use crate::pg::ffi::guard::pg;

/// A call of a trigger's function.
#[derive(Clone, Copy)]
pub struct TriggerData<'a>(&'a pg_sys::TriggerData);

impl<'a> Arg<'a> for TriggerData<'a> {
    const CLASS: &'static str = "call";

    unsafe fn read(call: Call<'a>, _: &mut Cursor) -> Result<Self> {
        // SAFETY: the call is live, and the cast follows the tag.
        match unsafe { (*call.info).context.as_mut() } {
            // SAFETY: as above.
            Some(node) if node.type_ == NodeTag::T_TriggerData => Ok(Self(unsafe { &*(*call.info).context.cast() })),
            _ => Err(SqlError::new(
                SqlState::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
                "this function can only be called by a trigger",
            )),
        }
    }
}

/// What a trigger returns to leave an `AFTER` event as it is, or to skip a row `BEFORE` it is written.
pub struct NoRow;

impl Ret for NoRow {
    const CLASS: &'static str = "trigger";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(Datum::null()))
    }
}

/// What an `INSTEAD OF` trigger returns once it has dealt with its row.
pub struct SameRow<'a>(pub RowVersion<'a>);

impl Ret for SameRow<'_> {
    const CLASS: &'static str = "trigger";

    fn into_datum(self, _: Call<'_>) -> Result<Option<Datum>> {
        Ok(Some(std::ptr::from_ref(self.0.tuple).into()))
    }
}

impl<'a> TriggerData<'a> {
    pub fn is_instead_of(self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_INSTEAD
    }

    pub fn is_before(self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_BEFORE
    }

    #[inline]
    pub fn table(self) -> Oid {
        // SAFETY: the relation is open.
        unsafe { (*self.0.tg_relation).rd_id }
    }

    #[inline]
    pub fn trigger_oid(self) -> Oid {
        // SAFETY: the trigger is the executor's copy.
        unsafe { (*self.0.tg_trigger).tgoid }
    }

    pub fn trigger(self) -> Trigger {
        // SAFETY: as in `trigger_oid`.
        unsafe { Trigger::new(&*self.0.tg_trigger) }
    }

    pub fn is_truncate(self) -> bool {
        self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK == pg_sys::TRIGGER_EVENT_TRUNCATE
    }

    /// The row as it was and as it is, if this is a row's event that has them.
    #[inline]
    pub fn rows(self) -> (Option<RowVersion<'a>>, Option<RowVersion<'a>>) {
        let event = self.0;
        let version = |slot: *mut TupleTableSlot, tuple: pg_sys::HeapTuple| {
            // SAFETY: an event's tuples live until its function returns.
            (!slot.is_null()).then_some(unsafe { tuple.as_ref() }).flatten().map(|tuple| RowVersion { slot, tuple })
        };
        let first = version(event.tg_trigslot, event.tg_trigtuple);
        match event.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_INSERT => (None, first),
            pg_sys::TRIGGER_EVENT_DELETE => (first, None),
            pg_sys::TRIGGER_EVENT_UPDATE => (first, version(event.tg_newslot, event.tg_newtuple)),
            _ => (None, None),
        }
    }

    /// The command of this transaction that wrote the row. Only the heap has it in the row.
    #[inline]
    pub fn command_id(self) -> u32 {
        // SAFETY: the relation is open. This transaction made or removed the row, so its header has the command.
        unsafe {
            let is_heap = (*(*self.0.tg_relation).rd_rel).relam == HEAP_AM;
            match self.rows() {
                (_, Some(new)) if is_heap => new.inserting_command(),
                (Some(old), _) if is_heap => pg!(HeapTupleHeaderGetCmax(old.tuple.t_data)),
                _ => pg!(GetCurrentCommandId(true)),
            }
        }
    }
}

/// A row before or after a change.
#[derive(Clone, Copy)]
pub struct RowVersion<'a> {
    slot: *mut TupleTableSlot,
    tuple: &'a pg_sys::HeapTupleData,
}

impl<'a> RowVersion<'a> {
    /// Finds the columns up to this one, which is quicker than finding each in turn.
    #[inline]
    pub fn prepare(self, last: i16) {
        // SAFETY: the slot holds the row. A number past its columns is an error.
        unsafe {
            if (*self.slot).tts_nvalid < last {
                pg!(slot_getsomeattrs_int(self.slot, last.into()));
            }
        }
    }

    /// A column, numbered from 1.
    #[inline]
    pub fn get(self, number: i16, layout: Layout) -> Option<Value<'a>> {
        let (slot, index) = (self.slot, number as usize - 1);
        // SAFETY: the slot holds the row, and its descriptor has a column of this type there.
        unsafe {
            assert!(
                column_type::attributes((*slot).tts_tupleDescriptor)[index].atttypid == layout.oid,
                "the column changed"
            );
            self.prepare(number);
            (!*(*slot).tts_isnull.add(index)).then(|| Value::new(*(*slot).tts_values.add(index), layout))
        }
    }

    /// `HeapTupleHeaderGetCmin` asserts that this transaction's ID is in the row, which `COPY FREEZE` hides. So it is
    /// asked only about a combo command ID, which a frozen row never gets.
    ///
    /// # Safety
    /// This transaction inserted the row into a heap.
    #[inline]
    unsafe fn inserting_command(self) -> u32 {
        let header = self.tuple.t_data;
        // SAFETY: the caller's promise.
        unsafe {
            if u32::from((*header).t_infomask) & pg_sys::HEAP_COMBOCID == 0 {
                return (*header).t_choice.t_heap.t_field3.t_cid;
            }
            pg!(HeapTupleHeaderGetCmin(header))
        }
    }

    /// Whether it was deleted because an `UPDATE` moved it to another partition.
    pub fn has_moved(self) -> bool {
        // SAFETY: the tuple is live.
        let next = unsafe { (*self.tuple.t_data).t_ctid };
        u32::from(next.ip_posid) == pg_sys::MovedPartitionsOffsetNumber
    }
}

/// Has one of a table's `AFTER INSERT` statement triggers fire once the events that are queued now have. That is how
/// a row's trigger learns that its statement has no more rows. False if the trigger would not fire.
pub fn queue_after(_: TriggerData<'_>, table: &Relation, trigger: Oid) -> bool {
    // SAFETY: a trigger is firing, so there is a queue. A trigger with no condition needs no executor to be queued.
    unsafe {
        let Some(all) = (*table.entry()).trigdesc.as_ref() else { return false };
        let triggers = std::slice::from_raw_parts(all.triggers, all.numtriggers as usize);
        let is_replica = pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as i32;
        let fires = |found: &&pg_sys::Trigger| {
            (found.tgoid, found.tgtype as u32) == (trigger, pg_sys::TRIGGER_TYPE_INSERT)
                && (found.tgqual.is_null() && found.tgnewtable.is_null())
                && (found.tgenabled as u8 == b'A' || found.tgenabled as u8 == b'O' && !is_replica)
        };
        let Some(mut found) = triggers.iter().find(fires).copied() else { return false };
        let mut only = pg_sys::TriggerDesc {
            triggers: &mut found,
            numtriggers: 1,
            trig_insert_after_statement: true,
            ..Default::default()
        };
        let mut target =
            pg_sys::ResultRelInfo { ri_RelationDesc: table.entry(), ri_TrigDesc: &mut only, ..Default::default() };
        // This keeps a record until the statement ends. A subtransaction whose memory was ever used holds 8 kB of it
        // until the whole transaction ends, so the record goes into that one's. After an error, the end of the
        // subtransaction sets its own.
        let own_memory = (&raw mut pg_sys::CurTransactionContext).replace(pg_sys::TopTransactionContext);
        pg!(ExecASInsertTriggers(null_mut(), &mut target, null_mut()));
        pg_sys::CurTransactionContext = own_memory;
        true
    }
}
