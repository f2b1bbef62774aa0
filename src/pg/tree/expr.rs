//! Expression trees, read through safe views.

use std::ffi::c_void;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, List, Node, NodeTag, Oid};

use crate::pg::catalog::{self, ValueType};
use crate::pg::datum::{Layout, Value};
use crate::pg::ffi::guard::{guard, pg, protect};
use crate::pg::ffi::node::items;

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
    /// A parameter that the client or a PL/pgSQL variable gives, and not another part of the plan.
    Parameter,
    And(Vec<Expr<'a>>),
    Or(Vec<Expr<'a>>),
    Not(Expr<'a>),
    /// `IS NULL` or `IS NOT NULL`, of a value that is not tested field by field.
    IsNull {
        value: Expr<'a>,
        negated: bool,
    },
    /// `IS [NOT] TRUE` or `IS [NOT] FALSE`.
    Is {
        value: Expr<'a>,
        truth: bool,
        negated: bool,
    },
    /// An operator's function with `ANY` or `ALL`, as `IN` and `NOT IN` become.
    Quantified {
        function: Oid,
        is_any: bool,
        left: Expr<'a>,
        array: Expr<'a>,
    },
    Case {
        subject: Option<Expr<'a>>,
        arms: Vec<(Expr<'a>, Expr<'a>)>,
        otherwise: Expr<'a>,
    },
    /// What stands for the `x` of `CASE x WHEN …` in its conditions.
    Subject,
    Other,
}

#[derive(Clone)]
pub struct AggregateCall<'a> {
    pub expr: Expr<'a>,
    pub function: Oid,
    pub arguments: Vec<Expr<'a>>,
    pub filter: Option<Expr<'a>>,
    /// The collation that the transition function is given.
    pub collation: Oid,
    /// Known once the query is being planned.
    pub state_type: Oid,
    /// Its place in the order in which a query's aggregates take a row. PostgreSQL 13 goes by the plan's columns.
    pub turn: i32,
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
                NodeTag::T_RelabelType => self.unlabelled().syntax(),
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
                        expr: self,
                        function: call.aggfnoid,
                        arguments: Self::targets(call.args),
                        filter: (!call.aggfilter.is_null()).then(|| Self::new(call.aggfilter)),
                        collation: call.inputcollid,
                        state_type: call.aggtranstype,
                        #[cfg(feature = "pg13")]
                        turn: 0,
                        #[cfg(not(feature = "pg13"))]
                        turn: call.aggtransno,
                        distinct: !call.aggdistinct.is_null(),
                        plain: call.aggdistinct.is_null() && call.aggorder.is_null() && !call.aggvariadic,
                    })
                }
                NodeTag::T_Param if (*self.node::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN => {
                    Syntax::Parameter
                }
                NodeTag::T_BoolExpr => {
                    let logic = &*self.node::<pg_sys::BoolExpr>();
                    match logic.boolop {
                        pg_sys::BoolExprType::AND_EXPR => Syntax::And(Self::all(logic.args)),
                        pg_sys::BoolExprType::OR_EXPR => Syntax::Or(Self::all(logic.args)),
                        _ => Syntax::Not(Self::all(logic.args)[0]),
                    }
                }
                NodeTag::T_NullTest => match *self.node::<pg_sys::NullTest>() {
                    test if test.argisrow => Syntax::Other,
                    test => Syntax::IsNull {
                        value: Self::new(test.arg),
                        negated: test.nulltesttype != pg_sys::NullTestType::IS_NULL,
                    },
                },
                NodeTag::T_BooleanTest => {
                    use pg_sys::BoolTestType::{IS_FALSE, IS_NOT_FALSE, IS_NOT_TRUE, IS_NOT_UNKNOWN, IS_TRUE};
                    let test = &*self.node::<pg_sys::BooleanTest>();
                    let value = Self::new(test.arg);
                    match test.booltesttype {
                        kind @ (IS_TRUE | IS_NOT_TRUE) => {
                            Syntax::Is { value, truth: true, negated: kind == IS_NOT_TRUE }
                        }
                        kind @ (IS_FALSE | IS_NOT_FALSE) => {
                            Syntax::Is { value, truth: false, negated: kind == IS_NOT_FALSE }
                        }
                        kind => Syntax::IsNull { value, negated: kind == IS_NOT_UNKNOWN },
                    }
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = &*self.node::<pg_sys::ScalarArrayOpExpr>();
                    let (function, sides) = (pg!(get_opcode(call.opno)), Self::all(call.args));
                    Syntax::Quantified { function, is_any: call.useOr, left: sides[0], array: sides[1] }
                }
                NodeTag::T_CaseExpr => {
                    let case = &*self.node::<pg_sys::CaseExpr>();
                    let arms = items::<pg_sys::CaseWhen>(case.args)
                        .iter()
                        .map(|&arm| (Self::new((*arm).expr), Self::new((*arm).result)));
                    let subject = (!case.arg.is_null()).then(|| Self::new(case.arg));
                    Syntax::Case { subject, arms: arms.collect(), otherwise: Self::new(case.defresult) }
                }
                NodeTag::T_CaseTestExpr => Syntax::Subject,
                _ => Syntax::Other,
            }
        }
    }

    /// What is under any relabelling.
    pub fn unlabelled(mut self) -> Self {
        while self.tag() == NodeTag::T_RelabelType {
            // SAFETY: the cast follows the node's tag.
            self = unsafe { Self::new((*self.node::<pg_sys::RelabelType>()).arg) };
        }
        self
    }

    /// The collation that a function or an operator compares its arguments under.
    pub fn input_collation(self) -> Oid {
        // SAFETY: it is an expression.
        unsafe { pg!(exprInputCollation(self.0)) }
    }

    /// Whether its value follows from its columns and the query's parameters and settings, by PostgreSQL's own code
    /// and TimescaleDB's `time_bucket` alone. Then nobody can tell how often it is evaluated.
    pub fn is_pure(self) -> bool {
        let is_built_in = catalog::is_built_in;
        let is_own = |node: Self| match (node.tag(), node.syntax()) {
            (_, Syntax::Call(function, _)) => is_built_in(function) || catalog::time_bucket_symbol(function).is_some(),
            (_, Syntax::Quantified { function, .. }) => is_built_in(function),
            (NodeTag::T_CoerceViaIO | NodeTag::T_MinMaxExpr, _) => is_built_in(node.value_type().oid),
            (NodeTag::T_NullIfExpr, _) => node.functions().into_iter().all(is_built_in),
            (tag, _) => matches!(
                tag,
                NodeTag::T_Var
                    | NodeTag::T_Const
                    | NodeTag::T_Param
                    | NodeTag::T_RelabelType
                    | NodeTag::T_SQLValueFunction
                    | NodeTag::T_BoolExpr
                    | NodeTag::T_NullTest
                    | NodeTag::T_BooleanTest
                    | NodeTag::T_CaseExpr
                    | NodeTag::T_CaseTestExpr
                    | NodeTag::T_CoalesceExpr
                    | NodeTag::T_ArrayExpr
                    | NodeTag::T_ArrayCoerceExpr
            ),
        };
        self.nodes().into_iter().all(is_own) && !self.contains_volatile_functions()
    }

    /// How often it compares this expression by an operator of that type's own order, which cannot tell equal values apart.
    pub fn comparisons_of(self, value: Self) -> usize {
        let ValueType { collation, .. } = value.value_type();
        let comparisons = |node: Self| {
            // SAFETY: each cast follows the tag, and the rest is a catalog lookup.
            let is_comparison = unsafe {
                let is_in_family = |operator| pg!(op_in_opfamily(operator, value.value_type().btree_family()));
                match node.tag() {
                    NodeTag::T_OpExpr => is_in_family((*node.node::<pg_sys::OpExpr>()).opno),
                    NodeTag::T_ScalarArrayOpExpr => is_in_family((*node.node::<pg_sys::ScalarArrayOpExpr>()).opno),
                    tag => tag == NodeTag::T_NullTest,
                }
            };
            let has_its_collation = [collation, pg_sys::InvalidOid].contains(&node.input_collation());
            let sides = if is_comparison && has_its_collation { node.children() } else { Vec::new() };
            sides.into_iter().filter(|side| side.unlabelled() == value).count()
        };
        self.nodes().into_iter().map(comparisons).sum()
    }

    /// The table's columns in it, each as often as it appears.
    pub fn variables(self) -> Vec<Self> {
        self.nodes().into_iter().filter(|node| node.tag() == NodeTag::T_Var).collect()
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
        Some((catalog::function_name(function)?, arguments))
    }

    pub fn value_type(self) -> ValueType {
        // SAFETY: it is an expression.
        unsafe { ValueType { oid: pg!(exprType(self.0)), collation: pg!(exprCollation(self.0)) } }
    }

    /// In a query that is being planned, this does not look into subqueries.
    pub fn contains_volatile_functions(self) -> bool {
        // SAFETY: it is an expression.
        unsafe { pg!(contain_volatile_functions(self.0)) }
    }

    /// It and every expression in it, outside of the plans of subqueries. Each comes before those in it.
    pub fn nodes(self) -> Vec<Self> {
        unsafe extern "C-unwind" fn visit(node: *mut Node, nodes: *mut c_void) -> bool {
            if node.is_null() {
                return false;
            }
            // SAFETY: `nodes` is the vector below, and the walker checks the depth of the stack.
            unsafe {
                guard(|| {
                    if !matches!((*node).type_, NodeTag::T_List | NodeTag::T_TargetEntry) {
                        (*nodes.cast::<Vec<Expr<'_>>>()).push(Expr::new(node));
                    }
                    Ok(walk(node, visit, nodes))
                })
            }
        }
        let mut nodes = Vec::new();
        // SAFETY: it is an expression, and the closure holds nothing to drop.
        unsafe { protect(|| visit(self.0, (&raw mut nodes).cast())) };
        nodes
    }
}

impl PartialEq for Expr<'_> {
    fn eq(&self, other: &Self) -> bool {
        // SAFETY: both are nodes.
        unsafe { pg!(equal(self.0.cast_const().cast(), other.0.cast_const().cast())) }
    }
}

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

/// A copy of a node, with what `mutator` makes of each node directly within it.
///
/// # Safety
/// It is null or an expression, and the mutator takes this context.
pub unsafe fn mutate(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node {
    unsafe extern "C-unwind" {
        #[cfg_attr(
            not(any(feature = "pg13", feature = "pg14", feature = "pg15")),
            link_name = "expression_tree_mutator_impl"
        )]
        fn expression_tree_mutator(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node;
    }
    // SAFETY: the caller's promise.
    unsafe { protect(|| expression_tree_mutator(node, mutator, context)) }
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
