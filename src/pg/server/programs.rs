//! Expressions that are evaluated on rows of our own, with no plan.

use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, ExprState};

use crate::pg::datum::column_type::describe;
use crate::pg::datum::{ColumnType, Layout, Value, slot};
use crate::pg::ffi::guard::{pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::tree::Expr;

pub struct Programs<'a> {
    programs: Vec<Program>,
    input: Vec<Layout>,
    context: *mut pg_sys::ExprContext,
    memory: PhantomData<MemoryContext<'a>>,
}

enum Program {
    /// It is this column of the input.
    Column(usize),
    Compiled(*mut ExprState, Layout),
}

/// The programs on one row.
pub struct Results<'r> {
    programs: &'r [Program],
    input: &'r [Layout],
    context: *mut pg_sys::ExprContext,
}

impl<'a> Programs<'a> {
    /// The expressions read only columns of these types, and no parameter.
    pub fn new(memory: MemoryContext<'a>, input: &[ColumnType], exprs: &[Expr<'a>]) -> Self {
        let is_of_the_input = |node: Expr<'a>| match node.column_number() {
            Some(number) => {
                input.get((number as usize).wrapping_sub(1)).is_some_and(|of| of.oid == node.value_type().oid)
            }
            None => node.tag() != pg_sys::NodeTag::T_Param && node.tag() != pg_sys::NodeTag::T_SubPlan,
        };
        // SAFETY: each column has been checked, and all is made in the memory.
        memory.within(|| unsafe {
            let compile = |&expr: &Expr<'a>| {
                assert!(expr.nodes().into_iter().all(is_of_the_input), "the expression reads from elsewhere");
                if let Some(number) = expr.column_number() {
                    return Program::Column(number as usize - 1);
                }
                pg!(fix_opfuncids(expr.node()));
                Program::Compiled(pg!(ExecInitExpr(expr.node(), null_mut())), expr.column_type().layout())
            };
            let context = pg!(CreateStandaloneExprContext());
            (*context).ecxt_scantuple = pg!(MakeSingleTupleTableSlot(describe(memory, input), &pg_sys::TTSOpsVirtual));
            let input = input.iter().map(|column| column.layout()).collect();
            Self { programs: exprs.iter().map(compile).collect(), input, context, memory: PhantomData }
        })
    }

    /// What `read` allocates is freed after it.
    #[inline]
    pub fn with_row<'v, T>(
        &mut self,
        mut values: impl Iterator<Item = Option<Value<'v>>>,
        read: impl FnOnce(Results<'_>) -> T,
    ) -> T {
        // SAFETY: the slot is virtual, and has a column of each value's type.
        unsafe {
            let (row, memory) = ((*self.context).ecxt_scantuple, (*self.context).ecxt_per_tuple_memory);
            slot::clear(row);
            for (column, &layout) in self.input.iter().enumerate() {
                let value = values.next().expect("the row has each column");
                *(*row).tts_values.add(column) =
                    value.map_or(pg_sys::Datum::null(), |value| value.stored_as(layout).datum());
                *(*row).tts_isnull.add(column) = value.is_none();
            }
            slot::store_virtual(row);
            let result = MemoryContext::new(memory)
                .within(|| read(Results { programs: &self.programs, input: &self.input, context: self.context }));
            if !(*memory).isReset {
                pg!(MemoryContextReset(memory));
            }
            result
        }
    }
}

impl<'r> Results<'r> {
    /// Evaluates one of the expressions.
    #[inline]
    pub fn get(&self, position: usize) -> Option<Value<'r>> {
        match self.programs[position] {
            // SAFETY: the row is in the slot.
            Program::Column(column) => unsafe {
                let row = (*self.context).ecxt_scantuple;
                (!*(*row).tts_isnull.add(column))
                    .then(|| Value::new(*(*row).tts_values.add(column), self.input[column]))
            },
            // SAFETY: the row is in the slot, and the result lies in it or in the memory of that row.
            Program::Compiled(program, layout) => unsafe {
                let mut is_null = false;
                let datum = protect(|| (*program).evalfunc.unwrap_unchecked()(program, self.context, &mut is_null));
                (!is_null).then(|| Value::new(datum, layout))
            },
        }
    }

    #[inline]
    pub fn is_true(&self, position: usize) -> bool {
        self.get(position).is_some_and(|value| value.word() as u8 != 0)
    }
}
