//! What must hold for any bytes that are given to a decoder: it refuses them, or its result is fit for every use.
//!
//! Each target has a file in `inputs/` with its seeds and its past findings, which `tests/fuzz_inputs.rs` replays.

mod cms;
mod hll;
mod import;
mod theta;

use sketch::interop::Format;

/// Panics at a fault. Otherwise it tells whether the decoder took the bytes.
pub type Target = fn(&[u8]) -> bool;

pub fn named(name: &str) -> Target {
    match name {
        "hll" => hll::stored,
        "hll-state" => hll::partial_state,
        "cms" => cms::stored,
        "cms-state" => cms::partial_state,
        "theta" => theta::stored,
        "theta-state" => theta::partial_state,
        "datasketches-theta" => theta::foreign,
        "redis" => |bytes| import::foreign(bytes, Format::Redis),
        "datasketches" => |bytes| import::foreign(bytes, Format::DataSketches),
        "bigquery" => |bytes| import::foreign(bytes, Format::BigQuery(None)),
        "trino" => |bytes| import::foreign(bytes, Format::Trino),
        "barebones" => |bytes| import::foreign(bytes, Format::BareBones),
        _ => panic!("there is no fuzz target named {name}"),
    }
}

/// An input holds up to four values with `||` between them, so that they can be combined.
fn values(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(bytes);
    let next = move || {
        let bytes = rest?;
        let end = bytes.windows(2).position(|pair| pair == b"||");
        rest = end.map(|end| &bytes[end + 2..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    };
    std::iter::from_fn(next).take(4)
}
