//! A background process that works in one database. It needs no preloading.

use std::ffi::{CStr, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;
use std::time::Duration;

use pgrx::pg_sys::{self, Datum, Oid};

use super::snapshot::{self, Snapshot};
use super::transaction;
use crate::pg::ffi::backend;
use crate::pg::ffi::error::{Result, SqlState};
use crate::pg::ffi::guard::{check_interrupts, guard, pg, protect};
use crate::pg::ffi::memory::scoped;
use crate::pg::ffi::node::items;
use crate::pg::ffi::string;

/// Exports the function that a worker runs. It is given the [`BackgroundWorker`] and the relation of [`launch`].
macro_rules! worker_function {
    ($symbol:ident = $main:path) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(argument: pgrx::pg_sys::Datum) {
            // SAFETY: the postmaster calls this in a new worker, and the frame holds nothing to drop.
            unsafe { $crate::pg::ffi::guard::guard(|| $crate::pg::server::worker::run(argument, $main)) }
        }
    };
}
pub(crate) use worker_function;

/// Asks for a worker that runs this exported function. False if there is no room for one. It raises no error.
pub fn launch(name: &CStr, function: &CStr, relation: Oid) -> bool {
    let fill = |field: &mut [c_char], text: &CStr| {
        field.iter_mut().zip(text.to_bytes()).for_each(|(place, &byte)| *place = byte as c_char);
    };
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        bgw_main_arg: (u64::from(transaction::database().to_u32()) << 32 | u64::from(relation.to_u32())).into(),
        ..Default::default()
    };
    fill(&mut worker.bgw_name, name);
    fill(&mut worker.bgw_type, name);
    fill(&mut worker.bgw_library_name, c"$libdir/hll");
    fill(&mut worker.bgw_function_name, function);
    // SAFETY: the description is complete, and is copied.
    unsafe { pg!(RegisterDynamicBackgroundWorker(&mut worker, null_mut())) }
}

/// The proof that this process is a worker, between its transactions.
pub struct BackgroundWorker(());

/// Connects to the database as the superuser, as autovacuum does, and runs `main`.
///
/// # Safety
/// This process is a worker that has just started, with the argument that [`launch`] gave it.
pub unsafe fn run(argument: Datum, main: fn(&mut BackgroundWorker, Oid) -> Result<()>) -> Result<()> {
    const SIGTERM: c_int = 15;
    unsafe extern "C-unwind" {
        fn die(signal: c_int);
        #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
        fn pqsignal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
    }
    let [database, relation] = [argument.value() >> 32, argument.value()].map(|bits| Oid::from(bits as u32));
    // SAFETY: the caller's promise.
    unsafe {
        protect(|| pqsignal(SIGTERM, die));
        pg!(BackgroundWorkerUnblockSignals());
        pg!(BackgroundWorkerInitializeConnectionByOid(database, pg_sys::InvalidOid, 0));
    }
    main(&mut BackgroundWorker(()), relation)
}

impl BackgroundWorker {
    /// Sets a parameter for good, if this server has it.
    pub fn set(&mut self, name: &CStr, value: &CStr) {
        let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
        // SAFETY: both strings are copied.
        unsafe {
            if !pg!(GetConfigOption(name.as_ptr(), true, false)).is_null() {
                pg!(SetConfigOption(name.as_ptr(), value.as_ptr(), context, source));
            }
        }
    }

    /// From now on, a command that has waited `deadlock_timeout` for one of its locks cancels it, and one that needs
    /// the database to itself ends it. `CREATE INDEX CONCURRENTLY` no longer waits for its snapshot, so an index that
    /// became valid after that was taken may lack rows.
    pub fn give_way_as_autovacuum(&mut self) {
        // SAFETY: it takes both signals. The flag has no bearing on which rows a vacuum keeps.
        unsafe { backend::add_status_flag(pg_sys::PROC_IS_AUTOVACUUM) }
    }

