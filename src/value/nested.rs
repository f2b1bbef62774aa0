//! The byte forms of values that hold others.

use pgrx::pg_sys::{self, Oid};
use sketch::key::{Items, KeyKind};
use sketch::memory::{self, Global, Vec};

use super::form::Form;
use super::writer::Writer;
use super::{jsonb, refusal, search};
use crate::error::Result;
use crate::pg::datum::{Array, Bound, Layout, RangeType, Row, RowType};
use crate::pg::ffi::encoding::Encoding;
use crate::pg::ffi::guard::{self, check_stack_depth};
use crate::pg::{Value, ValueType};

/// Arrays and rows go by the type that each value names, as `anyarray` and `record` tell nothing, and keep what
/// they looked up for the last one.
pub enum Nested {
    Array {
        array_type: ValueType,
        /// An `oidvector`'s equality ignores its bounds.
        is_vector: bool,
        last: Option<(Layout, Part)>,
    },
    Row {
        row_type: ValueType,
        last: Option<(RowType, Vec<Part>)>,
    },
    Range(RangeType, Part),
    #[cfg(not(feature = "pg13"))]
    Multirange(RangeType, Part),
    Jsonb(Encoding),
    TsVector(Encoding),
    TsQuery(Encoding),
}

/// A field, element or bound. Its form is looked up for the first value, so that the lookups that are kept grow
/// with the values met: a few row types can nest into billions of fields.
pub struct Part {
    value_type: ValueType,
    form: Option<Box<Form>>,
}

impl Part {
    fn new(value_type: ValueType) -> Self {
        Self { value_type, form: None }
    }

    #[inline]
    fn write(&mut self, value: Option<Value<'_>>, out: &mut Writer<'_>) -> Result<()> {
        let Some(value) = value else {
            out.items.null();
            return Ok(());
        };
        match &mut self.form {
            Some(form) => form,
            None => self.look_up()?,
        }
        .write(value, out)
    }

    #[cold]
    fn look_up(&mut self) -> Result<&mut Box<Form>> {
        Ok(self.form.insert(Box::new(Form::of(self.value_type)?)))
    }
}

impl Nested {
    /// The form of a type that is compared by PostgreSQL's operator class for `input`.
    pub fn of(input: Oid, value_type: ValueType) -> Result<Self> {
        let bound = |range: RangeType| range.subtype().map(Part::new).ok_or_else(|| refusal::no_hash(value_type));
        Ok(match input {
            pg_sys::ANYARRAYOID | pg_sys::OIDVECTOROID => {
                Self::Array { array_type: value_type, is_vector: input == pg_sys::OIDVECTOROID, last: None }
            }
            pg_sys::RECORDOID => Self::Row { row_type: value_type, last: None },
            pg_sys::ANYRANGEOID => {
                let range = RangeType::of(value_type);
                Self::Range(range, bound(range)?)
            }
            #[cfg(not(feature = "pg13"))]
            pg_sys::ANYMULTIRANGEOID => {
                let range = RangeType::within(value_type);
                Self::Multirange(range, bound(range)?)
            }
            pg_sys::JSONBOID => Self::Jsonb(Encoding::of_database()),
            pg_sys::TSVECTOROID => Self::TsVector(Encoding::of_database()),
            pg_sys::TSQUERYOID => Self::TsQuery(Encoding::of_database()),
            _ => return Err(refusal::no_hash(value_type)),
        })
    }

    pub fn kind(&self) -> KeyKind {
        match self {
            Self::Array { .. } => KeyKind::Array,
            Self::Row { .. } => KeyKind::Row,
            Self::Range(..) => KeyKind::Range,
            #[cfg(not(feature = "pg13"))]
            Self::Multirange(..) => KeyKind::Multirange,
            Self::Jsonb(_) => KeyKind::Jsonb,
            Self::TsVector(_) => KeyKind::TsVector,
            Self::TsQuery(_) => KeyKind::TsQuery,
        }
    }

