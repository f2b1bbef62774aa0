//! Heap tuples to columns: only the attributes that are wanted, one attribute at a time over many tuples.

use std::hint::select_unpredictable;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, HeapTupleData, HeapTupleHeader};
use sketch::memory;

use super::heap::Pages;
use crate::pg::datum::{Column, Layout};
use crate::pg::plan::scan_state::ScanState;
use crate::pg::tree::{Expr, Syntax};
use crate::pg::{Value, pg};

/// How an attribute lies in a tuple.
struct Attribute {
    layout: Layout,
    /// Its value in a tuple that was written before it was added.
    missing: Column,
    /// The columns that it is read into. It has several where the query relabels its type.
    columns: Vec<usize>,
}

/// The tuples of a few pages, as columns that point into those pages.
pub struct Tuples<'q> {
    node: ScanState<'q>,
    pages: Pages<'q>,
    /// The table's first attributes, up to the last that is wanted.
    attributes: Vec<Attribute>,
    columns: Vec<Column>,
    /// About how many bytes of a tuple are read.
    width: usize,
    /// For each row, its tuple's position in `pages`.
    positions: Vec<u16>,
    /// For each tuple, where its next attribute may start, and its bitmap of those that are not NULL.
    cursors: Vec<*const u8>,
    bitmaps: Vec<*const u8>,
}

/// The bitmap of a tuple without NULLs.
static NO_NULLS: [u8; 256] = [0xff; 256];

/// What a cursor steps over where its tuple has a NULL: a short value of any layout, at any alignment.
static STAND_IN: u64 = 3;

impl<'q> Tuples<'q> {
    pub fn new(node: ScanState<'q>) -> Self {
        let (attributes, columns, positions, cursors, bitmaps) = Default::default();
        Self { node, pages: Pages::new(node), attributes, columns, width: 24, positions, cursors, bitmaps }
    }

    /// The column for an expression that is a plain column of the table, perhaps relabelled.
    pub fn want(&mut self, expr: Expr<'q>) -> usize {
        let Syntax::Column(number) = expr.syntax() else { panic!("the expression is no column") };
        let layout = Layout::of(expr.value_type().oid);
        while self.attributes.len() < number as usize {
            self.describe_next();
        }
        let attribute = &mut self.attributes[number as usize - 1];
        assert!(layout.is_stored_as(attribute.layout), "the column has another type");
        let known = attribute.columns.iter().find(|&&column| self.columns[column].values().layout() == layout);
        known.copied().unwrap_or_else(|| {
            attribute.columns.push(self.columns.len());
            self.columns.push(Column::new(layout));
            self.columns.len() - 1
        })
    }

    fn describe_next(&mut self) {
        // SAFETY: the descriptor is the open table's, and a missing value has its attribute's layout.
        unsafe {
            let (descriptor, index) = ((*self.node.table()).rd_att, self.attributes.len());
            let described = PgTupleDesc::from_pg_unchecked(descriptor);
            let layout = Layout::of_attribute(described.get(index).expect("the table has this attribute"));
            let (mut missing, mut is_null) = (Column::new(layout), true);
            let datum = pg!(getmissingattr(descriptor, index as i32 + 1, &mut is_null));
            missing.push((!is_null).then(|| Value::new(datum, layout)));
            self.attributes.push(Attribute { layout, missing, columns: Vec::new() });
            self.width += layout.fixed_len().unwrap_or(8);
        }
    }

    pub fn len(&self) -> usize {
        self.positions.len()
    }

    /// Whether they come from a bitmap that is not sure of them.
    pub fn need_recheck(&self) -> bool {
        self.pages.need_recheck()
    }

