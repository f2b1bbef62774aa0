//! The planner's hooks.

mod answering;
mod approximate;
mod fused;
mod rollups;

use crate::pg::plan::grouping::Grouping;
use crate::pg::plan::hook;

/// Defines the settings and installs the hooks.
pub fn install() {
    fused::install();
    rollups::install();
    answering::install();
    hook::install(add_grouping_paths);
    approximate::install();
}

fn add_grouping_paths(grouping: &mut Grouping<'_>) {
    rollups::add_paths_for_extremes(grouping);
    // Each looks at PostgreSQL's own paths, which offering another may free.
    let questions = answering::questions(grouping);
    let finishing = (!questions.is_empty()).then(|| fused::Finishing::new(grouping));
    fused::add_paths(grouping);
    finishing.into_iter().for_each(|finishing| answering::add_paths(grouping, &finishing, &questions));
}
