//! The strings in values of the text types and of enums.

use sketch::memory::{self, Vec};
use sketch::{host, key};

use crate::error::Result;
use crate::pg::Value;
use crate::pg::catalog::{enum_label, enum_version};
use crate::pg::ffi::encoding::Encoding;

/// How a type stores its string.
#[derive(Clone, Copy)]
pub enum Text {
    Varying,
    /// `char(n)`, whose trailing spaces do not count.
    Padded,
    Terminated,
}

impl Text {
    /// Lends the string, in the database's encoding.
    #[inline]
    pub fn with_string<T>(self, value: Value<'_>, read: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::Varying => value.with_bytes(read),
            Self::Padded => value.with_bytes(|padded| {
                let len = padded.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
                read(&padded[..len])
            }),
            Self::Terminated => read(value.c_bytes()),
        }
    }
}

/// Lends a `"char"` as PostgreSQL 15 and later write it.
pub fn with_char<T>(byte: u8, read: impl FnOnce(&[u8]) -> T) -> T {
    match byte {
        0 => read(&[]),
        1..0x80 => read(&[byte]),
        _ => read(&[b'\\', b'0' + (byte >> 6), b'0' + (byte >> 3 & 7), b'0' + (byte & 7)]),
    }
}

/// The labels of the enum values met so far, in UTF-8.
pub struct Labels {
    version: u64,
    /// Sorted by OID.
    known: Vec<(u32, Vec<u8>)>,
}

impl Labels {
    pub fn new() -> Self {
        Self { version: enum_version(), known: Vec::new() }
    }

    #[inline]
    pub fn get(&mut self, value: u32) -> &[u8] {
        if self.version != enum_version() {
            *self = Self::new();
        }
        let place = self.known.binary_search_by_key(&value, |(known, _)| *known);
        let index = place.unwrap_or_else(|index| self.learn(index, value));
        &self.known[index].1
    }

    #[cold]
    fn learn(&mut self, index: usize, value: u32) -> usize {
        let label = enum_label(value, |label| owned_utf8(Encoding::of_database(), label));
        memory::reserve(&mut self.known, 1);
        self.known.insert(index, (value, label));
        index
    }
}

fn owned_utf8(encoding: Encoding, text: &[u8]) -> Vec<u8> {
    let mut owned = Vec::new();
    key::append(&mut owned, encoding.utf8(text, &mut Vec::new()));
    owned
}

/// The order in which a type stores its named members.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Bytes,
    LengthThenBytes,
}

/// Visits named members, with their names in UTF-8 and in the order that a UTF-8 database stores them in.
pub fn in_utf8_order<'a, T: Copy>(
    encoding: Encoding,
    order: Order,
    mut members: impl Iterator<Item = (&'a [u8], T)> + Clone,
    mut visit: impl FnMut(&[u8], T) -> Result<()>,
) -> Result<()> {
    if encoding == Encoding::Verbatim || members.clone().all(|(name, _)| name.is_ascii()) {
        return members.try_for_each(|(name, member)| visit(name, member));
    }
    let (mut converted, mut sorted) = (Vec::new(), Vec::new());
    for (step, (name, member)) in members.enumerate() {
        host::poll(step);
        memory::push(&mut converted, (owned_utf8(encoding, name), member));
    }
    converted.iter().for_each(|(name, member)| memory::push(&mut sorted, (&name[..], *member)));
    host::sort_by_key(&mut sorted, |&(name, _)| (if order == Order::LengthThenBytes { name.len() } else { 0 }, name));
    sorted.into_iter().try_for_each(|(name, member)| visit(name, member))
}
