//! What an answer from a rollup costs, in the planner's units.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::asked::Asked;
use crate::pg::MemoryContext;
use crate::pg::plan::grouping::Costs;
use crate::pg::plan::table_function::sampled_numbers;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::tree::Expr;
use crate::planner::fused::infallible::cannot_fail;
use crate::rollup::answer::Rollup;
use crate::rollup::answer::fit::{Fit, Source};
use crate::rollup::answer::holdings::Holdings;
use crate::rollup::answer::misfit::Misfit;
use crate::rollup::answer::question::Wanted;
use crate::rollup::answer::survey::{Clock, Depth, Gaps, Parts, overlap};
use crate::rollup::answer::table::TableReads;

/// Fitting the query again and finding the coverage, in tuple costs.
const SETUP: f64 = 800.0;
/// Planning and starting a query of the table, in tuple costs.
const QUERY: f64 = 800.0;
/// Looking at a part, in tuple costs.
const LOOK: f64 = 1.5;
/// Adding one to its group, in tuple costs. With the look, that takes as long as eight rows of a fused scan.
const TAKE: f64 = 9.0;
/// Making a group and passing it on, in tuple costs.
const GIVE: f64 = 15.0;
/// Uniting a byte of a stored sketch, in tuple costs.
const SKETCH_BYTE: f64 = 0.015;
/// Keeping a byte of exact hashes in a group, which has to sort them, in tuple costs.
const EXACT_BYTE: f64 = 0.15;
/// Aggregating a row of the table that has been found, in operator costs.
const ROW: f64 = 2.0;

/// So many bytes of exact hashes does a sketch keep by default.
const EXACT_BYTES: f64 = 10_240.0;

/// With more marks, the planner takes the table.
const MOST_MARKS: usize = 5000;

/// So many times are tried to see whether the query cuts the rollup's buckets.
const SAMPLES: usize = 12;

pub fn setup(costs: &Costs) -> f64 {
    SETUP * costs.per_tuple
}

/// What a rollup has to cost less than. For a wider range than was guessed, the table's cost rises up to that of all its rows.
pub fn limit(asked: &Asked<'_>, ordinary: f64) -> f64 {
    let of_all_rows =
        asked.heaps.iter().map(|heap| heap.read_cost()).sum::<f64>() + asked.tuples() * Costs::current().per_tuple;
    (ordinary * asked.widening).min(of_all_rows).max(ordinary)
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub total: f64,
    /// What is left of that if the conditions leave next to no rows.
    pub least: f64,
    /// How many are taken.
    pub parts: f64,
    /// About how large the terms are that the query wants of one.
    pub part_bytes: f64,
}

/// A rollup that fits.
pub struct Candidate<'a> {
    pub holdings: Rc<Holdings>,
    fit: Fit<'a>,
    /// That of its parts alone.
    pub cost: Cost,
}

impl<'a> Candidate<'a> {
    pub fn new(
        asked: &Asked<'a>,
        reads: TableReads<'_, 'a>,
        wanted: &Wanted<'a>,
        holdings: Rc<Holdings>,
    ) -> Result<Self, Misfit<'a>> {
        let fit = Fit::new(reads.memory, reads.table, &holdings, reads.question, wanted)?;
        let mut filters = fit.measures.iter().flat_map(|measure| &measure.filters);
        if asked.is_joined() && !filters.all(|&filter| cannot_fail(filter)) {
            return Err(Misfit::Because("a FILTER could fail on a group that the join removes"));
        }
        let (costs, profile) = (Costs::current(), &holdings.profile);
        let parts = Relation::open(profile.parts, LockMode::AccessShare).expect("it is locked");
        let (pages, stored) = parts.estimated_size();
        let stored = stored.max(1.0);
        let share = (asked.widening * asked.table.rows() / table_rows(asked, reads.table)).min(1.0);
        let surveys = u8::from(fit.clock.as_ref().is_some_and(|clock| clock.is_read));
        let passes = 1.0 + f64::from(surveys);

