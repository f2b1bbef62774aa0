//! Expression trees, read through safe views.

use std::ffi::c_void;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use super::guard::{guard, protect};
use super::value::Layout;
use super::{Value, ValueType, pg};

/// The pointers in a list.
///
/// # Safety
/// The list is null or holds pointers to `T`, and is not changed during `'a`.
pub unsafe fn items<'a, T>(list: *mut List) -> &'a [*mut T] {
    // SAFETY: a cell is a union as wide as a pointer.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements.cast(), list.length as usize)) }
}

/// A list of pointers in the current memory context.
pub fn list<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer.
    pointers.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg!(lappend(list, item.cast())) })
}

/// A deep copy in the current memory context.
///
/// # Safety
/// The pointer is null or a node.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg!(copyObjectImpl(node.cast_const().cast())).cast() }
}

/// An expression of a query that is being planned or run.
#[derive(Clone, Copy)]
pub struct Expr<'a>(*mut Node, PhantomData<&'a Node>);

/// What an expression is, under any relabelling of its type or collation.
pub enum Syntax<'a> {
    /// A user column of the table, numbered from 1.
    Column(i16),
    Constant(Option<Value<'a>>),
    /// A function or an operator.
    Call(Oid, Vec<Expr<'a>>),
    Row(Vec<Expr<'a>>),
    Aggregate(AggregateCall<'a>),
    Other,
}

pub struct AggregateCall<'a> {
    pub function: Oid,
    pub arguments: Vec<Expr<'a>>,
    pub filter: Option<Expr<'a>>,
    /// The collation that the transition function is given.
    pub collation: Oid,
    pub distinct: bool,
    /// Whether it has none of `DISTINCT`, `ORDER BY` and `VARIADIC`.
    pub plain: bool,
}

impl<'a> Expr<'a> {
    /// # Safety
    /// The pointer is an expression that lives for `'a`.
    pub unsafe fn new<T>(node: *mut T) -> Self {
        Self(node.cast(), PhantomData)
    }

    /// # Safety
    /// The list is null or holds expressions that live for `'a`.
    pub unsafe fn all(list: *mut List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe { items::<Node>(list).iter().map(|&node| Self::new(node)).collect() }
    }

    /// # Safety
    /// The list is null or holds target entries that live for `'a`.
    pub unsafe fn targets(list: *mut List) -> Vec<Self> {
        // SAFETY: the caller's promise.
        unsafe { items::<pg_sys::TargetEntry>(list).iter().map(|&entry| Self::new((*entry).expr)).collect() }
    }

    pub fn node<T>(self) -> *mut T {
        self.0.cast()
    }

    pub fn tag(self) -> NodeTag {
        // SAFETY: it is a node.
        unsafe { (*self.0).type_ }
    }

    pub fn syntax(self) -> Syntax<'a> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            match self.tag() {
                NodeTag::T_RelabelType => Self::new((*self.node::<pg_sys::RelabelType>()).arg).syntax(),
                NodeTag::T_Var => match *self.node::<pg_sys::Var>() {
                    var if var.varattno > 0 && var.varlevelsup == 0 => Syntax::Column(var.varattno),
                    _ => Syntax::Other,
                },
                NodeTag::T_Const => {
                    let constant = &*self.node::<pg_sys::Const>();
                    let value = || Value::new(constant.constvalue, Layout::of(constant.consttype));
                    Syntax::Constant((!constant.constisnull).then(value))
                }
                NodeTag::T_FuncExpr => {
                    let call = &*self.node::<pg_sys::FuncExpr>();
                    Syntax::Call(call.funcid, Self::all(call.args))
                }
                NodeTag::T_OpExpr => {
                    let call = &*self.node::<pg_sys::OpExpr>();
                    Syntax::Call(pg!(get_opcode(call.opno)), Self::all(call.args))
                }
                NodeTag::T_RowExpr => Syntax::Row(Self::all((*self.node::<pg_sys::RowExpr>()).args)),
                NodeTag::T_Aggref => {
                    let call = &*self.node::<pg_sys::Aggref>();
                    Syntax::Aggregate(AggregateCall {
                        function: call.aggfnoid,
                        arguments: Self::targets(call.args),
                        filter: (!call.aggfilter.is_null()).then(|| Self::new(call.aggfilter)),
                        collation: call.inputcollid,
                        distinct: !call.aggdistinct.is_null(),
                        plain: call.aggdistinct.is_null() && call.aggorder.is_null() && !call.aggvariadic,
                    })
                }
                _ => Syntax::Other,
            }
        }
    }

    /// Its value, if it is a constant that is not NULL.
    pub fn constant(self) -> Option<Value<'a>> {
        if let Syntax::Constant(value) = self.syntax() { value } else { None }
    }

    /// Its value, if it is a constant of one of the integer types.
    pub fn integer(self) -> Option<i64> {
        Some(self.constant()?.signed(self.value_type().base().unused_bits()?))
    }

    /// The name and arguments, if it calls one of PostgreSQL's own functions or operators.
    pub fn built_in_call(self) -> Option<(String, Vec<Self>)> {
        let Syntax::Call(function, arguments) = self.syntax() else { return None };
        Some((super::catalog::function_name(function)?, arguments))
    }

    pub fn value_type(self) -> ValueType {
        // SAFETY: it is an expression.
        unsafe { ValueType { oid: pg!(exprType(self.0)), collation: pg!(exprCollation(self.0)) } }
    }

    pub fn is_volatile(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg!(contain_volatile_functions(self.0)) }
    }

    /// It and every expression in it, outside of the plans of subqueries. Each comes before those in it.
    pub fn parts(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn visit(node: *mut Node, parts: *mut c_void) -> bool {
            if node.is_null() {
                return false;
            }
            // SAFETY: `parts` is the vector below, and the walker checks the depth of the stack.
            guard(|| unsafe {
                if !matches!((*node).type_, NodeTag::T_List | NodeTag::T_TargetEntry) {
                    (*parts.cast::<Vec<Expr<'_>>>()).push(Expr::new(node));
                }
                Ok(walk(node, visit, parts))
            })
        }
        let mut parts = Vec::new();
        // SAFETY: it is an expression, and the closure holds nothing to drop.
        unsafe { protect(|| visit(self.0, (&raw mut parts).cast())) };
        parts
    }
}

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;

/// Calls `walker` on each node directly within this one.
///
/// # Safety
/// It is an expression, and the walker takes this context.
unsafe fn walk(node: *mut Node, walker: Walker, context: *mut c_void) -> bool {
    unsafe extern "C-unwind" {
        #[cfg_attr(
            not(any(feature = "pg13", feature = "pg14", feature = "pg15")),
            link_name = "expression_tree_walker_impl"
        )]
        fn expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    }
    // SAFETY: the caller's promise.
    unsafe { protect(|| expression_tree_walker(node, walker, context)) }
}
