//! The bounds of ranges and multiranges.

use std::ffi::c_int;

use pgrx::pg_sys::{self, RangeBound, SysCacheIdentifier};

use super::layout::{Class, Layout};
use super::value::Value;
use crate::pg::catalog::{self, ValueType};
use crate::pg::ffi::guard::{pg, protect};

/// One end of a range that is not empty.
#[derive(Clone, Copy)]
pub struct Bound<'a> {
    /// `None` where the range has no end.
    pub value: Option<Value<'a>>,
    pub inclusive: bool,
}

impl Bound<'_> {
    /// # Safety
    /// The bound has this layout, and the range that it was read from outlives the result.
    unsafe fn new(bound: RangeBound, layout: Layout) -> Self {
        // SAFETY: the caller's promise.
        Self { value: (!bound.infinite).then(|| unsafe { Value::new(bound.val, layout) }), inclusive: bound.inclusive }
    }
}

/// A range type's entry in the type cache, which is never freed, and the layout of its bounds.
#[derive(Clone, Copy)]
pub struct RangeType(*mut pg_sys::TypeCacheEntry, Layout);

impl RangeType {
    pub fn of(range: ValueType) -> Self {
        let entry = range.cached(pg_sys::TYPECACHE_RANGE_INFO);
        // SAFETY: the entry is live, and has the entry of its bounds if it is a range's.
        let bounds = unsafe { (*entry).rngelemtype.as_ref() }.expect("the type is a range");
        Self(entry, Layout::of(bounds.type_id))
    }

    /// The type of the bounds, unless the range compares them by another equality than that type's own.
    pub fn subtype(self) -> Option<ValueType> {
        /// The column of `pg_range` that holds the operator class.
        const RNGSUBOPC: i16 = if cfg!(feature = "pg13") { 4 } else { 5 };
        const CACHE: SysCacheIdentifier::Type = SysCacheIdentifier::RANGETYPE;
        // SAFETY: the entry has its range fields filled in, and the rest are catalog lookups.
        unsafe {
            let subtype = ValueType { oid: (*(*self.0).rngelemtype).type_id, collation: (*self.0).rng_collation };
            let class = catalog::with_row(CACHE, (*self.0).type_id, |row| {
                pg_sys::Oid::from(pg!(SysCacheGetAttr(CACHE as c_int, row, RNGSUBOPC, &mut false)).value() as u32)
            });
            let (family, input) = (pg!(get_opclass_family(class)), pg!(get_opclass_input_type(class)));
            let equal = pg!(get_opfamily_member(family, input, input, pg_sys::BTEqualStrategyNumber as i16));
            let own = *subtype.cached(pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_BTREE_OPFAMILY);
            // `text_pattern_ops` has the operator of `text`, but compares bytes under any collation.
            let agrees = family == own.btree_opf || equal == own.eq_opr && subtype.is_deterministic() != Some(false);
            agrees.then_some(subtype)
        }
    }

    /// Lends the lower and upper bound, or `None` if the range is empty.
    pub fn with_bounds<T>(self, range: Value<'_>, read: impl FnOnce(Option<[Bound<'_>; 2]>) -> T) -> T {
        let (mut lower, mut upper, mut empty) = (RangeBound::default(), RangeBound::default(), false);
        // SAFETY: the value is a range of this type, and its bounds point into it.
        range.with_unpacked(Class::Range, |range: *mut pg_sys::RangeType| unsafe {
            assert!((*range).rangetypid == (*self.0).type_id, "the range has another type");
            pg!(range_deserialize(self.0, range, &mut lower, &mut upper, &mut empty));
            read((!empty).then(|| [Bound::new(lower, self.1), Bound::new(upper, self.1)]))
        })
    }
}

#[cfg(not(feature = "pg13"))]
impl RangeType {
    /// The type of a multirange's ranges.
    pub fn within(multirange: ValueType) -> Self {
        // SAFETY: a catalog lookup.
        Self::of(ValueType { oid: unsafe { pg!(get_multirange_range(multirange.oid)) }, ..multirange })
    }

    /// Lends the bounds of each range in a multirange, in order. None of them is empty.
    pub fn with_ranges<T>(
        self,
        multirange: Value<'_>,
        read: impl FnOnce(&mut dyn ExactSizeIterator<Item = [Bound<'_>; 2]>) -> T,
    ) -> T {
        /// pgrx has no bindings for `utils/multirangetypes.h`.
        #[repr(C)]
        struct Multirange {
            varlena_header: u32,
            oid: pg_sys::Oid,
            count: u32,
        }
        unsafe extern "C-unwind" {
            fn multirange_get_bounds(
                range_type: *mut pg_sys::TypeCacheEntry,
                multirange: *const Multirange,
                index: u32,
                lower: *mut RangeBound,
                upper: *mut RangeBound,
            );
        }
        // SAFETY: the value is a multirange of this type of range, and its bounds point into it.
        multirange.with_unpacked(Class::Multirange, |multirange: *mut Multirange| unsafe {
            let multirange_type = ValueType { oid: (*multirange).oid, collation: pg_sys::InvalidOid };
            let ranges = (*multirange_type.cached(pg_sys::TYPECACHE_MULTIRANGE_INFO)).rngtype;
            assert!(ranges == self.0, "the multirange has another type");
            read(&mut (0..(*multirange).count).map(move |index| {
                let (mut lower, mut upper) = (RangeBound::default(), RangeBound::default());
                protect(|| multirange_get_bounds(self.0, multirange, index, &mut lower, &mut upper));
                [Bound::new(lower, self.1), Bound::new(upper, self.1)]
            }))
        })
    }
}
