//! Merging the streams of a rollup's rows into its groups.

use std::rc::Rc;

use pgrx::pg_sys::Oid;

use super::marked::MarkedGroups;
use super::merger::Merger;
use super::profile::Profile;
use super::stream::{Current, Selection, Stream};
use super::stretch::Stretch;
use crate::error::Result;
use crate::pg::Value;
use crate::pg::datum::{Column, Tid};
use crate::pg::ffi::guard::check_interrupts;
use crate::pg::server::Tuplestore;
use crate::pg::server::cursor::{Cursor, Direction, Search};
use crate::pg::server::relation::{LockMode, Relation};
use crate::rollup::catalog::Rollup;
use crate::rollup::parts::Letter;
use crate::rollup::read::covered::Covered;
use crate::rollup::read::tables;
use crate::rollup::retention;

/// What one column of a group is.
#[derive(Clone, Copy)]
enum Output {
    Key(usize),
    /// By its place among the wanted ones.
    Term(usize),
    Lacking,
    Null,
}

/// Unless the transaction fails, it must be closed.
pub struct Reader {
    profile: Rc<Profile>,
    selection: Selection,
    outputs: Vec<Output>,
    covered: Rc<Covered>,
    /// The first `lasting` serve every search. The last may be one that was sorted for the current search.
    streams: Vec<Stream>,
    lasting: usize,
    /// Those of the streams that are not at their end.
    live: Vec<usize>,
    /// That of the current search, if any lasting stream was set aside.
    stretch: Stretch,
    /// For the rows that have to be sorted.
    unordered: Option<(Option<Oid>, Cursor)>,
    marked: MarkedGroups,
    keys: Vec<Column>,
    mergers: Vec<Merger>,
    lacking: i64,
    /// A rollup that has no keys has one group, even with no rows.
    owes_a_group: bool,
}

impl Reader {
    /// For the columns at these places of a row of the parts.
    pub fn open(rollup: &Rollup, covered: Rc<Covered>, columns: &[usize], direction: Direction) -> Result<Self> {
        let profile = Profile::of(rollup.parts.oid())?;
        let places = &profile.places;
        let terms: Vec<_> = (0..places.terms.len()).filter(|&term| columns.contains(&places.terms[term])).collect();
        let output = |&place: &usize| {
            let key = places.keys.iter().position(|&key| key == place).map(Output::Key);
            let term = terms.iter().position(|&term| places.terms[term] == place).map(Output::Term);
            key.or(term).unwrap_or(if place == places.lacking { Output::Lacking } else { Output::Null })
        };
        let outputs = columns.iter().map(output).collect();
        let mergers = terms.iter().map(|&term| Merger::new(profile.shape.terms[term])).collect();
        let mut selection = Selection::new(&profile, terms, columns.contains(&places.lacking), direction);
        selection.covered = retention::of(rollup).follows_its_tables().then(|| Rc::clone(&covered));
        let mut reader = Self {
            keys: profile.shape.keys.iter().map(|key| Column::new(key.layout())).collect(),
            profile,
            selection,
            outputs,
            covered,
            streams: Vec::new(),
            lasting: 0,
            live: Vec::new(),
            stretch: Stretch::default(),
            unordered: None,
            marked: MarkedGroups::default(),
            mergers,
            lacking: 0,
            owes_a_group: false,
        };
        reader.open_streams(rollup)?;
        Ok(reader)
    }

