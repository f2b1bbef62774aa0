//! Values of any type, and how they are stored.

mod array;
mod buffer;
mod column;
pub mod column_type;
mod function;
mod layout;
mod order;
pub mod output;
mod range;
mod raw;
mod row;
mod scratch;
pub mod slot;
mod tid;
pub mod time;
mod tuple_values;
mod value;
pub(in crate::pg) mod varlena;

pub use self::array::Array;
pub use self::buffer::Varlena;
pub use self::column::{Column, Gathered, LONG_IMAGE, Values};
pub use self::column_type::ColumnType;
pub use self::function::{Equality, ExtendedHash};
pub use self::layout::Layout;
pub use self::order::{Addition, Order};
pub use self::range::{Bound, RangeType};
pub use self::raw::RawForm;
pub use self::row::{Row, RowType};
pub use self::scratch::Scratch;
pub use self::slot::Tuple;
pub use self::tid::Tid;
pub use self::tuple_values::TupleValues;
pub use self::value::Value;
