//! The planner's hooks.

mod approximate;
mod fused;
mod rollups;

use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::hook;

/// Defines the settings and installs the hooks.
pub fn install() {
    fused::install();
    rollups::install();
    hook::install(add_grouping_paths);
    approximate::install();
}

fn add_grouping_paths(grouping: &mut Grouping<'_>) {
    rollups::add_paths_for_extremes(grouping);
    fused::add_paths(grouping);
}