    fn open_streams(&mut self, rollup: &Rollup) -> Result<()> {
        let (profile, selection) = (Rc::clone(&self.profile), &self.selection);
        let uncovered = self.covered.tables.iter().filter(|table| table.origin.is_none());
        if self.covered.origins.len() < self.covered.tables.len() {
            let mut rows = Tuplestore::spilling(&selection.types);
            for table in uncovered {
                let push = |partial: &[Option<Value<'_>>], lacking| selection.push_partial(&mut rows, partial, lacking);
                rollup.as_owner(|memory| {
                    tables::for_each_partial_row(rollup, &rollup.definition(memory)?, table.table, push)
                })?;
            }
            self.streams.push(selection.sorted(rows)?);
        }
        if self.has_ordered_index() {
            for letter in Letter::all().filter(|letter| !letter.has_long_keys) {
                let (places, origin) = (self.selection.places_in(&profile, letter), profile.places.origin);
                let columns = places.iter().max().map_or(origin, |&last| last.max(origin)) + 1;
                let cursor = Cursor::open(&rollup.parts, profile.index, columns);
                self.streams.push(Stream::Indexed { cursor, letter, places, origin });
            }
            if profile.places.long_keys != profile.places.keys {
                let mut rows = None;
                self.set_long_keys_aside(&mut rows);
                self.streams.extend(rows.map(|rows| self.selection.sorted(rows)).transpose()?);
            }
        }
        self.lasting = self.streams.len();
        Ok(())
    }

    /// Whether the index gives the rows in the order of all keys.
    fn has_ordered_index(&self) -> bool {
        self.profile.index.is_some() && self.profile.places.indexed_keys == self.keys.len()
    }

    /// Goes to before the first group that may meet some searches, whose columns are the positions of keys. It gives all
    /// those whole. Of any others it may give a part, so the caller has to test each group.
    pub fn start(&mut self, searches: &[Search<'_>]) -> Result<()> {
        let profile = Rc::clone(&self.profile);
        self.streams.split_off(self.lasting).into_iter().for_each(Stream::close);
        let (direction, has_ordered_index) = (self.selection.direction, self.has_ordered_index());
        let by_added_index = profile.added_index_for(searches.iter().map(|search| search.column));
        let mut rows = None;
        match by_added_index {
            Some((key, index)) => {
                let on_key = searches.iter().filter(|search| search.column == key);
                let on_key: Vec<_> = on_key.map(|&search| Search { column: 0, ..search }).collect();
                self.set_aside(Some(index), &on_key, |letter| !letter.has_long_keys, &mut rows);
            }
            None if has_ordered_index => {}
            None if profile.index.is_none() => self.set_aside(None, &[], |letter| !letter.has_long_keys, &mut rows),
            None => {
                for letter in Letter::all().filter(|letter| !letter.has_long_keys) {
                    self.set_aside(profile.index, &self.profile.after_letter(letter, searches), |_| true, &mut rows);
                }
            }
        }
        if !has_ordered_index {
            self.set_long_keys_aside(&mut rows);
        }
        self.streams.extend(rows.map(|rows| self.selection.sorted(rows)).transpose()?);

        if self.streams[..self.lasting].iter().any(|stream| matches!(stream, Stream::SetAside(_))) {
            self.stretch = Stretch::new(&profile.shape.keys, searches, direction);
        }
        self.live.clear();
        for position in 0..self.streams.len() {
            if let Stream::Indexed { letter, .. } = self.streams[position] {
                if by_added_index.is_some() {
                    continue;
                }
                let searches = self.profile.after_letter(letter, searches);
                if let Stream::Indexed { cursor, .. } = &mut self.streams[position] {
                    cursor.start(&searches, direction);
                }
            }
            let stream = &mut self.streams[position];
            stream.rewind();
            stream.advance(&self.selection);
            stream.skip_while(|row| self.stretch.place(|key| row.get(key)).is_lt());
            self.live.extend(stream.current().map(|_| position));
        }
        self.marked.rewind(&self.selection);
        self.owes_a_group = self.keys.is_empty();
        Ok(())
    }

    fn set_long_keys_aside(&mut self, rows: &mut Option<Tuplestore>) {
        let Some(index) = self.profile.index else {
            return self.set_aside(None, &[], |letter| letter.has_long_keys, rows);
        };
        for letter in Letter::all().filter(|letter| letter.has_long_keys) {
            self.set_aside(Some(index), &self.profile.after_letter(letter, &[]), |_| true, rows);
        }
    }

    /// Adds to `rows` those rows of groups that an index finds, and that count.
    fn set_aside(
        &mut self,
        index: Option<Oid>,
        searches: &[Search<'_>],
        is_wanted: impl Fn(Letter) -> bool,
        rows: &mut Option<Tuplestore>,
    ) {
        let (profile, selection) = (&self.profile, &self.selection);
        self.unordered.take_if(|(its_index, _)| *its_index != index).into_iter().for_each(|(_, cursor)| cursor.close());
        let (_, cursor) = self.unordered.get_or_insert_with(|| {
            let parts = Relation::open(profile.parts, LockMode::NoLock).expect("it is locked");
            let columns =
                profile.places.long_keys.iter().fold(profile.places.lacking, |last, &place| last.max(place)) + 1;
            (index, Cursor::open(&parts, index, columns))
        });
        cursor.start(searches, Direction::Forward);
        while cursor.advance() {
            check_interrupts();
            let row = cursor.row().expect("it has just found one");
            let byte = row.get(profile.places.kind).map(|kind| kind.word() as u8);
            let letter = Letter::all().find(|&letter| Some(letter.byte) == byte && is_wanted(letter));
            let Some(letter) = letter.filter(|_| selection.counts(row.number(profile.places.origin))) else { continue };
            let mut values: Vec<_> =
                selection.places_in(profile, letter).into_iter().map(|place| row.get(place)).collect();
            values.resize(selection.lacking() + 1, None);
            values.push(letter.is_mark.then(|| cursor.tid().number().into()));
            rows.get_or_insert_with(|| Tuplestore::spilling(&selection.types)).push(values);
        }
    }

    /// Moves on to the next group.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        loop {
            self.mergers.iter_mut().for_each(Merger::clear);
            self.lacking = 0;
            let owes_a_group = std::mem::take(&mut self.owes_a_group);
            if self.live.is_empty() {
                return Ok(owes_a_group);
            }
            let mark = self.take_rows_of_next_group()?;
            if self.stretch.place(|key| self.key(key)).is_gt() {
                self.live.clear();
                return Ok(false);
            }
            let has_rows = match mark {
                None => true,
                Some(mark) => self.take_from_table(mark)?,
            };
            if has_rows {
                self.mergers.iter_mut().try_for_each(Merger::finish)?;
                return Ok(true);
            }
            check_interrupts();
        }
    }

    /// Gives the group's first mark, if it has one.
    #[inline]
    fn take_rows_of_next_group(&mut self) -> Result<Option<Tid>> {
        let Self { selection, streams, live, keys, mergers, lacking, .. } = self;
        let current = |stream: usize| streams[stream].current().expect("it is not at its end");
        let earlier = |one: usize, other: usize| {
            let (row, its_row) = (current(one), current(other));
            if selection.compare(|key| its_row.get(key), |key| row.get(key)).is_lt() { other } else { one }
        };
        let first = live.iter().copied().reduce(earlier).expect("some stream has rows");
        let first_row = current(first);
        for (position, key) in keys.iter_mut().enumerate() {
            key.clear();
            key.push(first_row.get(position));
        }

        let (mut first_mark, mut place) = (None::<Tid>, 0);
        while let Some(&position) = live.get(place) {
            let (stream, mut is_known_to_belong) = (&mut streams[position], position == first);
            place += 1;
            while let Some(row) = stream.current()
                && (std::mem::take(&mut is_known_to_belong)
                    || selection.are_equal(|key| row.get(key), |key| keys[key].values().get(0)))
            {
                match stream.mark(selection) {
                    Some(mark) => first_mark = Some(first_mark.map_or(mark, |first| first.min(mark))),
                    None => take(selection, mergers, lacking, row)?,
                }
                if !stream.advance(selection) {
                    place -= 1;
                    live.remove(place);
                }
                check_interrupts();
            }
        }
        Ok(first_mark)
    }

    /// A group that has a mark is computed from the table. Gives whether it still has rows.
    #[cold]
    fn take_from_table(&mut self, mark: Tid) -> Result<bool> {
        let Self { profile, selection, mergers, lacking, .. } = self;
        mergers.iter_mut().for_each(Merger::clear);
        *lacking = 0;
        let row = self.marked.find((profile, selection), &self.covered, &self.keys, mark)?;
        row.map(|row| take(selection, mergers, lacking, row)).transpose().map(|taken| taken.is_some())
    }

    /// Of the current group, the column at this position among the wanted ones.
    #[inline]
    pub fn value(&self, column: usize) -> Option<Value<'_>> {
        match self.outputs[column] {
            Output::Key(key) => self.key(key),
            Output::Term(term) => self.mergers[term].result(),
            Output::Lacking => Some(self.lacking.into()),
            Output::Null => None,
        }
    }

    #[inline]
    pub fn key(&self, position: usize) -> Option<Value<'_>> {
        self.keys[position].values().get(0)
    }

    pub fn close(self) {
        self.streams.into_iter().for_each(Stream::close);
        self.unordered.into_iter().for_each(|(_, cursor)| cursor.close());
        self.marked.close();
    }
}

/// Adds a part to the current group.
#[inline(always)]
fn take(selection: &Selection, mergers: &mut [Merger], lacking: &mut i64, row: Current<'_>) -> Result<()> {
    for (position, merger) in mergers.iter_mut().enumerate() {
        merger.add(row.get(selection.keys() + position))?;
    }
    if selection.wants_lacking {
        *lacking |= row.get(selection.lacking()).map_or(0, |bits| bits.signed(0));
    }
    Ok(())
}