    #[inline(always)]
    pub fn table(&self) -> pg_sys::Relation {
        self.node.table()
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// A row's tuple with its length and address, and its buffer.
    pub fn whole(&self, row: usize) -> (HeapTupleData, pg_sys::Buffer) {
        self.pages.whole(self.positions[row].into())
    }

    /// Moves these rows, which ascend, to the places from `start` on.
    pub fn move_up(&mut self, start: usize, rows: &[u16]) {
        self.columns.iter_mut().for_each(|column| column.move_up(start, rows));
        rows.iter().enumerate().for_each(|(to, &from)| self.positions[start + to] = self.positions[usize::from(from)]);
    }

    /// Keeps only these rows, which ascend. The columns may be longer than [`Self::len`] from then on.
    pub fn keep(&mut self, rows: &[u16]) {
        if rows.len() < self.len() {
            self.move_up(0, rows);
            self.positions.truncate(rows.len());
        }
    }

    /// Moves on to the next pages, or gives `false` at the end of the table.
    pub fn advance(&mut self) -> bool {
        self.columns.iter_mut().for_each(Column::clear);
        self.positions.clear();
        self.pages.advance(self.width);
        self.positions.extend(0..self.pages.tuples().len() as u16);
        // SAFETY: the tuples are the table's, and the columns are cleared before their pages are let go.
        unsafe { self.deform() };
        !self.positions.is_empty()
    }

    pub fn rewind(&mut self) {
        self.columns.iter_mut().for_each(Column::release);
        (self.positions, self.cursors, self.bitmaps) = Default::default();
        self.pages.rewind();
    }

    /// # Safety
    /// The tuples stay in place until the columns are cleared.
    unsafe fn deform(&mut self) {
        let Self { pages, attributes, columns, cursors, bitmaps, .. } = self;
        let tuples = pages.tuples();
        // SAFETY: each cursor moves over its tuple as PostgreSQL laid it out. A value in a tuple follows its header.
        unsafe {
            let (mut fewest, mut flags) = (usize::MAX, 0);
            cursors.clear();
            cursors.extend(tuples.iter().map(|&tuple| {
                (fewest, flags) = (fewest.min(attribute_count(tuple)), flags | (*tuple).t_infomask);
                tuple.cast_const().cast::<u8>().add((*tuple).t_hoff.into())
            }));
            bitmaps.clear();
            if flags & pg_sys::HEAP_HASNULL as u16 != 0 || fewest < attributes.len() {
                bitmaps.extend(tuples.iter().map(|&tuple| bitmap(tuple)));
            }
            // While all tuples are alike, one offset stands for every cursor's progress.
            let (mut common, mut in_all) = (Some(0usize), 0);
            for (number, attribute) in attributes.iter().enumerate() {
                let (layout, byte, bit) = (attribute.layout, number / 8, 1 << (number % 8));
                if number % 8 == 0 && number < fewest {
                    in_all = bitmaps.iter().fold(0xff, |all, bitmap| all & *bitmap.add(byte));
                }
                let is_complete = number < fewest && in_all & bit != 0;
                let column = attribute.columns.first().map(|&column| columns[column].lend_to());
                if let (true, Some(offset), Some(len)) = (is_complete, common, layout.fixed_len()) {
                    let offset = offset.next_multiple_of(layout.alignment());
                    if let Some((datums, _)) = column {
                        fetch_all(layout, cursors.iter().map(|cursor| cursor.add(offset)), Some(datums));
                    }
                    common = Some(offset + len);
                } else {
                    if let Some(skipped) = common.take() {
                        cursors.iter_mut().for_each(|cursor| *cursor = cursor.add(skipped));
                    }
                    let (datums, nulls) = column.unzip();
                    let rows = cursors.iter_mut().zip(bitmaps.iter());
                    if is_complete {
                        step_all(layout, cursors, datums);
                    } else if number < fewest {
                        let is_present = |bitmap: &*const u8| *bitmap.add(byte) & bit != 0;
                        fetch_all(
                            layout,
                            rows.map(|(cursor, bitmap)| step_if(layout, cursor, is_present(bitmap))),
                            datums,
                        );
                        nulls
                            .into_iter()
                            .for_each(|nulls| nulls.extend(bitmaps.iter().map(|bitmap| !is_present(bitmap))));
                    } else {
                        let missing = attribute.missing.values().get(0).map(Value::datum);
                        let mut column = datums.zip(nulls);
                        for ((cursor, bitmap), &tuple) in rows.zip(tuples) {
                            let datum = match number < attribute_count(tuple) {
                                true => (*bitmap.add(byte) & bit != 0).then(|| layout.fetch(step(layout, cursor))),
                                false => missing,
                            };
                            if let Some((datums, nulls)) = &mut column {
                                datums.push(datum.unwrap_or(Datum::null()));
                                nulls.push(datum.is_none());
                            }
                        }
                    }
                }
                for &other in attribute.columns.iter().skip(1) {
                    let [first, other] = columns.get_disjoint_mut([attribute.columns[0], other]).expect("two columns");
                    let (datums, nulls) = other.lend_to();
                    datums.extend(first.values().words().map(Datum::from));
                    nulls.extend_from_slice(first.values().nulls());
                }
            }
        }
    }
}

/// Moves a cursor past its tuple's next value. Gives that value's start.
///
/// # Safety
/// The tuple has a value of this layout next. Its data starts at the strictest alignment, so aligning the address
/// aligns the offset.
#[inline(always)]
unsafe fn step(layout: Layout, cursor: &mut *const u8) -> *const u8 {
    // SAFETY: the caller's promise.
    unsafe {
        let mut start = *cursor;
        // Padding is zeros, and a varlena with a one-byte header has none.
        if layout.is_varlena() && *start & 1 == 1 && *start != 1 {
            *cursor = start.add(usize::from(*start >> 1));
            return start;
        }
        if !layout.is_varlena() || *start == 0 {
            start = start.wrapping_add(start.addr().wrapping_neg() & (layout.alignment() - 1));
        }
        *cursor = start.wrapping_add(layout.stored_len(start));
        start
    }
}

/// [`step`] where the tuple has a value, without a branch on that. Otherwise the start means nothing.
#[inline(always)]
unsafe fn step_if(layout: Layout, cursor: &mut *const u8, is_present: bool) -> *const u8 {
    let mut moved = select_unpredictable(is_present, *cursor, (&raw const STAND_IN).cast());
    // SAFETY: as for `step`, or else it measures the stand-in.
    let start = unsafe { step(layout, &mut moved) };
    *cursor = select_unpredictable(is_present, moved, *cursor);
    start
}

/// [`step`] for every cursor, with the choice of layout outside the loop.
#[inline(always)]
unsafe fn step_all(layout: Layout, cursors: &mut [*const u8], datums: Option<&mut memory::Vec<Datum>>) {
    // SAFETY: as for `step`.
    unsafe {
        match layout.fixed_len() {
            Some(len) => {
                let align = |cursor: &mut *const u8| {
                    let start = cursor.add(cursor.addr().wrapping_neg() & (layout.alignment() - 1));
                    *cursor = start.add(len);
                    start
                };
                fetch_all(layout, cursors.iter_mut().map(align), datums)
            }
            None => fetch_all(layout, cursors.iter_mut().map(|cursor| step(layout, cursor)), datums),
        }
    }
}

/// Appends the datum at each start, with the choice of width outside the loop for the common ones.
#[inline(always)]
unsafe fn fetch_all(
    layout: Layout,
    starts: impl ExactSizeIterator<Item = *const u8>,
    datums: Option<&mut memory::Vec<Datum>>,
) {
    let Some(datums) = datums else { return starts.for_each(drop) };
    datums.resize(starts.len(), Datum::null());
    let pairs = datums.iter_mut().zip(starts);
    // SAFETY: a value of the layout is at each start, aligned.
    unsafe {
        match (layout.is_word(), layout.fixed_len()) {
            (false, _) => pairs.for_each(|(datum, start)| *datum = start.into()),
            (true, Some(8)) => pairs.for_each(|(datum, start)| *datum = Datum::from(*start.cast::<usize>())),
            (true, Some(4)) => pairs.for_each(|(datum, start)| *datum = Datum::from(*start.cast::<i32>() as usize)),
            (true, _) => pairs.for_each(|(datum, start)| *datum = layout.fetch(start)),
        }
    }
}

#[inline(always)]
unsafe fn attribute_count(tuple: HeapTupleHeader) -> usize {
    // SAFETY: the caller passes a tuple.
    usize::from(unsafe { (*tuple).t_infomask2 } & pg_sys::HEAP_NATTS_MASK as u16)
}

/// A bit for each attribute that the tuple has, which is set where there is a value.
#[inline(always)]
unsafe fn bitmap(tuple: HeapTupleHeader) -> *const u8 {
    // SAFETY: the caller passes a tuple.
    unsafe {
        let has_nulls = (*tuple).t_infomask & pg_sys::HEAP_HASNULL as u16 != 0;
        select_unpredictable(has_nulls, (&raw const (*tuple).t_bits).cast(), NO_NULLS.as_ptr())
    }
}
