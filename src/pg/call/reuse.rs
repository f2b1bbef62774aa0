//! Reading a TOASTed argument without fetching all of it for every row.

use pgrx::pg_sys::{self, Datum};
use sketch::memory::{self, Global, Vec};

use super::varlena::Output;
use crate::pg::datum::varlena;
use crate::pg::ffi::backend::local_transaction_id;

/// The values that one argument has had, detoasted.
///
/// A value is known by what it is, never by its address: by its compressed bytes, or by its TOAST pointer within
/// one [`Epoch`]. A plain value is read in place and not kept.
#[derive(Default)]
pub struct Detoasted {
    entries: Vec<Entry>,
    latest: usize,
    epoch: Epoch,
}

struct Entry {
    toasted: Vec<u8>,
    bytes: Vec<u8>,
}

impl Detoasted {
    /// A join may cycle through several values. This many are kept, as far as `work_mem` allows.
    const MAX_ENTRIES: usize = 256;

    #[inline(always)]
    pub fn read<'a>(&'a mut self, argument: Output<'a>) -> &'a [u8] {
        argument.in_place().unwrap_or_else(|| self.read_toasted(argument))
    }

    fn read_toasted<'a>(&'a mut self, argument: Output<'a>) -> &'a [u8] {
        // SAFETY: it is a varlena that lives for `'a`, and it is not plain.
        let Some(toasted) = (unsafe { toasted_form(argument.datum()) }) else { return argument.bytes() };
        let epoch = Epoch::now();
        if epoch != self.epoch {
            self.entries.clear();
            self.epoch = epoch;
        }
        let is_it = |entry: &Entry| *entry.toasted == *toasted;
        if !self.entries.get(self.latest).is_some_and(is_it) {
            self.latest = self.entries.iter().position(is_it).unwrap_or_else(|| self.fetch(argument, toasted));
        }
        &self.entries[self.latest].bytes
    }

    /// The newest entries make way, because in a cycle the oldest are wanted soonest.
    #[cold]
    fn fetch(&mut self, argument: Output<'_>, toasted: &[u8]) -> usize {
        let copy = |bytes: &[u8]| {
            let mut copy = memory::with_capacity(bytes.len(), Global);
            copy.extend_from_slice(bytes);
            copy
        };
        let new = Entry { toasted: copy(toasted), bytes: argument.with_bytes(copy) };
        let size = |entry: &Entry| entry.toasted.len() + entry.bytes.len();
        // SAFETY: a backend has one thread.
        let mut room = (unsafe { pg_sys::work_mem } as usize * 1024).saturating_sub(size(&new));
        let fitting = self.entries.iter().map_while(|entry| room.checked_sub(size(entry)).map(|left| room = left));
        self.entries.truncate(fitting.count().min(Self::MAX_ENTRIES - 1));
        memory::push(&mut self.entries, new);
        self.entries.len() - 1
    }
}

/// The bytes of a compressed value or of a pointer to disk. A pointer to memory says nothing of its value.
///
/// # Safety
/// The datum is a varlena that lives for `'a`, and is compressed or out of line.
#[inline]
unsafe fn toasted_form<'a>(datum: Datum) -> Option<&'a [u8]> {
    let start = datum.cast_mut_ptr::<u8>();
    // SAFETY: the caller's promise. A first byte of 1 starts a pointer, and one to memory is not measured.
    unsafe { (*start != 1 || varlena::is_on_disk(start)).then(|| varlena::slice(start, varlena::stored_len(start))) }
}

/// A span of time in which no TOAST pointer that this backend has read can come to mean another value.
///
/// An id is given out again only once its value is gone. Others cannot vacuum it away while our xmin stands still,
/// nor truncate it while our transaction holds its lock, and whatever we do ourselves starts a new command.
#[derive(Clone, Copy, Default, PartialEq)]
struct Epoch {
    transaction: pg_sys::LocalTransactionId,
    command: pg_sys::CommandId,
    xmins: [u32; 2],
}

impl Epoch {
    #[inline]
    fn now() -> Self {
        // Declared here to spare the `sigsetjmp`: when it is passed false, it only reads a variable.
        unsafe extern "C" {
            fn GetCurrentCommandId(used: bool) -> pg_sys::CommandId;
        }
        // SAFETY: only this backend writes these variables.
        unsafe {
            let xmins = [pg_sys::TransactionXmin, pg_sys::RecentXmin].map(pg_sys::TransactionId::into_inner);
            Self { transaction: local_transaction_id(), command: GetCurrentCommandId(false), xmins }
        }
    }
}
