//! Which calls of `count(DISTINCT x)` are estimated, and by what.

use pgrx::GucSetting;
use pgrx::pg_sys::Oid;
use sketch::hll::Log2m;

use crate::grouped::{self, AggregateKind};
use crate::pg::catalog;
use crate::pg::server::settings;
use crate::pg::tree::{AggregateCall, Expr};
use crate::value::Hasher;

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(false);
static ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.008125);

pub fn define_settings() {
    let description = c"Runs count(DISTINCT x) as approx_count_distinct(x, hll.approximate_error).";
    settings::define_planner_switch(c"hll.approximate_count_distinct", description, &ENABLED);
    let description = c"The standard error of count(DISTINCT) where it is approximated.";
    settings::define_planner_number(c"hll.approximate_error", description, &ERROR, Log2m::MAX.standard_error()..=0.5);
}

/// What stands in for `count(DISTINCT x)`. Both give the same number.
pub enum Substitute {
    /// `approx_count_distinct(x, error)`.
    Direct { aggregate: Oid, error: f64 },
    /// `least(count(x), hll_count(hll_add_agg(x, log2m)))`. Citus runs those aggregates on its workers, and for
    /// the other would fetch every row. It takes the first for what `ORDER BY` sorts, and refuses a sketch there.
    FromSketch { aggregate: Oid, log2m: i32, count: Oid },
}

/// `None` for any other call, and where no estimate is known to work.
pub fn for_call(call: &AggregateCall<'_>) -> Option<Substitute> {
    let &[value] = call.arguments.as_slice() else { return None };
    if !call.distinct
        || AggregateKind::of(call.function)? != AggregateKind::Count
        || !Hasher::supports_results(value, call.collation)
    {
        return None;
    }
    if !catalog::has_extension(c"citus") {
        let aggregate = grouped::find_approx_count_distinct()?;
        return Some(Substitute::Direct { aggregate, error: ERROR.get() });
    }
    // This form evaluates the value and the filter twice.
    if value.contains_volatile_functions() || call.filter.is_some_and(Expr::contains_volatile_functions) {
        return None;
    }
    Some(Substitute::FromSketch {
        // The workers are sent its name, and look that up.
        aggregate: grouped::find_hll_add_agg().filter(|&found| catalog::may_name(found))?,
        log2m: Log2m::for_error(ERROR.get()).ok()?.get().into(),
        count: catalog::find_ours(c"hll_count", 1, "hll_count")?,
    })
}
