//! The aggregates that the extension knows, and one call of an aggregate.

use pgrx::pg_sys::{NodeTag, Oid};
use serde::{Deserialize, Serialize};

use crate::pg::catalog::{self, Support};
use crate::pg::tree::{AggregateCall, Expr, Syntax};

const HLL_ADD_VALUES: &str = "hll_add_value_trans";
const APPROX_COUNT_DISTINCT: &str = "hll_count_trans";

/// What an aggregate does with its rows. A rollup stores the names.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AggregateKind {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    BoolAnd,
    BoolOr,
    Every,
    /// `hll_add_agg` of an `hll_hashval`, as postgresql-hll has it.
    HllAddHashes,
    /// `hll_add_agg` of a literal that has no type.
    HllAddLiteral,
    /// `hll_add_agg` of any other value.
    HllAddValues,
    ApproxCountDistinct,
    HllUnion,
    HllMerge,
    CmsAdd,
    CmsUnion,
    ThetaAdd,
    ThetaUnion,
    ThetaIntersect,
    /// The union of a rollup's parts.
    HllRollupUnite,
}

impl AggregateKind {
    /// PostgreSQL's own aggregates are known by their names. Ours are known by the C symbols of their transition
    /// functions, which no renaming changes. So a user's aggregate that is built on one of those has its kind too.
    pub fn of(aggregate: Oid) -> Option<Self> {
        match catalog::function_name(aggregate) {
            Some(name) => Self::of_built_in(&name),
            None => Self::of_transition(&catalog::library_symbol(Support::of(aggregate).transition)?),
        }
    }

    fn of_built_in(name: &str) -> Option<Self> {
        Some(match name {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "avg" => Self::Avg,
            "min" => Self::Min,
            "max" => Self::Max,
            "bool_and" => Self::BoolAnd,
            "bool_or" => Self::BoolOr,
            "every" => Self::Every,
            _ => return None,
        })
    }

    fn of_transition(symbol: &str) -> Option<Self> {
        Some(match symbol {
            "hll_add_trans0" | "hll_add_trans1" | "hll_add_trans2" | "hll_add_trans3" | "hll_add_trans4" => {
                Self::HllAddHashes
            }
            "hll_add_literal_trans" => Self::HllAddLiteral,
            HLL_ADD_VALUES => Self::HllAddValues,
            APPROX_COUNT_DISTINCT => Self::ApproxCountDistinct,
            "hll_union_trans" => Self::HllUnion,
            "hll_merge_trans" => Self::HllMerge,
            "cms_add_trans" | "cms_add_shaped_trans" => Self::CmsAdd,
            "cms_union_trans" => Self::CmsUnion,
            "theta_add_trans" | "theta_add_shaped_trans" => Self::ThetaAdd,
            "theta_union_trans" => Self::ThetaUnion,
            "theta_intersect_trans" => Self::ThetaIntersect,
            "hll_rollup_unite_trans" => Self::HllRollupUnite,
            _ => return None,
        })
    }

    /// Whether the shape of its sketch follows `hll.default_log2m` and its kin.
    pub fn adds_hashes(self) -> bool {
        matches!(self, Self::HllAddHashes | Self::HllAddLiteral)
    }

    /// Whether it adds values to a sketch, as against uniting stored sketches or being PostgreSQL's own.
    pub fn builds_a_sketch(self) -> bool {
        use AggregateKind::*;
        matches!(self, HllAddHashes | HllAddLiteral | HllAddValues | ApproxCountDistinct | CmsAdd | ThetaAdd)
    }
}

/// `hll_add_agg(VARIADIC "any")`, if the user may run it.
pub fn find_hll_add_agg() -> Option<Oid> {
    catalog::find_ours(c"hll_add_agg", 1, HLL_ADD_VALUES)
}

/// `approx_count_distinct(value, error)`, if the user may run it.
pub fn find_approx_count_distinct() -> Option<Oid> {
    catalog::find_ours(c"approx_count_distinct", 2, APPROX_COUNT_DISTINCT)
}

/// One aggregate of a query.
pub struct Aggregate<'a> {
    /// The call, with any `hll_compact()` directly around it. A union of compact sketches is compact, so that
    /// function merges as its aggregate does.
    pub expr: Expr<'a>,
    pub call: AggregateCall<'a>,
    /// `None` for one that the extension does not know.
    pub kind: Option<AggregateKind>,
}

impl<'a> Aggregate<'a> {
    /// The aggregate that this node is, if it is one.
    pub fn of(expr: Expr<'a>) -> Option<Self> {
        let aggref = compacted(expr).unwrap_or(expr);
        let (NodeTag::T_Aggref, Syntax::Aggregate(call)) = (aggref.tag(), aggref.syntax()) else {
            return None;
        };
        Some(Self { expr, kind: AggregateKind::of(call.function), call })
    }

    /// A user's aggregate may share a transition function with ours, and finish in any way.
    pub fn is_known(&self) -> bool {
        catalog::is_built_in(self.call.function)
            || catalog::is_ours(pgrx::pg_sys::ProcedureRelationId, self.call.function)
    }
}

/// The argument, if this is a call of `hll_compact()`.
fn compacted(expr: Expr<'_>) -> Option<Expr<'_>> {
    let (NodeTag::T_FuncExpr, Syntax::Call(function, arguments)) = (expr.tag(), expr.syntax()) else {
        return None;
    };
    (catalog::library_symbol(function)? == "hll_compact").then(|| arguments[0])
}
