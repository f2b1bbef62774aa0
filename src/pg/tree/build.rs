//! New expressions, made from others.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, BoolExprType, Node, NodeTag, Oid};

use super::expr::{Expr, Syntax, mutate};
use crate::pg::catalog;
use crate::pg::datum::{ColumnType, Value};
use crate::pg::ffi::guard::{guard, pg, protect};
use crate::pg::ffi::memory::MemoryContext;
use crate::pg::ffi::node::{copy, list};
use crate::pg::ffi::string;

/// The number of a B-tree strategy.
#[derive(Clone, Copy)]
pub enum Inequality {
    AtMost = 2,
    AtLeast = 4,
}

impl<'a> Expr<'a> {
    /// # Safety
    /// `make` gives an expression, of nodes that live for `'a`.
    unsafe fn build<T>(memory: MemoryContext<'a>, make: impl FnOnce() -> *mut T) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::new(memory.within(make)) }
    }

    pub fn column_type(self) -> ColumnType {
        let value_type = self.value_type();
        ColumnType {
            oid: value_type.oid,
            // SAFETY: it is an expression.
            modifier: unsafe { pg!(exprTypmod(self.node())) },
            collation: value_type.collation,
        }
    }

    /// The functions that this node itself calls.
    pub fn functions(self) -> Vec<Oid> {
        unsafe extern "C-unwind" fn note(function: Oid, found: *mut c_void) -> bool {
            // SAFETY: it is the vector below.
            unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
            false
        }
        let mut found = Vec::new();
        // SAFETY: it is an expression.
        unsafe { pg!(check_functions_in_node(self.node(), Some(note), (&raw mut found).cast())) };
        found
    }

    /// The expressions directly within it.
    pub fn children(self) -> Vec<Self> {
        let nodes = self.nodes();
        let mut children = Vec::new();
        let mut position = 1;
        while let Some(&child) = nodes.get(position) {
            position += child.nodes().len();
            children.push(child);
        }
        children
    }

    /// The number of the column that it is, with 0 for a whole row and less for a system column.
    pub fn column_number(self) -> Option<i16> {
        // SAFETY: the cast follows the tag.
        (self.tag() == NodeTag::T_Var).then(|| unsafe { (*self.node::<pg_sys::Var>()).varattno })
    }

    /// The place in the range table of the table whose column it is.
    pub fn table_number(self) -> Option<u32> {
        // SAFETY: the cast follows the tag.
        (self.tag() == NodeTag::T_Var).then(|| unsafe { (*self.node::<pg_sys::Var>()).varno as _ })
    }

    /// Whether both are the same column, whichever joins may have made one of them NULL.
    pub fn is_column(self, column: Self) -> bool {
        let place = |expr: Self| expr.table_number().zip(expr.column_number());
        place(self).is_some() && place(self) == place(column)
    }

    /// The same as [`Self::column_number`] for a column under any relabelling, as a `varchar` is where a `text` is wanted.
    pub fn relabelled_column_number(self) -> Option<i16> {
        self.unlabelled().column_number()
    }

