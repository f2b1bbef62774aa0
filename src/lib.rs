//! The `hll` extension: the glue between PostgreSQL and the `sketch` crate.

mod cms;
mod error;
mod grouped;
mod hll;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod rollup;
mod scan;
mod sketch_type;
mod theta;
mod value;

pg::on_load! {
    hll::settings::define();
    planner::install();
    pg::server::settings::reserve_prefix();
}
