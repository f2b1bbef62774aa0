//! Expressions and queries, to read and to build.

mod build;
mod expr;
mod logic;
mod select;

pub use self::build::Inequality;
pub use self::expr::{AggregateCall, Expr, Mutator, Syntax, mutate};
pub use self::logic::KeptExprs;
pub use self::select::{FromItem, Select};