    /// A copy in which `with` has replaced nodes, from the top down. A replacement has the type of what it replaces.
    pub fn replace(self, memory: MemoryContext<'a>, mut with: impl FnMut(Self) -> Option<Self>) -> Self {
        type With<'w, 'a> = &'w mut dyn FnMut(Expr<'a>) -> Option<Expr<'a>>;
        unsafe extern "C-unwind" fn visit(node: *mut Node, with: *mut c_void) -> *mut Node {
            // SAFETY: `with` is the closure below. Of the nodes that a mutator meets, only these are no expressions.
            unsafe {
                guard(|| {
                    use NodeTag::{T_CaseWhen, T_List, T_SortGroupClause, T_TargetEntry};
                    let Some(tag) = node.as_ref().map(|node| node.type_) else { return Ok(node) };
                    if !matches!(tag, T_List | T_TargetEntry | T_CaseWhen | T_SortGroupClause)
                        && let Some(new) = (*with.cast::<With<'_, '_>>())(Expr::new(node))
                    {
                        let oid = |expr: Expr<'_>| expr.value_type().oid;
                        assert!(oid(new) == oid(Expr::new(node)), "a replacement has another type");
                        return Ok(copy(new.node()));
                    }
                    Ok(mutate(node, visit, with))
                })
            }
        }
        let mut with: With<'_, 'a> = &mut with;
        // SAFETY: it is an expression, and the closure holds nothing to drop.
        unsafe { Self::build(memory, || protect(|| visit(self.node(), (&raw mut with).cast()))) }
    }

    /// A copy in which `with` has replaced each column of table 1, also within subqueries. A replacement has its type.
    pub fn replace_columns(self, memory: MemoryContext<'a>, mut with: impl FnMut(Self) -> Self) -> Self {
        type With<'w, 'a> = &'w mut dyn FnMut(Expr<'a>) -> Expr<'a>;
        unsafe extern "C-unwind" fn visit(
            column: *mut pg_sys::Var,
            context: *mut pg_sys::replace_rte_variables_context,
        ) -> *mut Node {
            // SAFETY: the argument is the closure below.
            unsafe {
                guard(|| {
                    let new = (*(*context).callback_arg.cast::<With<'_, '_>>())(Expr::new(column));
                    assert!(new.value_type().oid == (*column).vartype, "a replacement has another type");
                    let new = copy(new.node::<Node>());
                    pg!(IncrementVarSublevelsUp(new, (*column).varlevelsup as i32, 0));
                    Ok(new)
                })
            }
        }
        let mut with: With<'_, 'a> = &mut with;
        let with = (&raw mut with).cast();
        // SAFETY: it is an expression.
        unsafe { Self::build(memory, || pg!(replace_rte_variables(self.node(), 1, 0, Some(visit), with, &mut true))) }
    }

    /// The column of this number and type in the table at this place of the range table.
    pub fn column(memory: MemoryContext<'a>, table: u32, number: i16, of_type: ColumnType) -> Self {
        let ColumnType { oid, modifier, collation } = of_type;
        // SAFETY: it only makes a node.
        unsafe { Self::build(memory, || pg!(makeVar(table as _, number, oid, modifier, collation, 0))) }
    }

    /// It as a value of a domain over its type, with no check.
    pub fn relabelled(self, memory: MemoryContext<'a>, to: ColumnType) -> Self {
        if self.column_type() == to {
            return self;
        }
        assert!(to.base().oid == self.column_type().base().oid, "the types are stored differently");
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        // SAFETY: both types have the same values.
        unsafe { Self::build(memory, || pg!(makeRelabelType(self.node(), to.oid, to.modifier, to.collation, form))) }
    }

    /// `$number`, of its type. It is for printing: nothing gives it a value.
    pub fn as_parameter(self, memory: MemoryContext<'a>, number: i32) -> Self {
        let ColumnType { oid, modifier, collation } = self.column_type();
        let parameter = pg_sys::Param {
            xpr: pg_sys::Expr { type_: NodeTag::T_Param },
            paramkind: pg_sys::ParamKind::PARAM_EXTERN,
            paramid: number,
            paramtype: oid,
            paramtypmod: modifier,
            paramcollid: collation,
            location: -1,
        };
        // SAFETY: the node is complete.
        unsafe { Self::new(memory.place(parameter)) }
    }

    /// With all worked out that is constant.
    pub fn simplified(self, memory: MemoryContext<'a>) -> Self {
        // SAFETY: it is an expression.
        unsafe { Self::build(memory, || pg!(eval_const_expressions(null_mut(), self.node()))) }
    }

    /// A constant that is a copy of the value.
    pub fn literal(memory: MemoryContext<'a>, value: Value<'_>) -> Self {
        let (layout, len) = (value.layout(), value.layout().fixed_len().map_or(-1, |len| len as i32));
        assert!(layout.is_varlena() || len > 0, "the value has no type yet");
        // SAFETY: the datum has this type. A constant is detoasted as it is made, and copied with its node.
        unsafe {
            let collation = pg!(get_typcollation(layout.oid));
            Self::build(memory, || {
                copy(pg!(makeConst(layout.oid, -1, collation, len, value.datum(), false, layout.is_word())))
            })
        }
    }

    fn logic(memory: MemoryContext<'a>, kind: BoolExprType::Type, operands: Vec<Self>) -> Self {
        assert!(
            operands.iter().all(|operand| operand.column_type().base().oid == pg_sys::BOOLOID),
            "it is no condition"
        );
        // SAFETY: the operands are conditions.
        unsafe {
            Self::build(memory, || match (kind, operands.as_slice()) {
                (_, []) => pg!(makeBoolConst(kind == BoolExprType::AND_EXPR, false)),
                (BoolExprType::AND_EXPR | BoolExprType::OR_EXPR, [only]) => only.node(),
                _ => pg!(makeBoolExpr(kind, list(operands.iter().map(|operand| operand.node::<Node>())), -1)).cast(),
            })
        }
    }

    pub fn all_of(memory: MemoryContext<'a>, conditions: impl IntoIterator<Item = Self>) -> Self {
        Self::logic(memory, BoolExprType::AND_EXPR, conditions.into_iter().collect())
    }

    pub fn any_of(memory: MemoryContext<'a>, conditions: impl IntoIterator<Item = Self>) -> Self {
        Self::logic(memory, BoolExprType::OR_EXPR, conditions.into_iter().collect())
    }

    pub fn negated(self, memory: MemoryContext<'a>) -> Self {
        Self::logic(memory, BoolExprType::NOT_EXPR, vec![self])
    }

    /// Whether the value itself is NULL, whatever its fields are.
    pub fn is_null(self, memory: MemoryContext<'a>) -> Self {
        let xpr = pg_sys::Expr { type_: NodeTag::T_NullTest };
        let nulltesttype = pg_sys::NullTestType::IS_NULL;
        let test = pg_sys::NullTest { xpr, arg: self.node(), nulltesttype, argisrow: false, location: -1 };
        // SAFETY: the node is complete.
        unsafe { Self::new(memory.place(test)) }
    }

    /// `coalesce` of it and another of its base type, which has no collation.
    pub fn or_else(self, memory: MemoryContext<'a>, other: Self) -> Self {
        let own = self.column_type().base();
        assert!(own.oid == other.value_type().oid && own.collation == pg_sys::InvalidOid, "the two do not go together");
        // SAFETY: the node is complete.
        unsafe {
            Self::build(memory, || {
                memory.place(pg_sys::CoalesceExpr {
                    xpr: pg_sys::Expr { type_: NodeTag::T_CoalesceExpr },
                    coalescetype: own.oid,
                    coalescecollid: pg_sys::InvalidOid,
                    args: list([self, other].into_iter().map(|operand| operand.node::<Node>())),
                    location: -1,
                })
            })
        }
    }

    /// `CASE WHEN guard THEN it END`, for a condition that may fail where the guard does not hold.
    pub fn guarded(self, memory: MemoryContext<'a>, guard: Self) -> Self {
        let is_condition = |expr: Self| expr.column_type().base().oid == pg_sys::BOOLOID;
        assert!(is_condition(self) && is_condition(guard), "it is no condition");
        let xpr = |type_| pg_sys::Expr { type_ };
        // SAFETY: the nodes are complete.
        unsafe {
            let (expr, result) = (guard.node(), self.node());
            let arm = memory.place(pg_sys::CaseWhen { xpr: xpr(NodeTag::T_CaseWhen), expr, result, location: -1 });
            Self::build(memory, || {
                memory.place(pg_sys::CaseExpr {
                    xpr: xpr(NodeTag::T_CaseExpr),
                    casetype: pg_sys::BOOLOID,
                    args: list([arm]),
                    defresult: pg!(makeBoolConst(false, false)).cast(),
                    location: -1,
                    ..Default::default()
                })
            })
        }
    }

    /// For a cast through text, a copy that casts what a function from `text` to `text` makes of another value.
    pub fn casting(self, memory: MemoryContext<'a>, function: Oid, value: Self) -> Self {
        const TEXT: Oid = pg_sys::TEXTOID;
        let returns_text = catalog::read_function(function, |row| row.prorettype == TEXT && !row.proretset);
        assert!(returns_text && catalog::argument_types(function) == [TEXT], "the function has other types");
        assert!(self.tag() == NodeTag::T_CoerceViaIO, "it is no cast through text");
        // SAFETY: such a cast takes a value of any type, and only copies are changed.
        unsafe {
            Self::build(memory, || {
                let cast = *self.node::<pg_sys::CoerceViaIO>();
                let text = match value.value_type().oid {
                    TEXT => value.node::<Node>(),
                    _ => memory.place(pg_sys::CoerceViaIO { arg: value.node(), resulttype: TEXT, ..cast }).cast(),
                };
                let (none, form) = (pg_sys::InvalidOid, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
                let call = pg!(makeFuncExpr(function, TEXT, list([text]), none, none, form));
                memory.place(pg_sys::CoerceViaIO { arg: call.cast(), ..cast })
            })
        }
    }

    /// Compares it with a value of its own base type, in the order of `ORDER BY`.
    pub fn compared(self, memory: MemoryContext<'a>, comparison: Inequality, other: Self) -> Self {
        let own = self.column_type().base();
        assert!(own.oid == other.column_type().base().oid, "the two have different types");
        // SAFETY: the operator takes the class's input type, which is this one, polymorphic or stored alike.
        unsafe {
            let entry = &*pg!(lookup_type_cache(own.oid, pg_sys::TYPECACHE_BTREE_OPFAMILY as i32));
            let input = entry.btree_opintype;
            let operator = pg!(get_opfamily_member(entry.btree_opf, input, input, comparison as i16));
            assert!(operator != pg_sys::InvalidOid, "the type has no order");
            let side = |side: Self| {
                if side.value_type().oid == input || ColumnType::plain(input).is_pseudo() {
                    return side.node();
                }
                let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
                pg!(makeRelabelType(side.node(), input, -1, side.value_type().collation, form)).cast()
            };
            let none = pg_sys::InvalidOid;
            Self::build(memory, || {
                pg!(make_opclause(operator, pg_sys::BOOLOID, false, side(self), side(other), none, own.collation))
            })
        }
    }

    /// `BETWEEN` two values of its own base type.
    pub fn between(self, memory: MemoryContext<'a>, low: Self, high: Self) -> Self {
        let from_low = self.compared(memory, Inequality::AtLeast, low);
        let to_high = self.compared(memory, Inequality::AtMost, high);
        Self::all_of(memory, [from_low, to_high])
    }

    /// Under the collation of another expression, if both have one.
    pub fn collated(self, memory: MemoryContext<'a>, like: Self) -> Self {
        let (own, collation) = (self.column_type(), like.value_type().collation);
        if own.collation == pg_sys::InvalidOid || collation == pg_sys::InvalidOid {
            return self;
        }
        let form = pg_sys::CoercionForm::COERCE_IMPLICIT_CAST;
        // SAFETY: the type stays the same.
        unsafe { Self::build(memory, || pg!(makeRelabelType(self.node(), own.oid, own.modifier, collation, form))) }
    }

    /// As another type, if it becomes that with no cast written.
    pub fn coerced(self, memory: MemoryContext<'a>, to: Oid) -> Option<Self> {
        let (how, form) = (pg_sys::CoercionContext::COERCION_IMPLICIT, pg_sys::CoercionForm::COERCE_IMPLICIT_CAST);
        // SAFETY: it is an expression, and the result is another or null.
        unsafe {
            let from = self.value_type().oid;
            let node =
                memory.within(|| pg!(coerce_to_target_type(null_mut(), self.node(), from, to, -1, how, form, -1)));
            // The parser gives a cast its collation in a later pass. A `COLLATE` stays on top, and has its own.
            let is_cast = !node.is_null() && node != self.node() && (*node).type_ != pg_sys::NodeTag::T_CollateExpr;
            if is_cast && pg!(type_is_collatable(to)) {
                pg!(exprSetCollation(node, self.value_type().collation));
            }
            (!node.is_null()).then(|| Self::new(node))
        }
    }

    /// A call of an aggregate that takes such arguments, and whose result has a fixed type with no collation.
    pub fn aggregate(memory: MemoryContext<'a>, function: Oid, arguments: &[Self], filter: Option<Self>) -> Self {
        let types: Vec<_> = arguments.iter().map(|argument| argument.column_type().base().oid).collect();
        let declared = catalog::argument_types(function);
        let fits = declared == [pg_sys::ANYOID] && !types.is_empty() || declared == types;
        assert!(fits, "the aggregate takes other arguments");
        // SAFETY: the node is complete, as the parser would have made it.
        unsafe {
            Self::build(memory, || {
                let entries = (1..).zip(arguments);
                let entries =
                    entries.map(|(number, value)| pg!(makeTargetEntry(value.node(), number, null_mut(), false)));
                let own_types = arguments.iter().map(|argument| argument.value_type().oid);
                memory.place(pg_sys::Aggref {
                    xpr: pg_sys::Expr { type_: NodeTag::T_Aggref },
                    aggfnoid: function,
                    aggtype: pg!(get_func_rettype(function)),
                    inputcollid: arguments[0].value_type().collation,
                    aggargtypes: own_types.fold(null_mut(), |types, oid| pg!(lappend_oid(types, oid))),
                    args: list(entries),
                    aggfilter: filter.map_or(null_mut(), Self::node),
                    aggkind: b'n' as _,
                    // `equal` compares these, so they are as the parser leaves them.
                    #[cfg(not(feature = "pg13"))]
                    aggno: -1,
                    #[cfg(not(feature = "pg13"))]
                    aggtransno: -1,
                    location: -1,
                    ..Default::default()
                })
            })
        }
    }

    /// `count(*)`.
    pub fn count_of_rows(memory: MemoryContext<'a>) -> Self {
        const COUNT_ANY: Oid = Oid::from_u32(2147);
        const COUNT_STAR: Oid = Oid::from_u32(2803);
        let count = Self::aggregate(memory, COUNT_ANY, &[Self::all_of(memory, [])], None);
        // SAFETY: the node is new, and is left as the parser would have made it.
        unsafe {
            let call = &mut *count.node::<pg_sys::Aggref>();
            (call.aggfnoid, call.aggstar, call.args, call.aggargtypes) = (COUNT_STAR, true, null_mut(), null_mut());
        }
        count
    }

    /// With this condition added to the `FILTER` of each aggregate in it.
    pub fn filtered(self, memory: MemoryContext<'a>, condition: Self) -> Self {
        self.with_filters(memory, |own| Some(Self::all_of(memory, [condition].into_iter().chain(own))))
    }

    /// With no `FILTER` on any aggregate in it.
    pub fn unfiltered(self, memory: MemoryContext<'a>) -> Self {
        self.with_filters(memory, |_| None)
    }

    fn with_filters(self, memory: MemoryContext<'a>, change: impl Fn(Option<Self>) -> Option<Self>) -> Self {
        self.replace(memory, |node| {
            let Syntax::Aggregate(call) = node.syntax() else { return None };
            let filter = change(call.filter);
            // SAFETY: the cast follows the tag, and only the copy is changed.
            (node.tag() == NodeTag::T_Aggref).then(|| unsafe {
                Self::build(memory, || {
                    let call = copy(node.node::<pg_sys::Aggref>());
                    (*call).aggfilter = filter.map_or(null_mut(), Self::node);
                    call
                })
            })
        })
    }

    /// The text of its tree, in which objects go by their OIDs and columns by their numbers.
    pub fn tree(self) -> String {
        // SAFETY: it is a node, and the result is a terminated string.
        unsafe { string::read(pg!(nodeToString(self.node()))) }
    }

    /// As SQL, in the column names of the one table that it reads.
    pub fn sql(self, table: Oid) -> String {
        // SAFETY: it is an expression, and the result is a terminated string.
        unsafe {
            let context = pg!(deparse_context_for(c"".as_ptr(), table));
            string::read(pg!(deparse_expression(self.node(), context, false, true)))
        }
    }
}
