//! Any aggregate that has a combine function, run through its own transition function as `Partial Aggregate` does.

use pgrx::pg_sys::{self, Oid};

use super::aggregator::{Aggregator, Feed, Hazard, LARGE_GROWTH};
use super::calls::Calls;
use crate::error::Result;
use crate::grouped::{Aggregate, AggregateKind};
use crate::pg::catalog::{self, Support};
use crate::pg::datum::Layout;
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{AggregateCall, Expr};
use crate::pg::{Value, ValueType};
use crate::value::Hasher;

/// How the names of the built-in statistical aggregates start. They only add up numbers.
const STATISTICS: [&str; 5] = ["stddev", "var", "covar", "corr", "regr_"];

pub struct Transition<'q> {
    call: AggregateCall<'q>,
    kind: Option<AggregateKind>,
    support: Support,
    /// `None` until it begins.
    calls: Option<Calls<'q>>,
}

impl<'q> Transition<'q> {
    /// `None` where splitting the aggregate in two might change its result.
    pub fn of(&Aggregate { ref call, kind, .. }: &Aggregate<'q>) -> Option<Self> {
        let support = Support::of(call.function);
        let state_type = call.state_type;
        let none = pg_sys::InvalidOid;
        let travels = state_type != pg_sys::INTERNALOID || support.serialize != none && support.deserialize != none;
        let is_safe = match catalog::function_name(call.function).as_deref() {
            // A group that comes in several parts could have its rows in another order.
            Some("array_agg" | "string_agg") => false,
            Some(_) => true,
            None => support.initial.as_ref().is_none_or(|text| is_neutral(text.to_bytes(), state_type, call.function)),
        };
        (support.combine != none && travels && is_safe).then(|| Self { call: call.clone(), kind, support, calls: None })
    }

    fn has_word_state(&self) -> bool {
        Layout::of(self.call.state_type).is_word() && self.call.state_type != pg_sys::INTERNALOID
    }
}

impl<'q> Aggregator<'q> for Transition<'q> {
    fn inputs(&self) -> Vec<Expr<'q>> {
        self.call.arguments.clone()
    }

    fn group_bytes(&self, rows: f64) -> f64 {
        // A state that says it is large is taken to grow with its rows.
        let most = match self.support.space {
            0 if self.has_word_state() => 0.0,
            0 => 128.0,
            space => f64::from(space),
        };
        size_of::<Option<i64>>() as f64 + most.min(256.0 * rows)
    }

    fn group_cost(&self) -> f64 {
        if self.call.state_type == pg_sys::INTERNALOID { 10.0 + declared_cost(self.support.serialize) } else { 1.0 }
    }

    fn row_cost(&self) -> f64 {
        declared_cost(self.support.transition)
    }

    fn row_growth(&self) -> usize {
        // PostgreSQL's own sums and flags have states of a small size, and the rest may keep whole values.
        let is_small = self.hazard() == Hazard::Overflow || self.has_word_state();
        if is_small { 128 } else { LARGE_GROWTH }
    }

    fn hazard(&self) -> Hazard {
        let collation = self.call.collation;
        let types: Vec<_> =
            self.call.arguments.iter().map(|argument| ValueType { collation, ..argument.value_type() }).collect();
        let unless = |is_safe| if is_safe { Hazard::Never } else { Hazard::Anytime };
        use AggregateKind::*;
        match (self.kind, &types[..]) {
            (Some(Min | Max), &[only]) => {
                unless(only.is_ordered() && ![pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&only.oid))
            }
            (Some(BoolAnd | BoolOr | Every), _) => Hazard::Never,
            (Some(Sum | Avg), _) => Hazard::Overflow,
            (Some(CmsAdd), &[_]) => unless(Hasher::supports_results(self.call.arguments[0], collation)),
            (Some(_), _) => Hazard::Anytime,
            // Only the scan has any use for PostgreSQL's other aggregates.
            (None, _) => match (catalog::function_name(self.call.function).as_deref(), &types[..]) {
                (Some("any_value"), _) => Hazard::Never,
                (Some("bit_and" | "bit_or" | "bit_xor"), &[only]) => unless(Layout::of(only.oid).is_word()),
                (Some(name), _) if STATISTICS.iter().any(|start| name.starts_with(start)) => Hazard::Overflow,
                _ => Hazard::Anytime,
            },
        }
    }

    fn begin(&mut self, node: ScanState<'q>, limit: usize) {
        self.calls = Some(Calls::new(node, self.call.expr, limit));
    }

    fn add(&mut self, feed: &Feed<'_>) -> Result<()> {
        self.calls.as_mut().expect("it has begun").add(feed);
        Ok(())
    }

    fn take(&mut self, group: usize) -> Result<Option<Value<'_>>> {
        Ok(self.calls.as_mut().expect("it has begun").take(group))
    }

    fn clear(&mut self) {
        self.calls.iter_mut().for_each(Calls::clear);
    }

    fn bytes(&self) -> usize {
        self.calls.as_ref().map_or(0, Calls::bytes)
    }
}

/// Whether an aggregate's initial state does no harm when it is counted twice: each part starts from it, and so does
/// the whole. Zeros in an array or a row are taken on the word of an aggregate that says it is parallel safe.
fn is_neutral(initial: &[u8], state_type: Oid, aggregate: Oid) -> bool {
    let has_only = |allowed: &[u8]| initial.iter().all(|byte| allowed.contains(byte));
    let state_type = ValueType { oid: state_type, collation: pg_sys::InvalidOid }.base();
    match state_type.oid {
        pg_sys::INT2OID
        | pg_sys::INT4OID
        | pg_sys::INT8OID
        | pg_sys::FLOAT4OID
        | pg_sys::FLOAT8OID
        | pg_sys::NUMERICOID
        | pg_sys::INTERVALOID => has_only(b"0.:"),
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BYTEAOID => initial.is_empty(),
        _ if initial == b"{}" => state_type.element().oid != pg_sys::InvalidOid,
        _ => {
            has_only(b"0., {}()")
                && catalog::read_function(aggregate, |row| row.proparallel as u8 == pg_sys::PROPARALLEL_SAFE)
        }
    }
}

/// A function's `COST`.
fn declared_cost(function: Oid) -> f64 {
    catalog::read_function(function, |row| row.procost.into())
}
