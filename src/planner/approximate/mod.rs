//! `hll.approximate_count_distinct`: runs `count(DISTINCT x)` as `approx_count_distinct(x, error)`.

#[allow(unsafe_code)]
mod rewrite;

use pgrx::GucSetting;
use pgrx::pg_sys::Oid;
use sketch::hll::Log2m;

use crate::pg::catalog;
use crate::pg::server::settings;
use crate::pg::tree::{AggregateCall, Expr};
use crate::value::Hasher;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(false);
static ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.008125);

/// Defines the settings and installs the hook.
pub fn install() {
    let description = c"Runs count(DISTINCT x) as approx_count_distinct(x, hll.approximate_error).";
    settings::define_planner_switch(c"hll.approximate_count_distinct", description, &ENABLED);
    let description = c"The standard error of count(DISTINCT) where it is approximated.";
    settings::define_planner_number(c"hll.approximate_error", description, &ERROR, Log2m::MAX.standard_error()..=0.5);
    rewrite::install();
}

/// What stands in for `count(DISTINCT x)`. Both give the same number.
enum Substitute {
    /// `approx_count_distinct(x, error)`.
    Direct { aggregate: Oid, error: f64 },
    /// `least(count(x), hll_count(hll_add_agg(x, log2m)))`. Citus runs those aggregates on its workers, and for
    /// the other would fetch every row. It takes the first for what `ORDER BY` sorts, and refuses a sketch there.
    FromSketch { aggregate: Oid, log2m: i32, count: Oid },
}

fn estimate(call: &AggregateCall<'_>) -> Option<Substitute> {
    let &[value] = call.arguments.as_slice() else { return None };
    if !call.distinct
        || catalog::function_name(call.function)? != "count"
        || !Hasher::supports_results(value, call.collation)
    {
        return None;
    }
    if !catalog::has_extension(c"citus") {
        let aggregate = catalog::find_ours(c"approx_count_distinct", 2, "hll_count_trans")?;
        return Some(Substitute::Direct { aggregate, error: ERROR.get() });
    }
    // This form evaluates the value and the filter twice.
    if value.contains_volatile_functions() || call.filter.is_some_and(Expr::contains_volatile_functions) {
        return None;
    }
    Some(Substitute::FromSketch {
        // The workers are sent its name, and look that up.
        aggregate: catalog::find_ours(c"hll_add_agg", 1, "hll_add_value_trans")
            .filter(|&found| catalog::may_name(found))?,
        log2m: Log2m::for_error(ERROR.get()).ok()?.get().into(),
        count: catalog::find_ours(c"hll_count", 1, "hll_count")?,
    })
}