        let is_sketch = |term: usize| profile.shape.terms[term].merge.unites_sketches();
        let sketches = (0..profile.shape.terms.len()).filter(|&term| is_sketch(term)).count().max(1);
        let sketches_wanted = fit
            .measures
            .iter()
            .filter(|measure| matches!(measure.source, Source::Term(term) if is_sketch(term)))
            .count();
        let pages_of_sketches =
            if sketches_wanted == 0 { 0.0 } else { pages + parts.toast().map_or(0.0, |toast| toast.pages()) };
        let part_bytes = pages_of_sketches * 8192.0 / stored * sketches_wanted as f64 / sketches as f64;
        let taken = stored * share;
        let finding = |share: f64| {
            let [entries, seen] = shares_searched(reads, &holdings, &fit, share).map(|share| stored * share);
            setup(&costs)
                + passes * (entries * costs.per_operator + seen * LOOK * costs.per_tuple)
                + seen / stored * pages * costs.per_page
        };
        let has_parameters = reads.question.conditions.iter().any(|condition| !condition.parameters().is_empty());
        let least = if has_parameters { finding(0.0) } else { 0.0 };
        let groups = (asked.widening * asked.groups).min(taken);
        let are_exact = table_rows(asked, reads.table) / stored * 8.0 <= EXACT_BYTES;
        let exact_bytes = if are_exact { (taken * part_bytes).min(groups * EXACT_BYTES) } else { 0.0 };
        let grouping = taken * (TAKE + SKETCH_BYTE * part_bytes) + groups * GIVE + exact_bytes * EXACT_BYTE;
        let total = finding(share) + grouping * costs.per_tuple;
        Ok(Self { cost: Cost { total, least, parts: taken, part_bytes }, holdings, fit })
    }

    /// Its cost with that of the rows that must come from the table. It stops adding once that is over the limit.
    pub fn with_table_reads(&self, reads: TableReads<'_, 'a>, limit: f64) -> Result<Cost, Misfit<'a>> {
        let (memory, costs, mut cost) = (reads.memory, Costs::current(), self.cost);
        if cost.total >= limit {
            return Ok(cost);
        }
        let rollup = Rollup::expect(self.holdings.profile.parts, LockMode::AccessShare)?;
        let parts = Parts::new(memory, &rollup, &self.holdings, &self.fit)?;
        let marked = Gaps::find(memory, &self.holdings, &self.fit, &parts, Depth::Marks(MOST_MARKS))?;
        let (gaps, repeats) = match (marked, &self.fit.clock) {
            (Gaps::All, _) => return Err(Misfit::Because("too many of its groups wait for a merge")),
            (Gaps::None, Some(clock)) if clock.is_read => self.cut_buckets(memory, clock, Vec::new(), false)?,
            (Gaps::Times { ranges, has_null }, Some(clock)) => self.cut_buckets(memory, clock, ranges, has_null)?,
            (gaps, _) => (gaps, 1.0),
        };
        let shares = reads.shares(&gaps.conditions(memory, &self.holdings, &self.fit), &parts.covered);
        for share in shares.ok_or(Misfit::Because("it does not cover the table until its next merge"))? {
            if cost.total < limit {
                let estimate = reads.estimate(share);
                cost.total +=
                    repeats * (QUERY * costs.per_tuple + estimate.cost + estimate.rows * ROW * costs.per_operator);
            }
        }
        Ok(cost)
    }

    /// Some of the rollup's buckets that have one of these marks or that the query cuts, and how many times as many there are.
    fn cut_buckets(
        &self,
        memory: MemoryContext<'a>,
        clock: &Clock<'a>,
        marks: Vec<RangeInclusive<i64>>,
        has_null: bool,
    ) -> Result<(Gaps<'a>, f64), Misfit<'a>> {
        const MOST_LISTED: usize = 8;
        const MARGIN: f64 = 1e-6;
        let holdings = &self.holdings;
        let samples = sample_times(holdings, clock);
        let cells: Vec<_> = samples.iter().filter(|_| clock.grain.is_some()).map(|&time| clock.cell(time)).collect();

        let (mut buckets, cut_samples, in_range) = holdings.settings.for_query.apply(|| {
            let grain = self
                .fit
                .own_grain(memory, holdings)
                .ok_or(Misfit::Because("its keys do not cut the time into buckets"))?;
            let is_inside_a_bucket = |&&edge: &&i64| *grain.cell(edge).start() != edge;
            let at_edges = clock.edges.iter().filter(is_inside_a_bucket).map(|&edge| grain.cell(edge));
            let at_parameters = samples.iter().take(clock.unknown_edges).map(|&time| grain.cell(time));
            let at_marks = marks.iter().map(|span| *grain.cell(*span.start()).start()..=*grain.cell(*span.end()).end());
            let buckets: Vec<_> =
                at_edges.chain(at_parameters).chain(at_marks).filter(|bucket| overlap(bucket, &clock.range)).collect();
            // A cell may end a little early, where arithmetic rounds. Hardly any row lies there.
            let margin = (grain.width * MARGIN) as i64;
            let cut_by = |cell: &RangeInclusive<i64>| {
                let first = grain.cell(cell.start().saturating_add(margin));
                let is_whole = cell.contains(&first.start().saturating_add(margin))
                    && cell.contains(&first.end().saturating_sub(margin));
                (!is_whole && !buckets.contains(&first)).then_some(first)
            };
            let cut: Vec<_> = cells.iter().filter_map(cut_by).collect();
            let length = samples.last().zip(samples.first()).map_or(0.0, |(last, first)| *last as f64 - *first as f64);
            Result::<_, Misfit<'a>>::Ok((
                buckets,
                cut,
                1.0 + length / clock.grain.as_ref().map_or(grain.width, |own| own.width.max(grain.width)),
            ))
        })?;
        buckets.sort_by_key(|bucket| *bucket.start());
        buckets.dedup();
        let cut_inside = cut_samples.len() as f64 / samples.len() as f64 * in_range;
        let count = buckets.len() as f64 + cut_inside;
        buckets.extend(cut_samples.into_iter().take(cut_inside.ceil() as usize));
        buckets.dedup();
        buckets.truncate(MOST_LISTED);
        let repeats = (count / buckets.len().max(1) as f64).max(1.0);
        Ok((Gaps::Times { ranges: buckets, has_null }, repeats))
    }
}

