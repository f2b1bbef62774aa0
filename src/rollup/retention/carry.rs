//! Carrying history into the rollup that replaces its own.
//!
//! All its parts are copied into the new shape. Those of the groups that the table holds whole then give way to the
//! table's rows. What could not be copied matters only if some part is left.

use sketch::rollup::compaction::Compaction;

use super::groups::{self, Choice, Kept};
use super::mend;
use super::pairing::{self, Named};
use crate::error::{Result, SqlError, SqlState};
use crate::grouped::Aggregate;
use crate::pg::datum::{ColumnType, Tuple};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::server::transaction;
use crate::pg::tree::Expr;
use crate::rollup::catalog::Remains;
use crate::rollup::merge::{self, MergePass};
use crate::rollup::parts::{Among, Comparison, Counted, GroupRows, Kind, Lacking, Origins, SEALED};
use crate::rollup::query::outline::Outline;
use crate::rollup::query::{instants_of, is_a_time};
use crate::rollup::source::sample;

/// Whether the old rollup has seen each row that the table has.
#[derive(Clone, Copy, PartialEq)]
pub enum Watch {
    Unbroken,
    /// It is another table, or the old rollup had lost its query.
    Broken,
}

/// A column that history cannot be carried into.
struct Obstacle {
    column: String,
    reason: String,
}

/// How a part of the old shape becomes one of the new.
struct Conversion<'a> {
    /// For each key and term, and then for the two ends of the span, its value in a row of `GroupRows::of_history`.
    values: Vec<Option<Expr<'a>>>,
    /// The old position of each term that has one.
    old_terms: Vec<Option<usize>>,
    /// The keys that give each row the value that they did.
    unchanged_keys: Vec<usize>,
    obstacles: Vec<Obstacle>,
}

/// Leaves the parts of a rollup that is not populated yet with all that it has to hold.
pub fn history(pass: &mut MergePass<'_, '_>, old: &Remains, watch: Watch, keeps_history: bool) -> Result<()> {
    mend::check_sees_each_file(pass)?;
    mend::check_sees_all_rows(pass)?;
    let (rollup, definition) = (pass.rollup, pass.definition);
    let outline = Outline::of(definition, rollup.source.oid, &rollup.parts)?;
    let names: Vec<_> = definition.results.iter().map(|result| result.name.clone()).collect();
    let new = Named { outline: &outline, names: &names };

    let conversion = copy_parts(pass, old, new)?;
    let has_span = conversion.has_span();
    let Conversion { old_terms, unchanged_keys, mut obstacles, .. } = conversion;
    pass.see_own_writes();

    // With more rows than were counted, only the time can show that none have expired among them.
    let has_a_time = has_span || unchanged_keys.iter().any(|&key| is_a_time(definition.shape.keys[key]));
    let choose = |Comparison { in_table, counted, starts_earlier, may_overlap }| match counted {
        Counted::Rows(0) => Choice::Replace,
        Counted::Rows(counted) if !starts_earlier && (in_table == counted || in_table > counted && has_a_time) => {
            Choice::Replace
        }
        _ if watch == Watch::Broken && !may_overlap => Choice::Add,
        _ => Choice::Keep,
    };
    if groups::recompute(pass, &unchanged_keys, choose)? == Kept::None {
        return Ok(());
    }
    if !keeps_history {
        let message = format!("rollup {} has history that its table does not hold", rollup.name());
        return Err(SqlError::new(SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Pass history_after or keep_history, or give the live rollup another name."));
    }
    obstacles.extend(sketches_that_do_not_unite(pass, new, &old_terms));
    if let Some(Obstacle { column, reason }) = obstacles.into_iter().next() {
        let message = format!("the history of column {column} of rollup {} cannot be carried over", rollup.name());
        return Err(SqlError::new(SqlState::ERRCODE_DATATYPE_MISMATCH, message)
            .detail(reason)
            .hint("Keep that column as it was, and add the new one under another name."));
    }
    groups::tell_of_kept(pass);
    // The groups that differed in a key which is gone are made one.
    merge::compact(pass.group_rows(), pass.writer, &Among::All, Compaction::Thorough, Origins::Apart)
}

fn copy_parts<'a>(pass: &MergePass<'_, 'a>, old: &Remains, new: Named<'_>) -> Result<Conversion<'a>> {
    let (memory, shape) = (pass.definition.memory, &pass.definition.shape);
    let parts = old.with_rows(memory, |rows| rows.of_history(old.cutoff));
    let columns = parts.columns();
    let conversion = Conversion::new(pass, old, new, &columns);
    let &[.., known_rows, lacking] = columns.as_slice() else { unreachable!("those come last") };
    let parts = parts.select(conversion.values.iter().flatten().copied().chain([known_rows, lacking]));

    let recent = pass.rollup.cutoff().filter(|_| conversion.has_span());
    let copy = |row: Tuple<'_>| {
        let mut given = row.values().into_iter();
        let mut values: Vec<_> = conversion.values.iter().map(|value| value.and_then(|_| given.next()?)).collect();
        let (high, low) = (values.pop().flatten(), values.pop().flatten());
        let lacking = conversion.lacking(GroupRows::lacking_in(row));
        // Recent history of the first format may have no number of rows. If it is to be live, the table will do.
        let is_to_be_live = recent.zip(low).is_some_and(|(cutoff, low)| *instants_of(low).start() >= cutoff.0);
        let rows =
            given.next().flatten().or((is_to_be_live && !lacking.has_any_of(Lacking::ROWS)).then(|| 1_i64.into()));
        pass.writer.append_lacking(Kind::Merged, SEALED, lacking, &shape.partial_row(values, [low, high], rows));
        Ok(())
    };
    // The old parts are locked, and an older snapshot could lack some.
    snapshot::with(Snapshot::Latest, || parts.run(copy))?;
    Ok(conversion)
}

