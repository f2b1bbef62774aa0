//! The `hll` extension: the glue between PostgreSQL and the `sketch` crate.

mod approximate;
mod cms;
mod error;
mod hll;
#[allow(unsafe_code)]
mod pg;
mod rollup;
mod scan;
mod sketch_type;
mod theta;
mod value;

pg::on_load! {
    hll::settings::define();
    scan::install();
    approximate::install();
    pg::settings::reserve_prefix();
}
