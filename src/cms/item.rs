//! A value's text as PostgreSQL prints it, but not much further than an item keeps.
//!
//! Text can be far larger than its value: a `numeric` of 8 bytes has up to 131,072 digits, and each row around a
//! quote doubles it. An output function prints all of it, and cannot be cancelled. So values that hold others are
//! written here, and only what they hold goes to an output function.

use sketch::cms::MAX_ITEM_BYTES;
use sketch::memory::{self, Vec};

use crate::error::Result;
use crate::pg::datum::output::{self, CanonicalSettings, JsonToken, Notation};
use crate::pg::datum::{Array, Bound, Layout, Row};
use crate::pg::ffi::encoding::Encoding;
use crate::pg::ffi::guard::{self, check_stack_depth};
use crate::pg::{Value, ValueType};

/// The text is right up to here, which is as far as a character that an item cuts in two can reach.
const EXACT_BYTES: usize = MAX_ITEM_BYTES + 4;
/// A larger value that is not a string is not printed.
const MAX_VALUE_BYTES: usize = 1 << 20;
/// A row within that size may hold far larger fields, compressed. One that would be printed whole may have this size.
const MAX_FIELD_BYTES: usize = 16 << 20;

/// Prints the values of one type.
pub struct Printer {
    notation: Notation,
    settings: CanonicalSettings,
}

impl Printer {
    pub fn new(value_type: ValueType) -> Self {
        Self { notation: Notation::of(value_type), settings: CanonicalSettings::read_by(value_type) }
    }

    /// Lends the text in UTF-8.
    pub fn print(&self, value: Value<'_>, take: impl FnOnce(&[u8])) -> Result<()> {
        if let Notation::Text = self.notation {
            value.with_bytes(|text| take(Encoding::of_database().utf8(text, &mut Vec::new())));
        } else if output::unpacked_len(value) > MAX_VALUE_BYTES {
            take(b"...");
        } else {
            take(&self.settings.apply(|| Prefix::of(value, &self.notation))?.0);
        }
        Ok(())
    }
}

/// How a value within another is set off from what surrounds it.
#[derive(Clone, Copy)]
enum Quoting {
    Element { delimiter: u8 },
    Field,
    Bound,
}

impl Quoting {
    fn is_needed(self, text: &[u8]) -> bool {
        let marks: &[u8] = match self {
            Self::Element { .. } if text.eq_ignore_ascii_case(b"NULL") => return true,
            Self::Element { delimiter } => &[b'{', b'}', delimiter],
            Self::Field => b"(),",
            Self::Bound => b"()[],",
        };
        text.is_empty()
            || text.iter().any(|byte| matches!(byte, b'"' | b'\\' | b' ' | b'\t'..=b'\r') || marks.contains(byte))
    }
}

/// The start of a value's text.
///
/// A list is broken off only after a delimiter, and a part is cut only within quotes. So the text needs quotes
/// exactly where the whole would.
struct Prefix(Vec<u8>);

impl Prefix {
    fn of(value: Value<'_>, notation: &Notation) -> Result<Self> {
        check_stack_depth();
        guard::check_interrupts();
        let mut text = Self(Vec::new());
        match notation {
            Notation::Text => value.with_bytes(|string| text.convert(string)),
            Notation::Function(_) if output::unpacked_len(value) > MAX_FIELD_BYTES => text.push(b"..."),
            Notation::Function(function) => function.with_text(value, |printed| text.convert(printed)),
            Notation::Array => Array::with(value, |array| text.array(array))?,
            Notation::Row => Row::with(value, |row| text.row(row))?,
            Notation::Range(range) => range.with_bounds(value, |bounds| text.range(bounds))?,
            #[cfg(not(feature = "pg13"))]
            Notation::Multirange(range) => {
                range.with_ranges(value, |ranges| text.list(b"{}", ranges, |text, bounds| text.range(Some(bounds))))?;
            }
            Notation::Jsonb => output::with_json_tokens(value, |tokens| text.json(tokens)),
        }
        Ok(text)
    }

    fn push(&mut self, bytes: &[u8]) {
        memory::reserve(&mut self.0, bytes.len());
        self.0.extend_from_slice(bytes);
    }

    /// Appends text that is in the database's encoding.
    fn convert(&mut self, text: &[u8]) {
        self.push(Encoding::of_database().utf8(text, &mut Vec::new()));
    }

    /// Appends a delimiter, and tells whether what follows it is still wanted.
    fn goes_on_after(&mut self, delimiter: &[u8]) -> bool {
        self.push(delimiter);
        self.0.len() < EXACT_BYTES
    }

