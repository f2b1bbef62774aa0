//! Why history cannot be carried into a column of the rollup that replaces its own.

use super::pairing::Named;
use crate::error::{SqlError, SqlState};
use crate::grouped::Aggregate;
use crate::pg::server::transaction;
use crate::rollup::catalog::Rollup;
use crate::rollup::merge::MergePass;
use crate::rollup::source::sample;

pub struct Obstacle {
    pub column: String,
    pub reason: String,
}

impl Obstacle {
    pub fn into_error(self, rollup: &Rollup) -> SqlError {
        let message =
            format!("the history of column {} of rollup {} cannot be carried over", self.column, rollup.name());
        SqlError::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message)
            .detail(self.reason)
            .hint("Keep that column as it was, and add the new one under another name.")
    }
}

/// The live groups could not be told from history, and would stop following the table.
pub fn time_from_elsewhere(pass: &MergePass<'_, '_>, new: Named<'_>) -> Obstacle {
    let key = (0..new.outline.keys.len()).find(|&key| pass.definition.is_of_a_time(key)).expect("its groups age");
    let reason = "Its time comes from another column than before. \
                  To move to that, set the rows free with keep_table, and insert the expired ones into a new rollup.";
    Obstacle { column: new.describe_key(key), reason: reason.into() }
}

/// The sketches that the query builds are all alike, so each of their terms is tried as a whole.
pub fn sketches_that_do_not_unite(
    pass: &MergePass<'_, '_>,
    new: Named<'_>,
    old_terms: &[Option<usize>],
) -> Vec<Obstacle> {
    let samples = sample::of_terms(pass.rollup, pass.definition);
    let is_built = |&term: &usize| {
        let kind = Aggregate::of(pass.definition.terms.all[term].expr).and_then(|aggregate| aggregate.kind);
        old_terms[term].is_some() && kind.is_some_and(|kind| kind.builds_a_sketch())
    };
    let obstacle = |term: usize| {
        let unite = || pass.group_rows().uniting_input_and_parts(term).run_over(&samples, |_| Ok(()));
        let failure = *transaction::in_subtransaction(unite).err()?.0;
        let reason = format!(
            "Its sketches do not unite with new ones: {}. {}",
            failure.message,
            failure.detail.unwrap_or_default()
        );
        Some(Obstacle { column: new.name_of_term(term).clone(), reason: reason.trim_end().into() })
    };
    (0..old_terms.len()).filter(is_built).filter_map(obstacle).collect()
}
