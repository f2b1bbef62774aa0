//! A value's bytes as `hll_hash_any` finds them: by its type's length alone.

use pgrx::pg_sys;

use super::function::Sender;
use super::layout::Layout;
use super::value::Value;
use crate::pg::catalog::ValueType;

/// How `hll_hash_any` finds the bytes of a type's values.
pub enum RawForm {
    /// This many low bytes of the datum.
    Word(usize),
    /// The bytes that the datum points to.
    Pointer,
    Varlena,
    CString,
    Sent(Sender),
}

impl RawForm {
    pub fn of(value_type: ValueType) -> Self {
        let layout = Layout::of(value_type.oid);
        match layout.fixed_len() {
            Some(len) if layout.is_word() => Self::Word(len),
            Some(1 | 2 | 4 | 8) => Self::Pointer,
            Some(_) => Self::Sent(Sender::of(value_type.oid)),
            None if layout.is_varlena() => Self::Varlena,
            None => Self::CString,
        }
    }

    /// `None` where it takes a send function that may be missing or fail.
    pub fn without_fail(value_type: ValueType) -> Option<Self> {
        let layout = Layout::of(value_type.oid);
        let is_sent = !matches!(layout.fixed_len(), None | Some(1 | 2 | 4 | 8));
        let known = [pg_sys::UUIDOID, pg_sys::INTERVALOID, pg_sys::TIMETZOID, pg_sys::MACADDROID, pg_sys::TIDOID];
        (!is_sent || known.contains(&value_type.oid)).then(|| Self::of(value_type))
    }

    /// Lends the bytes of a value of the type.
    #[inline]
    pub fn with_bytes<T>(&self, value: Value<'_>, reader: impl FnOnce(&[u8]) -> T) -> T {
        match *self {
            Self::Word(len) => reader(&value.word().to_le_bytes()[..len]),
            Self::Pointer => reader(value.image()),
            Self::Varlena => value.with_bytes(reader),
            Self::CString => reader(value.c_bytes()),
            Self::Sent(ref sender) => sender.with_bytes(value, reader),
        }
    }
}
