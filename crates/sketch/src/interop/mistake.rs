//! What bytes that were refused as a sketch most likely are, so that the error can say what to do.

use super::{Reader, datasketches, redis};

/// How much of the input is searched for signs of text.
const SAMPLE: usize = 1 << 14;
/// The longest text that is decoded to see what it holds.
const MOST_DECODED: usize = 1 << 22;
const UTF8_MARK: &[u8] = "\u{feff}".as_bytes();
/// What a decoder puts in place of bytes that are not UTF-8.
const REPLACEMENT: &[u8] = "\u{fffd}".as_bytes();

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mistake {
    /// No bytes, or what a client prints for a missing value.
    Nothing,
    /// A sketch of another type or format.
    OtherReader(Reader),
    /// A valid sketch with a line break after it.
    LineBreak,
    /// The reply to Redis's `DUMP`.
    RedisDump,
    /// Text with backslash escapes, as `redis-cli` and Python print bytes.
    Escaped,
    /// Bytes that were decoded as UTF-8, with loss.
    Replaced,
    /// Text that was not decoded, what else is around it, and what reads the bytes that it stands for.
    Text(Encoding, Vec<&'static str>, Reader),
    /// Text that stands for no sketch, where an `hll` was expected: likely a value to be added.
    Value,
    /// A sketch of DataSketches of this kind, which nothing here reads.
    OtherKind(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Hex,
    Base64,
    /// Base64 with `-` and `_` for `+` and `/`.
    Base64Url,
}

impl Encoding {
    /// It skips whatever is not a digit, such as padding.
    fn decode(self, text: &[u8]) -> Vec<u8> {
        let digit = |&byte: &u8| match (self, byte) {
            (Self::Hex, _) => char::from(byte).to_digit(16),
            (_, b'A'..=b'Z') => Some(u32::from(byte - b'A')),
            (_, b'a'..=b'z') => Some(u32::from(byte - b'a') + 26),
            (_, b'0'..=b'9') => Some(u32::from(byte - b'0') + 52),
            (_, b'+' | b'-') => Some(62),
            (_, b'/' | b'_') => Some(63),
            _ => None,
        };
        let width = if self == Self::Hex { 4 } else { 6 };
        let (mut bytes, mut pending, mut bits) = (Vec::new(), 0u32, 0);
        for digit in text.iter().filter_map(digit) {
            (pending, bits) = (pending << width | digit, bits + width);
            if bits >= 8 {
                bits -= 8;
                bytes.push((pending >> bits) as u8);
            }
        }
        bytes
    }
}

/// The name of a kind of DataSketches' sketch that nothing here reads, if the bytes start as one does.
fn other_kind(bytes: &[u8]) -> Option<&'static str> {
    let &[1..=10, 1..=4, kind, ..] = bytes else { return None };
    datasketches::kind_name(kind).filter(|&name| name != "Theta")
}

impl Mistake {
    /// `reader` has refused `bytes`.
    #[cold]
    pub fn find(bytes: &[u8], reader: Reader) -> Option<Self> {
        let sample = &bytes[..bytes.len().min(SAMPLE)];
        let has = |bytes: &[u8], part: &[u8]| bytes.windows(part.len()).any(|window| window == part);
        let is_valid_without = |end: &[u8]| bytes.strip_suffix(end).is_some_and(|rest| reader.accepts(rest));
        // Nothing is no sign of Beam, though that is how it writes an empty sketch.
        if bytes.trim_ascii().is_empty() {
            Some(Self::Nothing)
        } else if let Some(other) = Reader::all().find(|&other| other != reader && other.accepts(bytes)) {
            Some(Self::OtherReader(other))
        } else if is_valid_without(b"\n") || is_valid_without(b"\r\n") {
            Some(Self::LineBreak)
        } else if let Some(name) = other_kind(bytes) {
            Some(Self::OtherKind(name))
        } else if let Some(text) = Self::of_text(bytes, reader) {
            Some(text)
        } else if sample.starts_with(&[0]) && has(&sample[..sample.len().min(16)], &redis::MAGIC) {
            Some(Self::RedisDump)
        } else if has(sample, REPLACEMENT) && sample.utf8_chunks().nth(1).is_none() {
            Some(Self::Replaced)
        } else {
            None
        }
    }

    /// Judges very long text by its start.
    fn of_text(bytes: &[u8], reader: Reader) -> Option<Self> {
        let is_whole = bytes.len() <= MOST_DECODED;
        let start = if is_whole { bytes } else { &bytes[..SAMPLE] };
        let mut around = Vec::new();
        let mut text = match start {
            // Windows PowerShell redirects output as UTF-16. Every other byte of ASCII is then 0.
            [0xff, 0xfe, rest @ ..] | [0xfe, 0xff, _, rest @ ..] => {
                around.push("the UTF-16 encoding");
                rest.iter().step_by(2).copied().collect()
            }
            _ => start.to_vec(),
        };
        if text.starts_with(UTF8_MARK) {
            around.push("the byte order mark");
            text.drain(..UTF8_MARK.len());
        }
        text.retain(|byte| !byte.is_ascii_whitespace());
        if !text.iter().all(u8::is_ascii_graphic) {
            return None;
        }
        if [&b""[..], b"(nil)", b"null", b"none", b"\\N"].iter().any(|word| text.eq_ignore_ascii_case(word)) {
            return Some(Self::Nothing);
        }

        let mut text = text.as_slice();
        if let [b'"' | b'\'' | b'[', rest @ ..] | [b'x' | b'X' | b'b', b'\'', rest @ ..] = text {
            around.push(if text[0] == b'[' { "the brackets" } else { "the quotes" });
            text = rest.split(|byte| b"\"']".contains(byte)).next().unwrap_or(rest);
        }
        let (prefix, digits) = match text {
            [b'\\', b'x' | b'X', digits @ ..] | [b'\\', b'\\', b'x', digits @ ..] => (Some("the prefix \\x"), digits),
            [b'0', b'x' | b'X', digits @ ..] => (Some("the prefix 0x"), digits),
            _ => (None, text),
        };
        let is_base64 = |others: &[u8]| text.iter().all(|byte| byte.is_ascii_alphanumeric() || others.contains(byte));
        let no_sketch = (reader == Reader::Hll).then_some(Self::Value);
        let (encoding, digits) = match () {
            () if text.windows(2).filter(|pair| pair == b"\\x").count() > 1 => return Some(Self::Escaped),
            // Only a version 1 `hll` of three bytes has shorter text, and its base64 starts with an E.
            () if text.len() < 6 && !matches!(text, [b'E', _, _, _]) => return no_sketch,
            () if digits.iter().all(u8::is_ascii_hexdigit) => {
                around.extend(prefix);
                (Encoding::Hex, digits)
            }
            () if is_base64(b"+/=") => (Encoding::Base64, text),
            () if is_base64(b"-_=") => (Encoding::Base64Url, text),
            () => return no_sketch,
        };
        if !is_whole {
            return Some(Self::Text(encoding, around, reader));
        }
        let decoded = encoding.decode(digits);
        let is_decodable = !decoded.is_empty() && (encoding != Encoding::Hex || digits.len() == 2 * decoded.len());
        let mut readers = [reader].into_iter().chain(Reader::all());
        if is_decodable && let Some(right) = readers.find(|reader| reader.accepts(&decoded)) {
            return Some(Self::Text(encoding, around, right));
        }
        match (other_kind(&decoded), reader) {
            (Some(name), _) => Some(Self::OtherKind(name)),
            // What is given to an import was meant as a sketch. Once it is decoded, the error says what is wrong with it.
            (None, Reader::HllImport(_) | Reader::ThetaImport) => Some(Self::Text(encoding, around, reader)),
            (None, _) => no_sketch,
        }
    }
}
