//! A type's own functions, looked up once and called for many values.

use pgrx::pg_sys::{self, Datum, Oid};

use super::value::Value;
use super::varlena;
use crate::pg::catalog::{ValueType, is_built_in};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::{MemoryContext, OwnedContext};

/// A function of one type's values, in a memory context of its own that also holds whatever it caches between calls.
struct TypeFunction {
    info: *mut pg_sys::FmgrInfo,
    input: Oid,
    _memory: OwnedContext,
}

impl TypeFunction {
    fn new(oid: Oid, input: Oid) -> Self {
        let memory = OwnedContext::new(c"hll type function", 1 << 10, 8 << 10);
        // SAFETY: the context lives as long as `self`.
        unsafe {
            let info = MemoryContext::new(memory.raw()).place(pg_sys::FmgrInfo::default());
            pg!(fmgr_info_cxt(oid, info, memory.raw()));
            Self { info, input, _memory: memory }
        }
    }

    fn argument(&self, value: Value<'_>) -> Datum {
        assert!(value.layout.oid == self.input, "the value has another type");
        value.datum
    }
}

/// A type's send function.
pub struct Sender(TypeFunction);

impl Sender {
    pub(in crate::pg) fn of(oid: Oid) -> Self {
        let mut send = pg_sys::InvalidOid;
        // SAFETY: a catalog lookup, which raises an error that names a type with no send function.
        unsafe { pg!(getTypeBinaryOutputInfo(oid, &mut send, &mut false)) };
        Self(TypeFunction::new(send, oid))
    }

    /// Lends the value's binary form.
    pub(in crate::pg) fn with_bytes<T>(&self, value: Value<'_>, reader: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: the value has the function's type, and what was sent is not used once it is freed.
        unsafe {
            let sent = pg!(SendFunctionCall(self.0.info, self.0.argument(value)));
            let result = reader(varlena::payload(sent.into()));
            pg!(pfree(sent.cast()));
            result
        }
    }
}

/// The 64-bit function of a hash operator class, with seed 0.
pub struct ExtendedHash {
    function: TypeFunction,
    collation: Oid,
}

impl ExtendedHash {
    pub(in crate::pg) fn new(function: Oid, input: ValueType) -> Self {
        Self { function: TypeFunction::new(function, input.oid), collation: input.collation }
    }

    /// That of `text`, under this collation.
    pub fn of_text(collation: Oid) -> Self {
        Self::new(pg_sys::F_HASHTEXTEXTENDED.into(), ValueType { oid: pg_sys::TEXTOID, collation })
    }

    pub fn hash(&self, value: Value<'_>) -> u64 {
        // SAFETY: the value has the function's type.
        unsafe { self.call(self.function.argument(value)) }
    }

    /// Hashes a string in the database's encoding as a `text`.
    pub fn hash_as_text(&self, string: &[u8]) -> u64 {
        assert!(self.function.input == pg_sys::TEXTOID, "the function is for another type");
        let len = i32::try_from(string.len()).expect("the string came from a datum");
        // SAFETY: the function takes a `text`. The copy is not used once it is freed.
        unsafe {
            let text = pg!(cstring_to_text_with_len(string.as_ptr().cast(), len));
            let hash = self.call(text.into());
            pg!(pfree(text.cast()));
            hash
        }
    }

    /// # Safety
    /// The datum has the function's type.
    unsafe fn call(&self, datum: Datum) -> u64 {
        // SAFETY: the caller's promise.
        unsafe { pg!(FunctionCall2Coll(self.function.info, self.collation, datum, Datum::from(0))) }.value() as u64
    }
}

/// What decides which values of a type `DISTINCT` holds equal: its default B-tree or else hash operator class.
pub enum Equality {
    /// PostgreSQL's own class for this type, which may be polymorphic. For `varchar` it is that of `text`.
    BuiltIn(Oid),
    /// Another class, with the 64-bit hash function that agrees with it if there is one.
    Custom(Option<ExtendedHash>),
    None,
}

impl ValueType {
    pub fn equality(self) -> Equality {
        let entry = self.base().cached(
            pg_sys::TYPECACHE_BTREE_OPFAMILY
                | pg_sys::TYPECACHE_HASH_OPFAMILY
                | pg_sys::TYPECACHE_EQ_OPR
                | pg_sys::TYPECACHE_HASH_EXTENDED_PROC,
        );
        // SAFETY: entries of the type cache are never freed.
        let entry = unsafe { *entry };
        let classes = [(entry.btree_opf, entry.btree_opintype), (entry.hash_opf, entry.hash_opintype)];
        match classes.into_iter().find(|&(family, _)| family != pg_sys::InvalidOid) {
            Some((family, input)) if is_built_in(family) && is_built_in(input) => Equality::BuiltIn(input),
            Some(_) => Equality::Custom(
                // The cache leaves out a hash function that does not go with the equality operator.
                (entry.hash_extended_proc != pg_sys::InvalidOid)
                    .then(|| ExtendedHash::new(entry.hash_extended_proc, self)),
            ),
            None => Equality::None,
        }
    }
}