/// Those of the index's entries and of the parts that are looked at, for conditions that leave this share of the rows.
fn shares_searched<'a>(reads: TableReads<'_, 'a>, holdings: &Holdings, fit: &Fit<'a>, share: f64) -> [f64; 2] {
    let searches = fit.searches(reads.memory, holdings);
    // Each column in the conditions is taken to leave as small a share as any other.
    let columns = columns_of(reads.question.policies.iter().chain(&reads.question.conditions).copied());
    let share_left_by = |keys: &mut dyn Iterator<Item = usize>| {
        let searched = columns_of(keys.map(|key| fit.own_keys[key]));
        share.powf(columns.intersection(&searched).count() as f64 / columns.len().max(1) as f64)
    };
    // A comparison with a parameter becomes a search of the first key, if that is a time.
    let by_parameter =
        fit.clock.as_ref().filter(|clock| clock.unknown_edges > 0 && !fit.own_keys.is_empty()).map(|_| 0);
    let searched_keys = || searches.iter().map(|search| search.key).chain(by_parameter);
    let excess = match (&fit.clock, fit.time_in_excess(reads.memory, holdings)) {
        (Some(clock), excess @ 1..) => {
            let (first, last) = known_times(holdings, clock);
            if last > first { excess as f64 / (last as f64 - first as f64) } else { 0.0 }
        }
        _ => 0.0,
    };
    let is_by_time = |&key: &usize| {
        fit.span_column(reads.memory, holdings).is_some_and(|time| fit.own_keys[key].variables().contains(&time))
    };
    let excess = excess * share_left_by(&mut searched_keys().filter(|key| !is_by_time(key)));
    let of_entries = share_left_by(&mut searched_keys().filter(|&key| key == 0));
    [of_entries, share_left_by(&mut searched_keys())].map(|share| (share + excess).min(1.0))
}

fn columns_of<'a>(exprs: impl Iterator<Item = Expr<'a>>) -> BTreeSet<i16> {
    exprs.flat_map(Expr::variables).filter_map(Expr::column_number).collect()
}

/// All that the table has, in the partitions that were pruned too.
fn table_rows(asked: &Asked<'_>, table: &Relation) -> f64 {
    (table.reltuples() as f64).max(asked.tuples()).max(1.0)
}

/// Times within the query's range at which the table has rows, in order. They fall at all hours and days.
fn sample_times(holdings: &Holdings, clock: &Clock<'_>) -> Vec<i64> {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let (first, last) = known_times(holdings, clock);
    let (first, last) = (first.max(*clock.range.start()) as f64, last.min(*clock.range.end()) as f64);
    let mut times: Vec<_> =
        (1..=SAMPLES).map(|step| (first + (last - first).max(0.0) * (step as f64 * GOLDEN).fract()) as i64).collect();
    times.sort_unstable();
    times
}

/// The first and the last that `ANALYZE` has found in the parts.
fn known_times(holdings: &Holdings, clock: &Clock<'_>) -> (i64, i64) {
    let profile = &holdings.profile;
    let mut known = sampled_numbers(profile.parts, profile.places.low as i16 + 1);
    known.retain(|time| clock.ordinary.contains(time));
    (known.iter().copied().min().unwrap_or(0), known.iter().copied().max().unwrap_or(0))
}
