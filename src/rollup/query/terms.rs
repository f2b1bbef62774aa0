//! Each aggregate of a query as *terms*: aggregates whose results for two sets of rows give that for both.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, Oid};
use sketch::memory::Global;
use sketch::theta;

use crate::error::Result;
use crate::hll::inputs::count_parameters;
use crate::pg::catalog::{self, is_built_in, names};
use crate::pg::datum::ColumnType;
use crate::pg::tree::{AggregateCall, Expr, Syntax};
use crate::pg::{MemoryContext, Value};
use crate::rollup::refusal;

/// How the parts of a group are made one.
#[derive(Clone, PartialEq)]
pub enum Merge {
    Count,
    Sum,
    BuiltIn(String),
    Ours(String),
    /// `theta_intersect_agg`, where a part is NULL if it had no rows.
    Intersection,
}

impl Merge {
    /// The aggregate over a column of this type, with the extension in this schema.
    pub fn sql(&self, column: &str, column_type: ColumnType, schema: &str) -> String {
        match self {
            Self::Count => format!("coalesce(sum({column}), 0)::bigint"),
            Self::Sum => format!("sum({column})::{}", column_type.name()),
            Self::BuiltIn(name) => format!("{name}({column})::{}", column_type.name()),
            Self::Ours(name) => format!("{schema}.{name}({column})"),
            Self::Intersection => format!("{schema}.theta_intersect_agg({column}) FILTER (WHERE {column} IS NOT NULL)"),
        }
    }
}

