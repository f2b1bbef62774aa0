//! Carrying history into the rollup that replaces its own.
//!
//! All its parts are copied into the new shape. Wherever the table holds all that some of them have counted, those then
//! give way to the table's rows. What could not be copied matters only if some part is left.

use std::collections::BTreeSet;

use pgrx::pg_sys;
use sketch::rollup::compaction::Compaction;
use sketch::rollup::tally::Tally;

use super::conversion::Conversion;
use super::groups::{self, Choice};
use super::mend;
use super::obstacles::{sketches_that_do_not_unite, time_from_elsewhere};
use super::pairing::Named;
use super::watch::{Evidence, Watch};
use crate::error::{Result, SqlError, SqlState};
use crate::pg::Value;
use crate::pg::datum::{Tid, Tuple};
use crate::pg::server::Statement;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::snapshot::{self, Snapshot};
use crate::pg::tree::Expr;
use crate::rollup::catalog::Remains;
use crate::rollup::merge::{self, MergePass};
use crate::rollup::parts::{Among, GroupRows, Kind, Lacking, Notes, Origins, SEALED, Side, Unit};
use crate::rollup::query::instants_of;
use crate::rollup::query::outline::Outline;
use crate::rollup::source::scan::{self, Tables};
use crate::rollup::source::{origin, tally};