    /// As [`Form::survey`].
    pub fn survey(&self) -> Result<bool> {
        check_stack_depth();
        guard::check_interrupts();
        let survey = |part: ValueType| Form::of(part)?.survey();
        match self {
            Self::Array { array_type, .. } => match array_type.element() {
                element if element.oid == pg_sys::InvalidOid => Ok(false),
                element => survey(element),
            },
            Self::Row { row_type, .. } => match RowType::named(*row_type) {
                Some(named) => named.field_types().try_fold(true, |sure, field| Ok(survey(field)? && sure)),
                None => Ok(false),
            },
            Self::Range(_, bound) => survey(bound.value_type),
            #[cfg(not(feature = "pg13"))]
            Self::Multirange(_, bound) => survey(bound.value_type),
            Self::Jsonb(encoding) | Self::TsVector(encoding) | Self::TsQuery(encoding) => {
                Ok(*encoding != Encoding::MultiByte)
            }
        }
    }

    /// Writes a value that is part of another, and so may be nested to any depth.
    pub fn write_within(&mut self, value: Value<'_>, out: &mut Writer<'_>) -> Result<()> {
        check_stack_depth();
        self.write(value, out)
    }

    pub fn write(&mut self, value: Value<'_>, out: &mut Writer<'_>) -> Result<()> {
        match self {
            Self::Array { array_type, is_vector, last } => Array::with(value, |array| {
                let element_type = ValueType { oid: array.element_type(), ..*array_type };
                last.take_if(|(_, element)| element.value_type != element_type);
                let (layout, element) =
                    last.get_or_insert_with(|| (Layout::of(element_type.oid), Part::new(element_type)));
                match is_vector {
                    true => write_shape((&[array.count() as i32], &[0]), array.count(), out.items),
                    false => write_shape(array.dimensions(), array.count(), out.items),
                }
                array.elements(*layout).try_for_each(|value| element.write(value, out))
            }),
            Self::Row { last, .. } => Row::with(value, |row| write_row(row, last, out)),
            Self::Range(range, bound) => range.with_bounds(value, |bounds| write_range(bounds, bound, out)),
            #[cfg(not(feature = "pg13"))]
            Self::Multirange(range, bound) => range.with_ranges(value, |ranges| {
                out.items.list(KeyKind::Multirange, ranges.len());
                for bounds in ranges {
                    write_range(Some(bounds), bound, out)?;
                }
                Ok(())
            }),
            Self::Jsonb(encoding) => value.with_bytes(|bytes| jsonb::write(bytes, *encoding, out)),
            Self::TsVector(encoding) => value.with_bytes(|bytes| search::write_vector(bytes, *encoding, out)),
            Self::TsQuery(encoding) => value.with_bytes(|bytes| search::write_query(bytes, *encoding, out)),
        }
    }
}

/// Opens an array of `count` elements.
fn write_shape((lengths, lower_bounds): (&[i32], &[i32]), count: usize, items: &mut Items) {
    items.list(KeyKind::Array, 1 + 2 * lengths.len() + count);
    items.integer(lengths.len() as i64);
    for (&length, &lower_bound) in lengths.iter().zip(lower_bounds) {
        items.integer(length);
        items.integer(lower_bound);
    }
}

fn write_row(row: Row<'_>, last: &mut Option<(RowType, Vec<Part>)>, out: &mut Writer<'_>) -> Result<()> {
    loop {
        if let Some((row_type, parts)) = last
            && let Some(fields) = row_type.fields(row)
        {
            out.items.list(KeyKind::Row, parts.len());
            let mut parts = parts.iter_mut().enumerate();
            return parts.try_for_each(|(index, part)| fields.with(index, |value| part.write(value, out)));
        }
        guard::check_interrupts();
        let row_type = row.row_type();
        let mut parts = memory::with_capacity(row_type.field_types().len(), Global);
        parts.extend(row_type.field_types().map(Part::new));
        *last = Some((row_type, parts));
    }
}

fn write_range(bounds: Option<[Bound<'_>; 2]>, part: &mut Part, out: &mut Writer<'_>) -> Result<()> {
    out.items.list(KeyKind::Range, if bounds.is_some() { 4 } else { 0 });
    bounds.into_iter().flatten().try_for_each(|bound| {
        part.write(bound.value, out)?;
        out.items.boolean(bound.inclusive);
        Ok(())
    })
}
