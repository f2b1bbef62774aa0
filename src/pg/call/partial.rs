//! The partial states of PostgreSQL's own `sum` and `avg`, made from a sum and a count.
//!
//! An `internal` one is passed on serialized. Those formats are private to `numeric.c` and `timestamp.c`, so
//! tests/rollups/test_answers.py tries each on every version that we support.

use pgrx::pg_sys::{self, Oid};

use crate::pg::datum::time::Interval;
use crate::pg::datum::{Layout, Value, Varlena};
use crate::pg::ffi::guard::pg;
use crate::pg::ffi::memory::MemoryContext;

/// That of an aggregate with this type of state and of argument, after so many values with this sum.
pub fn of_sum<'m>(memory: MemoryContext<'m>, state: Oid, argument: Oid, sum: Value<'_>, count: i64) -> Value<'m> {
    let float = |number: f64| pg_sys::Datum::from(number.to_bits());
    let bytes = match (state, sum.layout().type_oid()) {
        (pg_sys::INT8ARRAYOID, pg_sys::INT8OID) => return array(memory, state, sum, &mut [count.into(), sum.datum()]),
        // The last is the sum of squares, which no average reads.
        (pg_sys::FLOAT8ARRAYOID, pg_sys::FLOAT8OID) => {
            return array(memory, state, sum, &mut [float(count as f64), sum.datum(), float(0.0)]);
        }
        (pg_sys::INTERVALARRAYOID, pg_sys::INTERVALOID) => {
            let count = memory.place(pg_sys::Interval { time: count, day: 0, month: 0 });
            return array(memory, state, sum, &mut [sum.datum(), count.into()]);
        }
        (pg_sys::INTERNALOID, pg_sys::INTERVALOID) => of_interval(Interval::of(sum), count),
        (pg_sys::INTERNALOID, pg_sys::NUMERICOID) => of_numeric(memory, sum, count, argument == pg_sys::INT8OID),
        _ => return sum.copy_to(memory),
    };
    Value::from(&Varlena::copy_of(&bytes)).copy_to(memory)
}

/// The elements have the type of `like`.
fn array<'m>(memory: MemoryContext<'m>, array_type: Oid, like: Value<'_>, elements: &mut [pg_sys::Datum]) -> Value<'m> {
    let (layout, count) = (like.layout(), elements.len() as i32);
    let len = layout.fixed_len().expect("they have one length") as i32;
    // SAFETY: each of the three types is aligned as a double.
    memory.within(|| unsafe {
        let made =
            pg!(construct_array(elements.as_mut_ptr(), count, layout.type_oid(), len, layout.is_word(), b'd' as _));
        Value::new(made.into(), Layout::of(array_type))
    })
}

/// As `interval_avg_serialize` writes it, from version 17.
fn of_interval(Interval { months, days, microseconds }: Interval, count: i64) -> Vec<u8> {
    let infinities =
        [(i32::MAX, i32::MAX, i64::MAX), (i32::MIN, i32::MIN, i64::MIN)].map(|end| (months, days, microseconds) == end);
    let mut bytes = count.to_be_bytes().to_vec();
    match infinities {
        [false, false] => {
            bytes.extend([&microseconds.to_be_bytes()[..], &days.to_be_bytes(), &months.to_be_bytes()].concat())
        }
        _ => bytes.extend([0; 16]),
    }
    bytes.extend(infinities.into_iter().flat_map(|is_it| i64::from(is_it).to_be_bytes()));
    bytes
}

/// As `int8_avg_serialize` writes it, or with the counts of special values as `numeric_avg_serialize` does.
fn of_numeric(memory: MemoryContext<'_>, sum: Value<'_>, count: i64, is_of_int8: bool) -> Vec<u8> {
    /// The signs of NaN, infinity and its negative. Version 13 has only the first.
    const SPECIAL: &[u16] = if cfg!(feature = "pg13") { &[0xC000] } else { &[0xC000, 0xD000, 0xF000] };
    // SAFETY: it is a `numeric`, and the function gives a `bytea`.
    let sent = memory.within(|| unsafe {
        Value::new(
            pg!(OidSendFunctionCall(pg_sys::F_NUMERIC_SEND.into(), sum.datum())).into(),
            Layout::of(pg_sys::BYTEAOID),
        )
    });
    // The number of digits, the weight, the sign and the scale, and then the digits.
    let sent = sent.bytes(memory);
    let sign = u16::from_be_bytes([sent[4], sent[5]]);
    let (head, digits) = if SPECIAL.contains(&sign) { (&[0; 8][..], &[][..]) } else { sent.split_at(8) };

    let mut bytes = count.to_be_bytes().to_vec();
    for (position, &field) in head.as_chunks::<2>().0.iter().enumerate() {
        let is_weight = position == 1;
        let wide = if is_weight { i16::from_be_bytes(field).into() } else { i32::from(u16::from_be_bytes(field)) };
        if cfg!(any(feature = "pg13", feature = "pg14")) {
            bytes.extend(field)
        } else {
            bytes.extend(wide.to_be_bytes())
        }
    }
    bytes.extend(digits);
    if !is_of_int8 {
        // The greatest scale and how often it came serve only a moving window.
        bytes.extend([0; 12]);
        bytes.extend(SPECIAL.iter().flat_map(|&special| i64::from(special == sign).to_be_bytes()));
    }
    bytes
}
