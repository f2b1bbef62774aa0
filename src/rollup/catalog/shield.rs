//! The event trigger that gives a rollup's parts and the view of its query the row security of its table.
//!
//! To give them row security at all times would stop `pg_dump` for a role that may only read. A database that never had a
//! rollup has no such trigger. It belongs to the extension, so no dump has it, and the first upkeep after a restore makes it.

use pgrx::pg_sys;

use super::search;
use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::{self, cache};
use crate::pg::server::{AdvisoryLock, role, utility};
use crate::rollup::parts::Format;
use crate::rollup::query::pinned;

/// That of the trigger and of its function.
const NAME: &str = "hll_rollup_secure";

const LOCK: AdvisoryLock = AdvisoryLock { relation: pg_sys::InvalidOid, purpose: 3 };

/// What is done if another transaction is making it.
#[derive(Clone, Copy, PartialEq)]
pub enum IfBusy {
    Wait,
    Leave,
}

/// No rollup may be open, since the trigger may alter any.
pub fn install(if_busy: IfBusy) -> Result<()> {
    let is_there = || catalog::event_trigger_function(NAME).is_some();
    if is_there() || search::newest_format() == Format::First || if_busy == IfBusy::Leave && !LOCK.try_lock() {
        return Ok(());
    }
    LOCK.lock();
    cache::catch_up();
    if is_there() {
        return Ok(());
    }
    // Only a superuser can make one. This is the role that a trusted extension's script runs as.
    role::act_as(role::BOOTSTRAP_SUPERUSER, &pinned::neutral(), || {
        utility::execute(&format!(
            "CREATE EVENT TRIGGER {NAME} ON ddl_command_end
                 WHEN TAG IN ('ALTER EXTENSION', 'ALTER TABLE', 'ALTER VIEW', 'CREATE TRIGGER', 'CREATE VIEW', 'GRANT')
                 EXECUTE FUNCTION {}.{NAME}()",
            search::extension_schema()?,
        ));
        // The schema may have been renamed meanwhile, and the next commands would call another's function.
        if !catalog::event_trigger_function(NAME)
            .is_some_and(|function| catalog::is_ours(pg_sys::ProcedureRelationId, function))
        {
            return Err(SqlError::new(
                SqlState::ERRCODE_UNDEFINED_FUNCTION,
                format!("the extension has no function {NAME}"),
            ));
        }
        // The last of these fires it for the rollups that are there.
        utility::execute(&format!(
            "ALTER EVENT TRIGGER {NAME} ENABLE ALWAYS; ALTER EXTENSION hll ADD EVENT TRIGGER {NAME}"
        ));
        Ok(())
    })
}