/// Leaves the parts of a rollup that is not populated yet with all that it has to hold.
pub fn history(pass: &mut MergePass<'_, '_>, old: &Remains, watch: &Watch, keeps_history: bool) -> Result<()> {
    mend::check_sees_each_file(pass)?;
    mend::check_sees_all_rows(pass)?;
    let (rollup, definition) = (pass.rollup, pass.definition);
    let outline = Outline::of(definition, rollup.source.oid, &rollup.parts)?;
    let names: Vec<_> = definition.results.iter().map(|result| result.name.clone()).collect();
    let new = Named { outline: &outline, names: &names, doubtful_columns: &BTreeSet::new() };

    let (conversion, has_guessed_rows) = copy_parts(pass, old, new, watch)?;
    if *watch == Watch::Interrupted {
        add_missed_rows(pass, old)?;
    }
    pass.see_own_writes();

    let evidence = Evidence {
        watch,
        has_guessed_rows,
        has_stretches: conversion.has_span() && is_of_the_same_time(pass, old, new, &conversion),
        has_span: conversion.has_span(),
        keys_have_a_time: conversion.unchanged_keys.iter().any(|&key| definition.is_of_a_time(key)),
    };
    let kept = take_from_table(pass, &conversion, &evidence)?;
    if kept.is_empty() {
        return Ok(());
    }
    let Conversion { old_terms, unchanged_keys, mut obstacles, .. } = conversion;
    if !keeps_history {
        let message = format!("rollup {} has history that its table does not hold", rollup.name());
        return Err(SqlError::new(SqlState::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Pass history_after or keep_history, or give the live rollup another name."));
    }
    if old.cutoff.is_some() && rollup.cutoff().is_some() && !evidence.has_stretches && !evidence.keys_have_a_time {
        obstacles.push(time_from_elsewhere(pass, new));
    }
    obstacles.extend(sketches_that_do_not_unite(pass, new, &old_terms));
    if let Some(obstacle) = obstacles.into_iter().next() {
        return Err(obstacle.into_error(rollup));
    }
    groups::tell_of_kept(pass);
    if unchanged_keys.len() < definition.shape.keys.len() {
        note_lack_of_keys(pass, &kept)?;
    }
    // The groups that differed in a key which is gone are made one.
    merge::compact(pass.group_rows(), pass.writer, &Among::All, Compaction::Thorough, Origins::Apart)
}

/// Whether the spans that were copied are of the column that the new query has its span of.
fn is_of_the_same_time(pass: &MergePass<'_, '_>, old: &Remains, new: Named<'_>, conversion: &Conversion<'_>) -> bool {
    let (keys, span) = (&pass.definition.query.keys, pass.definition.span.expect("it has a span"));
    let mut with_span = (0..keys.len()).filter(|&key| keys[key].nodes().contains(&span.column));
    with_span.any(|key| {
        let has_its_columns = old.outline.keys.iter().any(|was| was.columns == new.outline.keys[key].columns);
        // A span that is a whole key changes with that.
        conversion.unchanged_keys.contains(&key) || has_its_columns && span.column.column_number().is_some()
    })
}

/// A part is left fresh if the table is known to give all that it stands for. Gives whether any number of rows is a guess.
fn copy_parts<'a>(
    pass: &MergePass<'_, 'a>,
    old: &Remains,
    new: Named<'_>,
    watch: &Watch,
) -> Result<(Conversion<'a>, bool)> {
    let (memory, shape) = (pass.definition.memory, &pass.definition.shape);
    let parts = old.with_rows(memory, |rows| rows.to_carry(old.cutoff));
    let columns = parts.columns();
    let conversion = Conversion::new(pass, old, new, &columns);
    let last_columns = columns.last_chunk::<4>().expect("those follow the span");
    let parts = parts.select(conversion.values.iter().flatten().chain(last_columns).copied());

    let recent = pass.rollup.cutoff().filter(|_| conversion.has_span());
    let given_span = if conversion.has_span() { None } else { widest_span(pass)? };
    let mut has_guessed_rows = false;
    let copy = |row: Tuple<'_>| {
        let mut given = row.values().into_iter();
        let mut values: Vec<_> = conversion.values.iter().map(|value| value.and_then(|_| given.next()?)).collect();
        let (high, low) = (values.pop().flatten(), values.pop().flatten());
        let after_span = row.values().len() - last_columns.len();
        let (mut rows, tid, is_live) = (row.get(after_span), row.tid(after_span + 1), row.is_true(after_span + 2));
        let lacking = conversion.lacking(GroupRows::lacking_in(row));
        // Recent history of the first format may have no number of rows. If it is to be live, the table will do.
        let is_to_be_live = recent.zip(low).is_some_and(|(cutoff, low)| *instants_of(low).start() >= cutoff.0);
        if rows.is_none() && is_to_be_live && !lacking.has_any_of(Lacking::ROWS) {
            (rows, has_guessed_rows) = (Some(1_i64.into()), true);
        }
        let kind = if is_live || watch.found_whole(tid) { Kind::Fresh } else { Kind::Merged };
        pass.writer.append_lacking(
            kind,
            SEALED,
            lacking,
            &shape.partial_row(values, given_span.unwrap_or([low, high]), rows),
        );
        Ok(())
    };
    // The old parts are locked, and an older snapshot could lack some.
    snapshot::with(Snapshot::Latest, || parts.run(copy))?;
    Ok((conversion, has_guessed_rows))
}

/// The span for parts that had none: they have counted no row that comes after all those which the table has now.
fn widest_span<'a>(pass: &MergePass<'_, 'a>) -> Result<Option<[Option<Value<'a>>; 2]>> {
    let (rollup, definition) = (pass.rollup, pass.definition);
    let Some((span, of_type)) = definition.span.zip(definition.shape.span) else { return Ok(None) };
    let least = match of_type {
        pg_sys::INT2OID => i16::MIN.to_string(),
        pg_sys::INT4OID => i32::MIN.to_string(),
        pg_sys::INT8OID => i64::MIN.to_string(),
        _ => "-infinity".into(),
    };
    let first = Value::parse(definition.memory, of_type, &least);
    let rows = scan::source_rows(rollup, definition, Tables::All);
    let columns = rows.columns();
    let bind = |&expr: &Expr<'a>| definition.bind(expr, &columns);
    let latest = rows.restrict(definition.query.conditions.iter().map(bind)).select([bind(&span.ends[1])]);
    let mut last = first;
    scan::run_query(rollup, || {
        latest.run(|row| {
            last = row.get(0).map_or(first, |value| value.copy_to(definition.memory));
            Ok(())
        })
    })?;
    Ok(Some([Some(first), Some(last)]))
}

