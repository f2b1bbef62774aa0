//! The hash tier's settings, and the functions that set them. None of them touches the value tier.

use std::ffi::CStr;

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use sketch::hll::{Family, Log2m, Shape, Sparsity};

use crate::error::{Result, SqlError};
use crate::pg::call::convert::{Record, ShapeArgs};
use crate::pg::server::settings;
use crate::pg::sql_function;

const DEFAULTS: [&CStr; 4] =
    [c"hll.default_log2m", c"hll.default_regwidth", c"hll.default_expthresh", c"hll.default_sparseon"];
const MAX_SPARSE_NAME: &CStr = c"hll.max_sparse";

static LOG2M: GucSetting<i32> = GucSetting::<i32>::new(11);
static REGWIDTH: GucSetting<i32> = GucSetting::<i32>::new(5);
static EXPTHRESH: GucSetting<i32> = GucSetting::<i32>::new(-1);
static SPARSEON: GucSetting<bool> = GucSetting::<bool>::new(true);
static MAX_SPARSE: GucSetting<i32> = GucSetting::<i32>::new(-1);
static FORCE_GROUPAGG: GucSetting<bool> = GucSetting::<bool>::new(false);

pub fn define() {
    let integer = |name, description, setting, min, max| {
        GucRegistry::define_int_guc(
            name,
            description,
            c"",
            setting,
            min,
            max,
            GucContext::Userset,
            GucFlags::default(),
        );
    };
    let boolean = |name, description, setting| {
        GucRegistry::define_bool_guc(name, description, c"", setting, GucContext::Userset, GucFlags::default());
    };
    let [log2m, regwidth, expthresh, sparseon] = DEFAULTS;
    integer(log2m, c"The log2m of a sketch of hashes, where none is given.", &LOG2M, 0, Log2m::MAX.get().into());
    integer(regwidth, c"The regwidth of a sketch of hashes, where none is given.", &REGWIDTH, 1, 8);
    settings::define_threshold(
        expthresh,
        c"The expthresh of a sketch of hashes, where none is given.",
        &EXPTHRESH,
        8192,
    );
    boolean(sparseon, c"The sparseon of a sketch of hashes, where none is given.", &SPARSEON);
    integer(
        MAX_SPARSE_NAME,
        c"The most registers that a version 1 sketch is written SPARSE with, or -1 for whichever is smaller.",
        &MAX_SPARSE,
        -1,
        i32::MAX,
    );
    boolean(c"hll.force_groupagg", c"Accepted for postgresql-hll's sake. It has no effect.", &FORCE_GROUPAGG);
}

fn defaults() -> [i64; 4] {
    [LOG2M.get().into(), REGWIDTH.get().into(), EXPTHRESH.get().into(), SPARSEON.get().into()]
}

/// The shape with these first parameters, and the settings for the rest.
pub fn shape(parameters: impl IntoIterator<Item = i64>) -> Result<Shape> {
    let defaults = Family::Murmur3.default_shape().with_parameters(defaults(), Log2m::storable)?;
    Ok(defaults.with_parameters(parameters, Log2m::storable)?)
}

/// How the hash tier chooses between SPARSE and FULL.
pub fn sparsity() -> Sparsity {
    u32::try_from(MAX_SPARSE.get()).map_or(Sparsity::Auto, Sparsity::AtMost)
}

sql_function! {
    /// `hll_set_defaults(log2m, regwidth, expthresh, sparseon)`: returns the old ones.
    fn hll_set_defaults(parameters: ShapeArgs<'_>) -> Result<Record<4>> {
        let old = defaults();
        for (name, value) in DEFAULTS.into_iter().zip(shape(parameters.values())?.parameters()) {
            settings::set(name, value);
        }
        Ok(Record(old))
    }

    /// `hll_set_max_sparse(registers)`: returns the old number.
    fn hll_set_max_sparse(registers: i32) -> Result<i32> {
        if registers < -1 {
            return Err(SqlError::data(format!("the sparse limit must be -1 or more, not {registers}")));
        }
        let old = MAX_SPARSE.get();
        settings::set(MAX_SPARSE_NAME, registers.into());
        Ok(old)
    }

    /// `hll_set_output_version(version)`: sketches of hashes are always version 1.
    fn hll_set_output_version(version: i32) -> Result<i32> {
        match version {
            1 => Ok(1),
            _ => Err(SqlError::data(format!("the output version must be 1, not {version}"))
                .hint("Version 2 is written by hll_add_agg() on plain values.")),
        }
    }
}