pub struct Terms<'a> {
    /// Without a `GROUP BY`, even no rows make a part.
    has_keys: bool,
    /// Their order is that of the columns of a rollup's parts, so it is part of the stored format.
    pub all: Vec<(Expr<'a>, Merge)>,
    /// What each aggregate of the query is, as SQL in those columns.
    pub results: Vec<(Expr<'a>, String)>,
}

impl<'a> Terms<'a> {
    pub fn new(has_keys: bool) -> Self {
        Self { has_keys, all: Vec::new(), results: Vec::new() }
    }

    /// Takes in the aggregate that this node is, if it is one.
    pub fn take(&mut self, memory: MemoryContext<'a>, expr: Expr<'a>, schema: &str) -> Result<bool> {
        let result = match (expr.tag(), expr.syntax()) {
            (NodeTag::T_Aggref, Syntax::Aggregate(call)) => self.split(memory, &call, expr, schema)?,
            // A union of compact sketches is compact, so the parts can be.
            (NodeTag::T_FuncExpr, Syntax::Call(function, arguments))
                if catalog::library_symbol(function).as_deref() == Some("hll_compact")
                    && arguments[0].tag() == NodeTag::T_Aggref =>
            {
                let Syntax::Aggregate(call) = arguments[0].syntax() else { unreachable!() };
                self.split(memory, &call, expr, schema)?
            }
            _ => return Ok(false),
        };
        self.results.push((expr, result));
        Ok(true)
    }

    fn split(
        &mut self,
        memory: MemoryContext<'a>,
        call: &AggregateCall<'a>,
        whole: Expr<'a>,
        schema: &str,
    ) -> Result<String> {
        let name = names::function(call.function);
        if call.distinct {
            return Err(refusal(
                format!("{name}(DISTINCT)"),
                "For a count of distinct values, use approx_count_distinct() or hll_add_agg().",
            ));
        }
        let is_ours = catalog::is_ours(pg_sys::ProcedureRelationId, call.function);
        let merge = match name.as_str() {
            _ if !is_ours && !is_built_in(call.function) => None,
            "avg" | "approx_count_distinct" => Some(Merge::Sum),
            "count" => Some(Merge::Count),
            "sum" => Some(Merge::Sum),
            "min" | "max" | "bool_and" | "bool_or" | "every" => Some(Merge::BuiltIn(name.clone())),
            "hll_add_agg" | "hll_union_agg" => Some(Merge::Ours("hll_rollup_unite".into())),
            _ => is_ours.then(|| Merge::Ours(name.replace("_add_", "_union_"))),
        };
        let known = "A rollup takes this extension's aggregates, count, sum, avg, min, max, bool_and and bool_or.";
        let merge = merge.ok_or_else(|| refusal(format!("the aggregate {name}()"), known))?;
        if !call.plain {
            return Err(refusal(format!("ORDER BY or VARIADIC in {name}()"), "Leave it out."));
        }
        let may_have_no_rows = !self.has_keys || call.filter.is_some();
        match name.as_str() {
            "theta_intersect_agg" if may_have_no_rows => self.intersection(memory, call, schema),
            "avg" => self.average(memory, call),
            "approx_count_distinct" => self.estimate(memory, call, schema),
            _ => Ok(self.column(whole, merge)),
        }
    }

    fn column(&mut self, term: Expr<'a>, merge: Merge) -> String {
        let position = self.all.iter().position(|(known, _)| *known == term).unwrap_or(self.all.len());
        if position == self.all.len() {
            self.all.push((term, merge));
        }
        format!("a{}", position + 1)
    }

    fn count(&mut self, memory: MemoryContext<'a>, call: &AggregateCall<'a>) -> Result<String> {
        let count = Expr::aggregate(memory, built_in(c"count", pg_sys::ANYOID)?, &call.arguments[..1], call.filter);
        Ok(self.column(count, Merge::Count))
    }

    /// The division that `avg` itself ends with.
    fn average(&mut self, memory: MemoryContext<'a>, call: &AggregateCall<'a>) -> Result<String> {
        let mut value = call.arguments[0];
        if value.value_type().oid == pg_sys::FLOAT4OID {
            value = value.coerced(memory, pg_sys::FLOAT8OID).expect("a float4 is a float8");
        }
        let sum = Expr::aggregate(memory, built_in(c"sum", value.value_type().oid)?, &[value], call.filter);
        let (sum, count) = (self.column(sum, Merge::Sum), self.count(memory, call)?);
        Ok(match call.expr.value_type().oid {
            pg_sys::NUMERICOID => format!("{sum}::numeric / nullif({count}, 0)::numeric"),
            _ => format!("{sum} / nullif({count}, 0)::float8"),
        })
    }

    /// An intersection is NULL for no rows, which must not change the other parts, and for rows that are all NULL,
    /// which must empty them. So the term puts a sketch that stands for NULL in its place.
    fn intersection(&mut self, memory: MemoryContext<'a>, call: &AggregateCall<'a>, schema: &str) -> Result<String> {
        let bytes: Vec<u8> = theta::Sketch::new(theta::Header::STAND_IN, Global).encode()?;
        let text = format!("\\x{}", const_hex::encode(bytes));
        let empty = Expr::literal(memory, Value::parse(memory, call.expr.value_type().oid, &text));
        let term = Expr::aggregate(memory, call.function, &[call.arguments[0].or_else(memory, empty)], call.filter);
        let column = self.column(term, Merge::Intersection);
        Ok(format!(
            "CASE WHEN {column} OPERATOR({schema}.<>) {}::{schema}.theta THEN {column} END",
            names::literal(&text)
        ))
    }

    fn estimate(&mut self, memory: MemoryContext<'a>, call: &AggregateCall<'a>, schema: &str) -> Result<String> {
        let varying = || refusal("an error of approx_count_distinct() that is not a constant", "Give it as a number.");
        let error = call.arguments.get(1).map(|error| error.simplified(memory).constant().ok_or_else(varying));
        let header = count_parameters(error.transpose()?.map(|error| f64::from_bits(error.word())))?;
        let log2m = Value::parse(memory, pg_sys::INT4OID, &header.shape.log2m.get().to_string());
        let aggregate =
            catalog::find_ours(c"hll_add_agg", 1, "hll_add_value_trans").ok_or_else(|| missing(c"hll_add_agg"))?;
        let sketch =
            Expr::aggregate(memory, aggregate, &[call.arguments[0], Expr::literal(memory, log2m)], call.filter);
        let sketch = self.column(sketch, Merge::Ours("hll_rollup_unite".into()));
        Ok(format!("least({schema}.hll_count({sketch}), {})", self.count(memory, call)?))
    }
}

pub fn built_in(name: &CStr, argument: Oid) -> Result<Oid> {
    catalog::built_in_aggregate(name, argument).ok_or_else(|| missing(name))
}

fn missing(aggregate: &CStr) -> crate::error::SqlError {
    let message = format!("permission denied for aggregate {}", aggregate.to_string_lossy());
    crate::error::SqlError::new(crate::error::SqlState::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
}
