//! Reasoning about conditions, and expressions that outlast a query.

use pgrx::pg_sys::{self, NodeTag};

use super::expr::{Expr, Syntax};
use crate::pg::datum::{ColumnType, Value};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::{MemoryContext, OwnedContext};
use crate::pg::ffi::node::{copy, list};

impl<'a> Expr<'a> {
    /// The conditions whose `AND` it is, as the planner would have them.
    pub fn conjuncts(self, memory: MemoryContext<'a>) -> Vec<Self> {
        let own = self.replace(memory, |_| None);
        // SAFETY: it is a condition, and the copy may be changed.
        memory.within(|| unsafe { Self::all(pg!(make_ands_implicit(pg!(canonicalize_qual(own.node(), false))))) })
    }

    /// Whether PostgreSQL can prove it true wherever all those are.
    pub fn follows_from(self, memory: MemoryContext<'a>, conditions: &[Self]) -> bool {
        let nodes = |exprs: &[Self]| list(exprs.iter().map(|expr| expr.node::<pg_sys::Node>()));
        // SAFETY: both are lists of conditions.
        memory.within(|| unsafe { pg!(predicate_implied_by(nodes(&[self]), nodes(conditions), false)) })
    }

    /// `IS NOT TRUE` of a condition.
    pub fn is_not_true(self, memory: MemoryContext<'a>) -> Self {
        assert!(self.value_type().oid == pg_sys::BOOLOID, "it is no condition");
        let (xpr, booltesttype) = (pg_sys::Expr { type_: NodeTag::T_BooleanTest }, pg_sys::BoolTestType::IS_NOT_TRUE);
        // SAFETY: the node is complete.
        unsafe { Self::new(memory.place(pg_sys::BooleanTest { xpr, arg: self.node(), booltesttype, location: -1 })) }
    }

    /// A copy in which its columns are those of table 1, with no trace of a join.
    pub fn on_first_table(self, memory: MemoryContext<'a>) -> Self {
        self.replace(memory, |node| Some(Self::column(memory, 1, node.column_number()?, node.column_type())))
    }

    /// An aggregate that the planner has numbered or split, as the parser would give it. Its type is that of its result.
    pub fn unsplit(self, memory: MemoryContext<'a>) -> Self {
        assert!(self.tag() == NodeTag::T_Aggref, "it is no aggregate");
        let own = self.replace(memory, |_| None);
        // SAFETY: the copy is ours. A polymorphic result keeps the type of the state, which `min` and `max` have.
        unsafe {
            let call = &mut *own.node::<pg_sys::Aggref>();
            let declared = pg!(get_func_rettype(call.aggfnoid));
            if !ColumnType::plain(declared).is_pseudo() {
                call.aggtype = declared;
            }
            (call.aggsplit, call.aggtranstype) = (pg_sys::AggSplit::AGGSPLIT_SIMPLE, pg_sys::InvalidOid);
            #[cfg(not(feature = "pg13"))]
            {
                (call.aggno, call.aggtransno) = (-1, -1);
            }
        }
        own
    }

    pub fn copied_to<'m>(self, memory: MemoryContext<'m>) -> Expr<'m> {
        // SAFETY: the copy lives in that memory.
        memory.within(|| unsafe { Expr::new(copy(self.node::<pg_sys::Node>())) })
    }

    /// As `==`, for one in other memory.
    pub fn equals(self, other: Expr<'_>) -> bool {
        // SAFETY: it is used only while both live.
        self == unsafe { Expr::new(other.node::<pg_sys::Node>()) }
    }

    pub fn parameters(self) -> Vec<Self> {
        self.nodes().into_iter().filter(|node| node.tag() == NodeTag::T_Param).collect()
    }

    /// Whether it has one value throughout a scan, and needs nothing around it to be evaluated.
    pub fn is_fixed(self) -> bool {
        let is_bound = |node: &Self| {
            use NodeTag::*;
            matches!(
                node.tag(),
                T_Var | T_SubPlan | T_AlternativeSubPlan | T_CaseTestExpr | T_CoerceToDomainValue | T_Aggref
            )
        };
        !self.nodes().iter().any(is_bound) && !self.contains_volatile_functions()
    }

    /// The constant that a [fixed](Self::is_fixed) expression is now. `None` if it has a parameter.
    pub fn evaluated(self, memory: MemoryContext<'a>) -> Option<Self> {
        assert!(self.is_fixed(), "the expression needs a row");
        if let Syntax::Constant(_) = self.syntax() {
            return Some(self);
        }
        let (ColumnType { oid, modifier, collation }, own) = (self.column_type(), self.replace(memory, |_| None));
        // SAFETY: it needs no row and no parameter, and has that type.
        let evaluate =
            || memory.within(|| unsafe { Self::new(pg!(evaluate_expr(own.node(), oid, modifier, collation))) });
        self.parameters().is_empty().then(evaluate)
    }

    /// A constant of its own type.
    pub fn as_constant(self, memory: MemoryContext<'a>, value: Option<Value<'_>>) -> Self {
        let ColumnType { oid, modifier, collation } = self.column_type();
        // SAFETY: the constant is new, and the value is stored as that type's are.
        memory.within(|| unsafe {
            let Some(value) = value else { return Self::new(pg!(makeNullConst(oid, modifier, collation))) };
            let constant = Self::literal(memory, value.stored_as(self.column_type().layout()));
            let node = &mut *constant.node::<pg_sys::Const>();
            (node.consttype, node.consttypmod, node.constcollid) = (oid, modifier, collation);
            constant
        })
    }
}

/// Copies of expressions, in memory of their own.
pub struct KeptExprs {
    list: *mut pg_sys::List,
    _memory: OwnedContext,
}

impl KeptExprs {
    pub fn new(exprs: &[Expr<'_>]) -> Self {
        let memory = OwnedContext::new(c"hll expressions", 1 << 10, 64 << 10);
        // SAFETY: they are expressions, and the context lasts as long as the list.
        let list = unsafe {
            MemoryContext::new(memory.raw()).within(|| list(exprs.iter().map(|expr| copy(expr.node::<pg_sys::Node>()))))
        };
        Self { list, _memory: memory }
    }

    pub fn copy_to<'a>(&self, memory: MemoryContext<'a>) -> Vec<Expr<'a>> {
        // SAFETY: it is a list of expressions.
        memory.within(|| unsafe { Expr::all(copy(self.list)) })
    }
}
