//! Merging the parts that a query takes whole into its own groups.
//!
//! Keys are told apart by their bytes, and all groups are passed on whenever memory is full. The step above unites any that
//! are one.

use std::collections::HashMap;
use std::ops::{ControlFlow, RangeInclusive};

use super::clock;
use super::fit::{Fit, Source};
use super::parts::{Kinds, Parts, Row};
use super::states::PartialRows;
use super::survey::{Gaps, overlap};
use crate::error::Result;
use crate::grouped::Merge;
use crate::pg::MemoryContext;
use crate::pg::datum::{Column, ColumnType};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::programs::{Programs, Results};
use crate::pg::server::work_mem_bytes;
use crate::pg::tree::Expr;
use crate::rollup::parts::TermColumn;
use crate::rollup::read::scan::merger::Merger;

struct Group {
    keys: Vec<Column>,
    mergers: Vec<Merger>,
}

struct Groups<'g, 'a> {
    fit: &'g Fit<'a>,
    /// One for each measure.
    terms: Vec<TermColumn>,
    /// For each measure, the position of the program of its filters, if it has any.
    filters: Vec<Option<usize>>,
    /// For each key that has a grain, the cell of its last value.
    cells: Vec<Option<RangeInclusive<i64>>>,
    places: HashMap<Vec<u8>, usize>,
    groups: Vec<Group>,
    /// The bytes of the current part's keys.
    image: Vec<u8>,
    bytes: usize,
}

/// Adds the groups of all parts outside of the gaps to `rows`. Gives the number of parts that met the conditions.
pub fn gather<'a>(
    memory: MemoryContext<'a>,
    fit: &Fit<'a>,
    all: &Parts<'_, 'a>,
    gaps: &Gaps<'a>,
    rows: &mut PartialRows,
) -> Result<u64> {
    // The conditions come first, then the keys, and then the filters.
    let mut exprs = [&fit.conditions[..], &fit.keys].concat();
    let mut groups = Groups::new(memory, fit, all, &mut exprs);
    let mut programs = Programs::new(memory, &fit.input, &exprs);
    let (keys, limit, mut taken) = (fit.own_keys.len(), work_mem_bytes(), 0);
    all.for_each(Kinds::Parts, |part| {
        let is_in_range = fit.clock.as_ref().zip(part.span()).is_none_or(|(clock, span)| overlap(&span, &clock.range));
        // With no keys, a part may be of no rows.
        if !is_in_range || gaps.have(part) || part.tuple.number(part.places.rows) == 0 {
            return Ok(ControlFlow::Continue(()));
        }
        let input = (0..keys).map(|key| part.key(key)).chain(fit.clock.as_ref().map(|_| part.earliest()));
        programs.with_row(input, |results| {
            let is_taken = (0..fit.conditions.len()).all(|condition| results.is_true(condition));
            taken += u64::from(is_taken);
            if is_taken { groups.add(part, &results) } else { Ok(()) }
        })?;
        if groups.bytes > limit {
            groups.pass_on(rows)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    groups.pass_on(rows)?;
    Ok(taken)
}

impl<'g, 'a> Groups<'g, 'a> {
    /// Adds the filters to `exprs`.
    fn new(memory: MemoryContext<'a>, fit: &'g Fit<'a>, all: &Parts<'_, 'a>, exprs: &mut Vec<Expr<'a>>) -> Self {
        let count = TermColumn { column_type: ColumnType::plain(pgrx::pg_sys::INT8OID), merge: Merge::Count };
        let (mut terms, mut filters) = (Vec::new(), Vec::new());
        for measure in &fit.measures {
            terms.push(if let Source::Term(term) = measure.source { all.profile.shape.terms[term] } else { count });
            filters.push((!measure.filters.is_empty()).then_some(exprs.len()));
            exprs.extend((!measure.filters.is_empty()).then(|| Expr::all_of(memory, measure.filters.iter().copied())));
        }
        let cells = vec![None; fit.keys.len()];
        Self { fit, terms, filters, cells, places: HashMap::default(), groups: Vec::new(), image: Vec::new(), bytes: 0 }
    }

    #[inline]
    fn add(&mut self, part: Row<'_>, results: &Results<'_>) -> Result<()> {
        let place = self.find(results);
        let (tuple, places) = (part.tuple, part.places);
        for ((merger, measure), filter) in
            self.groups[place].mergers.iter_mut().zip(&self.fit.measures).zip(&self.filters)
        {
            if filter.is_some_and(|filter| !results.is_true(filter)) {
                continue;
            }
            let before = merger.bytes();
            merger.add(match measure.source {
                Source::Term(term) => tuple.get(places.terms[term]),
                Source::Rows => tuple.get(places.rows),
                Source::Values(sketch) => {
                    Some((tuple.number(places.rows) - tuple.number(places.skipped[sketch])).into())
                }
            })?;
            self.bytes = self.bytes + merger.bytes() - before;
        }
        Ok(())
    }

    /// The place of a part's group.
    #[inline]
    fn find(&mut self, results: &Results<'_>) -> usize {
        let keys = self.fit.conditions.len()..self.fit.conditions.len() + self.fit.keys.len();
        self.image.clear();
        for (position, key) in keys.clone().map(|key| results.get(key)).enumerate() {
            self.image.push(key.is_some().into());
            let Some(key) = key else { continue };
            if let Some(grain) = &self.fit.grains[position] {
                let (value, last) = (clock::number(key), &mut self.cells[position]);
                last.take_if(|cell| !cell.contains(&value));
                self.image.extend(last.get_or_insert_with(|| grain.cell(value)).start().to_ne_bytes());
            } else if key.layout().is_word() {
                self.image.extend(key.word().to_ne_bytes());
            } else if key.layout().is_varlena() {
                key.with_bytes(|bytes| {
                    self.image.extend((bytes.len() as u32).to_ne_bytes());
                    self.image.extend_from_slice(bytes);
                });
            } else {
                self.image.extend_from_slice(key.image());
            }
        }
        if let Some(&place) = self.places.get(&self.image) {
            return place;
        }
        let column = |(position, key): (usize, &Expr<'a>)| {
            let mut column = Column::new(key.column_type().layout());
            column.push(results.get(position));
            column
        };
        let group = Group {
            keys: keys.zip(&self.fit.keys).map(column).collect(),
            mergers: self.terms.iter().copied().map(Merger::new).collect(),
        };
        self.bytes +=
            self.image.len() + size_of_val(&group.keys[..]) + size_of_val(&group.mergers[..]) + 2 * size_of::<Group>();
        self.bytes +=
            group.keys.iter().map(Column::bytes).chain(group.mergers.iter().map(Merger::bytes)).sum::<usize>();
        self.places.insert(self.image.clone(), self.groups.len());
        self.groups.push(group);
        self.groups.len() - 1
    }

    fn pass_on(&mut self, rows: &mut PartialRows) -> Result<()> {
        self.places.clear();
        self.bytes = 0;
        for mut group in self.groups.drain(..) {
            scoped(|_| group.mergers.iter_mut().try_for_each(Merger::finish))?;
            let keys: Vec<_> = group.keys.iter().map(|key| key.values().get(0)).collect();
            rows.push(&keys, &group.mergers.iter().map(Merger::result).collect::<Vec<_>>())?;
        }
        Ok(())
    }
}
