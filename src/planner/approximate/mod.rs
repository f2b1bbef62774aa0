//! `hll.approximate_count_distinct`: runs `count(DISTINCT x)` as `approx_count_distinct(x, error)`.

#[allow(unsafe_code)]
mod rewrite;
mod substitute;

/// Defines the settings and installs the hook.
pub fn install() {
    substitute::define_settings();
    rewrite::install();
}