    fn list<T>(
        &mut self,
        &[open, close]: &[u8; 2],
        parts: impl IntoIterator<Item = T>,
        mut write: impl FnMut(&mut Self, T) -> Result<()>,
    ) -> Result<()> {
        self.push(&[open]);
        for (position, part) in parts.into_iter().enumerate() {
            if position > 0 && !self.goes_on_after(b",") {
                break;
            }
            write(self, part)?;
        }
        self.push(&[close]);
        Ok(())
    }

    fn part(&mut self, value: Value<'_>, notation: &Notation, quoting: Quoting) -> Result<()> {
        let Self(part) = Self::of(value, notation)?;
        if !quoting.is_needed(&part) {
            self.push(&part);
            return Ok(());
        }
        self.push(b"\"");
        for &byte in part.iter().take(EXACT_BYTES) {
            match (byte, quoting) {
                (b'"' | b'\\', Quoting::Element { .. }) => self.push(&[b'\\', byte]),
                (b'"' | b'\\', _) => self.push(&[byte, byte]),
                _ => self.push(&[byte]),
            }
        }
        self.push(b"\"");
        Ok(())
    }

    /// A field or a bound, which is left out if it is NULL.
    fn optional(&mut self, value: Option<Value<'_>>, quoting: Quoting) -> Result<()> {
        value.map_or(Ok(()), |value| self.part(value, &Notation::of_value(value), quoting))
    }

    fn array(&mut self, array: Array<'_>) -> Result<()> {
        if array.count() == 0 {
            self.push(b"{}");
            return Ok(());
        }
        if array.dimensions().1.iter().any(|&lower| lower != 1) {
            for (&lower, &len) in array.dimensions().1.iter().zip(array.dimensions().0) {
                self.push(format!("[{lower}:{}]", i64::from(lower) + i64::from(len) - 1).as_bytes());
            }
            self.push(b"=");
        }
        // The dimensions that start anew at an element, or that end before it.
        let edges = |position: usize| {
            let sizes = array.dimensions().0.iter().rev().scan(1, |size, &len| {
                *size *= len as usize;
                Some(*size)
            });
            sizes.filter(|&size| position.is_multiple_of(size)).count()
        };
        let (delimiter, mut notation) = (output::delimiter(array.element_type()), None);
        for (position, element) in array.elements(Layout::of(array.element_type())).enumerate() {
            if position > 0 && !self.goes_on_after(&[delimiter]) {
                break;
            }
            self.push(&b"{".repeat(edges(position)));
            match element {
                Some(value) => {
                    let notation = notation.get_or_insert_with(|| Notation::of_value(value));
                    self.part(value, notation, Quoting::Element { delimiter })?;
                }
                None => self.push(b"NULL"),
            }
            self.push(&b"}".repeat(edges(position + 1)));
        }
        Ok(())
    }

    fn row(&mut self, row: Row<'_>) -> Result<()> {
        let mut row_type = row.row_type();
        let count = row_type.field_types().len();
        let fields = row_type.fields(row).expect("the type was looked up for this row");
        self.list(b"()", 0..count, |text, index| fields.with(index, |value| text.optional(value, Quoting::Field)))
    }

    fn range(&mut self, bounds: Option<[Bound<'_>; 2]>) -> Result<()> {
        let Some(bounds @ [lower, upper]) = bounds else {
            self.push(b"empty");
            return Ok(());
        };
        let brackets = [if lower.inclusive { b'[' } else { b'(' }, if upper.inclusive { b']' } else { b')' }];
        self.list(&brackets, bounds, |text, bound| text.optional(bound.value, Quoting::Bound))
    }

    fn json<'a>(&mut self, tokens: impl Iterator<Item = JsonToken<'a>>) {
        let mut follows_value = false;
        for token in tokens {
            if follows_value && !matches!(token, JsonToken::Close(_)) && !self.goes_on_after(b", ") {
                break;
            }
            follows_value = !matches!(token, JsonToken::Open(_) | JsonToken::Key(_));
            match token {
                JsonToken::Open(bracket) | JsonToken::Close(bracket) => self.push(&[bracket]),
                JsonToken::Key(key) => {
                    self.json_string(key);
                    self.push(b": ");
                }
                JsonToken::String(string) => self.json_string(string),
                JsonToken::Literal(literal) => self.push(literal),
            }
        }
    }

    fn json_string(&mut self, string: &[u8]) {
        self.push(b"\"");
        for &byte in Encoding::of_database().utf8(string, &mut Vec::new()).iter().take(EXACT_BYTES) {
            match b"\"\\\x08\x0c\n\r\t".iter().position(|&special| special == byte) {
                Some(special) => self.push(&[b'\\', b"\"\\bfnrt"[special]]),
                None if byte < b' ' => self.push(format!("\\u{byte:04x}").as_bytes()),
                None => self.push(&[byte]),
            }
        }
        self.push(b"\"");
    }
}
