//! The planner's hooks.

mod approximate;
mod fused;

/// Defines the settings and installs the hooks.
pub fn install() {
    fused::install();
    approximate::install();
}
