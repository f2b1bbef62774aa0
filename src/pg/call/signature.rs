//! The text that describes an entry point, such as `hll_fold(varlena, int4) -> varlena`.
//!
//! The compiler puts it together from the argument and result types, and the library exports it as plain data.
//! `tests/migration/test_signatures.py` reads it there, and holds each catalog's declarations to it.
//!
//! A *class* is the name of a SQL type in `pg_type`, or one of the wider words that the test lists.

use super::info::{Arg, Ret};

/// One argument of an entry point.
#[derive(Clone, Copy)]
pub struct Passed {
    class: &'static str,
    nullable: bool,
}

impl Passed {
    pub const fn of<'a, A: Arg<'a>>() -> Self {
        Self { class: A::CLASS, nullable: A::NULLABLE }
    }
}

/// Text that is padded with zeros. A signature that does not fit fails the build.
#[repr(transparent)]
pub struct Signature([u8; 160]);

impl Signature {
    /// `body` is never called. It gives the result's type, which may have no name.
    pub const fn new<R: Ret>(name: &str, parameters: &[Passed], _body: &impl FnOnce() -> R) -> Self {
        let mut text = Self([0; _]).then("signature of ").then(name).then("(");
        let mut index = 0;
        while index < parameters.len() {
            let Passed { class, nullable } = parameters[index];
            text = text.item(index, class).then(if nullable { "?" } else { "" });
            index += 1;
        }
        text = text.then(") -> ").then(R::CLASS);
        index = 0;
        while index < R::COLUMNS.len() {
            text = text.then(if index == 0 { " of " } else { "" }).item(index, R::COLUMNS[index]);
            index += 1;
        }
        text.then("\n")
    }

    const fn item(self, index: usize, item: &str) -> Self {
        self.then(if index == 0 { "" } else { ", " }).then(item)
    }

    const fn then(mut self, more: &str) -> Self {
        let mut end = 0;
        while self.0[end] != 0 {
            end += 1;
        }
        self.0.split_at_mut(end).1.split_at_mut(more.len()).0.copy_from_slice(more.as_bytes());
        self
    }
}

/// Stands for an argument in a call that is never made.
pub fn placeholder<T>(_name: &str) -> T {
    unreachable!()
}
