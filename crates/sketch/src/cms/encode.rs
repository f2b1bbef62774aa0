//! Writes the stored form. Equal counters and candidates give equal bytes.

use super::Sketch;
use super::format::{HEADER, ITEM_HEADER, Layout};
use crate::bit_string::{BitWriter, bit_length};
use crate::host;
use crate::memory::{Buffer, Memory};

/// `prefix`, and then the sketch with its best candidates.
pub fn after<A: Memory, B: Buffer>(prefix: &[u8], sketch: &Sketch<A>) -> B {
    let shape = sketch.header.shape;
    let mut candidates = sketch.candidates.best(shape.capacity(), |hash| sketch.counters.least(shape, hash));
    host::sort_by_key(&mut candidates, |candidate| candidate.hash);
    let layout = smallest_layout(sketch, candidates.len());
    let candidate_bytes: usize = candidates.iter().map(|candidate| ITEM_HEADER + candidate.text.len()).sum();

    let mut buffer = B::zeroed(prefix.len() + layout.candidates_start() + candidate_bytes);
    let mut rest = &mut *buffer;
    let mut take = |len: usize| rest.split_off_mut(..len).expect("the buffer has room for every part");
    take(prefix.len()).copy_from_slice(prefix);
    layout.write(take(HEADER));
    let fields = take(layout.list_start() - HEADER);
    write_counters(sketch, &layout, fields, take(layout.candidates_start() - layout.list_start()));
    for candidate in &candidates {
        take(8).copy_from_slice(&candidate.hash.to_le_bytes());
        take(2).copy_from_slice(&(candidate.text.len() as u16).to_le_bytes());
        take(candidate.text.len()).copy_from_slice(candidate.text);
    }
    buffer
}

/// The layout of the fewest bytes, and among those the one with the fewest `small_bits`.
fn smallest_layout<A: Memory>(sketch: &Sketch<A>, candidates: usize) -> Layout {
    let mut of_length = [0; 64];
    sketch.counters.for_each(|_, count| of_length[bit_length(count)] += 1);
    let count_bits = of_length.iter().rposition(|&counters| counters > 0).unwrap_or(0);
    let layouts = (0..=count_bits).map(|small_bits| {
        let listed = of_length[small_bits + 1..=count_bits].iter().sum();
        Layout { header: sketch.header, small_bits, count_bits, listed, candidates }
    });
    let can_point = |layout: &Layout| layout.is_sparse() || layout.listed as u64 <= layout.large();
    layouts.filter(can_point).min_by_key(Layout::candidates_start).expect("the sparse form always serves")
}

fn write_counters<A: Memory>(sketch: &Sketch<A>, layout: &Layout, fields: &mut [u8], list: &mut [u8]) {
    let (mut fields, mut list) = (BitWriter::new(fields), BitWriter::new(list));
    if layout.is_sparse() {
        sketch.counters.for_each_in_order(|cell, count| {
            if count != 0 {
                list.push(cell as u64, layout.cell_bits());
                list.push(count, layout.count_bits);
            }
        });
    } else {
        let (bits, mut next_cell, mut pointer) = (layout.field_bits(), 0, layout.large());
        sketch.counters.for_each_in_order(|cell, count| {
            (next_cell..cell).for_each(|_| fields.push(0, bits));
            next_cell = cell + 1;
            if count < layout.large() {
                fields.push(count, bits);
            } else {
                fields.push(pointer, bits);
                list.push(count, layout.count_bits);
                pointer += 1;
            }
        });
        (next_cell..layout.header.shape.cells()).for_each(|_| fields.push(0, bits));
    }
    fields.finish();
    list.finish();
}