impl<'a> Conversion<'a> {
    /// `columns` are those of the query of the old parts.
    fn new(pass: &MergePass<'_, 'a>, old: &Remains, new: Named<'_>, columns: &[Expr<'a>]) -> Self {
        let (definition, shape) = (pass.definition, &pass.definition.shape);
        let (old_keys, rest) = columns.split_at(old.shape.keys.len());
        let (old_term_columns, old_span) = rest.split_at(old.shape.terms.len());
        let widened = |value: Expr<'a>, to: ColumnType| {
            let from = value.column_type();
            let is_narrower = from.oid == to.oid && to.modifier != -1 && !(0..=to.modifier).contains(&from.modifier);
            value.coerced(definition.memory, to.oid).filter(|_| !is_narrower)
        };
        let retyped = |column: &str, value: Expr<'a>, to: ColumnType| Obstacle {
            column: column.into(),
            reason: format!("It was stored as {}, and would have to become {}.", value.column_type().name(), to.name()),
        };
        let mut conversion =
            Self { values: Vec::new(), old_terms: Vec::new(), unchanged_keys: Vec::new(), obstacles: Vec::new() };

        let has_same_zone = old.settings.time_zone == pass.rollup.settings.time_zone;
        for (key, was) in pairing::keys(Named::of(old), new).into_iter().enumerate() {
            let value = was.and_then(|was| widened(old_keys[was], shape.keys[key]));
            match was {
                Some(was) if value.is_none() => {
                    let name = new.name_of_key(key).cloned().unwrap_or(format!("{} of the GROUP BY", key + 1));
                    conversion.obstacles.push(retyped(&name, old_keys[was], shape.keys[key]));
                }
                Some(was) if old.outline.keys[was].steps == new.outline.keys[key].steps => {
                    let is_of_a_time =
                        definition.query.keys[key].nodes().iter().any(|node| is_a_time(node.column_type()));
                    let is_a_column = definition.query.keys[key].column_number().is_some();
                    conversion.unchanged_keys.extend((has_same_zone || is_a_column || !is_of_a_time).then_some(key));
                }
                _ => {}
            }
            conversion.values.push(value);
        }

        for (term, was) in pairing::terms(Named::of(old), new, shape.terms.len()).into_iter().enumerate() {
            let (name, to) = (new.name_of_term(term), shape.terms[term].column_type);
            let value = was.and_then(|was| widened(old_term_columns[was.position], to));
            let reason = |reason: &str| Obstacle { column: name.clone(), reason: reason.into() };
            conversion.obstacles.extend(match was {
                Some(was) if value.is_none() => Some(retyped(name, old_term_columns[was.position], to)),
                Some(was) if !was.is_hashed_alike => {
                    Some(reason("Its values were hashed by another function or seed."))
                }
                None if term >= Lacking::MOST_TERMS => Some(reason("A new aggregate must be among the first 63.")),
                _ => None,
            });
            conversion.old_terms.push(was.map(|was| was.position));
            conversion.values.push(value);
        }

        let span_end = |old_end: Expr<'a>| {
            let (span, to) = (definition.span?, ColumnType::plain(shape.span?));
            let as_key = definition.query.keys.iter().position(|&key| key == span.column);
            match as_key {
                Some(key) => conversion.values[key],
                None => widened(old_end, to).filter(|_| old.shape.span.is_some()),
            }
        };
        let ends = [span_end(old_span[0]), span_end(old_span[1])];
        conversion.values.extend(ends);
        conversion
    }

    fn has_span(&self) -> bool {
        self.values.last().is_some_and(Option::is_some)
    }

    /// What a part lacks that lacked this in its old shape.
    fn lacking(&self, was_lacking: Lacking) -> Lacking {
        let is_lacking =
            |&term: &usize| self.old_terms[term].is_none_or(|was| was_lacking.has_any_of(Lacking::terms([was])));
        let rows = if was_lacking.has_any_of(Lacking::ROWS) { Lacking::ROWS } else { Lacking::NOTHING };
        Lacking::terms((0..self.old_terms.len()).filter(is_lacking)).and(rows)
    }
}

/// The sketches that the query builds are all alike, so each of their terms is tried as a whole.
fn sketches_that_do_not_unite(pass: &MergePass<'_, '_>, new: Named<'_>, old_terms: &[Option<usize>]) -> Vec<Obstacle> {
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
