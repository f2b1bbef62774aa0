//! Misuses of the safe wrappers that must not compile. A comment gives the error that its line has to get.

use crate::pg::ffi::memory::scoped;
use crate::pg::plan::finalize::GroupsSize;
use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::path::Path;
use crate::pg::server::Statement;
use crate::pg::{Output, Value};

fn detoasted_bytes_leave_their_context(value: Value<'static>) -> usize {
    scoped(|memory| value.bytes(memory)).len() // error: lifetime may not live long enough
}

fn a_copied_value_leaves_its_context(value: Value<'static>) -> String {
    scoped(|memory| value.copy_to(memory)).text() // error: lifetime may not live long enough
}

fn lent_bytes_are_kept(value: Value<'static>) -> usize {
    value.with_bytes(|bytes| bytes).len() // error: lifetime may not live long enough
}

fn the_lent_bytes_of_an_argument_are_kept(argument: Output<'static>) -> usize {
    argument.with_bytes(|bytes| bytes).len() // error: lifetime may not live long enough
}

fn an_expression_leaves_its_context() {
    scoped(|memory| Statement::parse(memory, "SELECT 1").columns()); // error: lifetime may not live long enough
}

fn a_path_is_read_after_an_offer_may_have_freed_it<'a>(grouping: &mut Grouping<'a>, partial: Path<'a>) -> u32 {
    let earlier = grouping.paths();
    grouping.offer(partial, 1.0, GroupsSize::Hashable); // error: cannot borrow
    earlier[0].relid()
}