/// Counts the rows that each table has gained over the old rollup's tally of it, where just those can be found.
fn add_missed_rows(pass: &MergePass<'_, '_>, old: &Remains) -> Result<()> {
    let (rollup, definition) = (pass.rollup, pass.definition);
    let parts = Relation::open(old.parts, LockMode::NoLock).expect("it is locked");
    let tallies = Notes::current(&parts, &[Kind::Tally, Kind::Balance]);
    for leaf in pass.leaves {
        let stamp = origin::stamp(rollup, leaf.oid);
        let its_own = tallies.all().iter().filter(|stored| stored.note.stamp == stamp);
        let counted: Tally = its_own.map(|stored| stored.note.tally()).sum();
        // All rows of a table add up to what it has over no tally, which proves nothing.
        if counted.rows <= 0 {
            continue;
        }
        let gained = tally::of_table(rollup, definition, leaf.oid)? - counted;
        let Some(found) = tally::find_rows(rollup, definition, leaf.oid, &[gained])? else { continue };
        scan::for_each_partial_row_of(rollup, definition, &found.rows, None, |partial| {
            pass.writer.append(Kind::Fresh, SEALED, partial);
        })?;
        found.rows.close();
    }
    Ok(())
}

/// Gives the parts that stay.
fn take_from_table(
    pass: &mut MergePass<'_, '_>,
    conversion: &Conversion<'_>,
    evidence: &Evidence<'_>,
) -> Result<Vec<Tid>> {
    let (definition, rows) = (pass.definition, pass.group_rows());
    // Where the time key is new, it is NULL in all parts, whose groups then reach over all time.
    let has_a_time = |key: usize| conversion.values[key].is_some() && definition.is_of_a_time(key);
    let unit = if (0..definition.shape.keys.len()).any(has_a_time) { Unit::Group } else { Unit::Part };
    let stretches = evidence.has_stretches.then(|| rows.stretches(unit)).transpose()?;
    let stretch = stretches.as_ref().zip(definition.span);
    let stretch =
        stretch.map(|(all, span)| Statement::expression_of(definition.memory, span.column, &all.number_of("c1")));
    let computed = scan::partial_rows(pass.rollup, definition, stretch)?;

    let (mut kept, cutoff) = (Vec::new(), pass.rollup.cutoff());
    rows.compare_also_by_time(
        &computed,
        &conversion.unchanged_keys,
        stretches.as_ref(),
        |[by_keys, by_time], side| {
            let choice = evidence.choose(by_keys, by_time);
            // These rows are counted under other keys, or were deleted from the rollup. They must not make a live group.
            if let (Side::Table(partial), Choice::Keep, Some(cutoff)) = (&side, choice, cutoff)
                && definition.shape.span_in(partial)[1].is_none_or(|high| *instants_of(high).end() >= cutoff.0)
            {
                pass.writer.append_seal(&partial[..definition.shape.keys.len()]);
            }
            kept.extend(groups::apply(pass, choice, side));
            Ok(())
        },
    )?;
    computed.close();
    pass.see_own_writes();
    Ok(kept)
}

fn note_lack_of_keys(pass: &mut MergePass<'_, '_>, parts: &[Tid]) -> Result<()> {
    const AT_ONCE: usize = 256;
    for some in parts.chunks(AT_ONCE) {
        pass.group_rows().unite(Origins::Apart, some, |kind, origin, lacking, partial| {
            pass.writer.append_lacking(kind, origin, lacking.and(Lacking::KEYS), partial);
        })?;
        some.iter().for_each(|&tid| pass.writer.delete(tid));
    }
    pass.see_own_writes();
    Ok(())
}