    /// Runs `body`. An error in it is logged, and ends its transaction and all locks, but not the process.
    ///
    /// Unless it is a cancel, this gives the first bytes of its message, in the database's encoding.
    pub fn survive_error(&mut self, most_bytes: usize, body: impl FnOnce(&mut Self) -> Result<()>) -> Option<Vec<u8>> {
        // SAFETY: these are autovacuum's steps after an error in one table. `guard` puts any on PostgreSQL's stack.
        unsafe {
            let memory = pg_sys::CurrentMemoryContext;
            if catch_unwind(AssertUnwindSafe(|| protect(|| guard(|| body(self))))).is_ok() {
                return None;
            }
            pg_sys::InterruptHoldoffCount += 1;
            let error = pg!(CopyErrorData());
            let is_cancel = (*error).sqlerrcode == SqlState::ERRCODE_QUERY_CANCELED as c_int;
            let message = Some((*error).message).filter(|message| !message.is_null() && !is_cancel).map(|message| {
                let bytes = CStr::from_ptr(message).to_bytes();
                bytes[..pg!(pg_mbcliplen(message, bytes.len() as c_int, most_bytes as c_int)) as usize].to_vec()
            });
            pg!(FreeErrorData(error));
            pg!(EmitErrorReport());
            pg!(AbortOutOfAnyTransaction());
            pg!(FlushErrorState());
            // Between transactions, there was none whose end would have done this.
            pg!(LockReleaseAll(pg_sys::DEFAULT_LOCKMETHOD as _, true));
            (pg_sys::CurrentMemoryContext, pg_sys::PortalContext) = (memory, null_mut());
            pg_sys::QueryCancelPending = 0;
            pg_sys::InterruptHoldoffCount -= 1;
            message
        }
    }

    /// Runs a transaction, which `pg_stat_activity` shows as this activity.
    pub fn transaction<T>(&mut self, activity: &CStr, body: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: none is in progress.
        unsafe {
            pg!(SetCurrentStatementStartTimestamp());
            pg!(StartTransactionCommand());
            pg!(pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, activity.as_ptr()));
            let result = body()?;
            pg!(CommitTransactionCommand());
            pg!(pgstat_report_stat(true));
            pg!(pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null()));
            Ok(result)
        }
    }

    /// Vacuums a table with these options, unless it is gone.
    pub fn vacuum(&mut self, table: Oid, options: &str) -> Result<()> {
        // It takes its own snapshots.
        self.maintain(table, &format!("VACUUM ({options})"), |run| run())
    }

    /// Analyzes a table, unless it is gone or locked.
    pub fn analyze(&mut self, table: Oid) -> Result<()> {
        self.maintain(table, "ANALYZE (SKIP_LOCKED)", |run| snapshot::with(Snapshot::Transaction, run))
    }

    /// The command is one of those two, up to the table's name.
    fn maintain(&mut self, table: Oid, command: &str, around: fn(&dyn Fn())) -> Result<()> {
        let command = string::write(&format!("{command} placeholder"));
        // SAFETY: the scope is under no transaction's memory, so it outlasts those that the command starts and ends.
        // A relation of the command that has an OID is not looked up by its name.
        scoped(|memory| unsafe {
            pg_sys::PortalContext = pg_sys::CurrentMemoryContext;
            let raw = items::<pg_sys::RawStmt>(pg!(pg_parse_query(command.as_ptr())))[0];
            let statement = (*raw).stmt.cast::<pg_sys::VacuumStmt>();
            let target = &mut *items::<pg_sys::VacuumRelation>((*statement).rels)[0];
            (target.oid, target.relation) = (table, null_mut());
            let state = memory.within(|| pg!(make_parsestate(null_mut())));
            let outcome = self.transaction(c"VACUUM", || {
                around(&|| pg!(ExecVacuum(state, statement, true)));
                Ok(())
            });
            pg_sys::PortalContext = null_mut();
            outcome
        })
    }

    pub fn sleep(&mut self, time: Duration) {
        let events = (pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH) as c_int;
        // SAFETY: the latch is this process's own.
        unsafe {
            pg!(WaitLatch(pg_sys::MyLatch, events, time.as_micros().div_ceil(1000) as _, pg_sys::PG_WAIT_EXTENSION));
            pg!(ResetLatch(pg_sys::MyLatch));
        }
        check_interrupts();
    }
}
