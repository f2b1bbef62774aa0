//! The hint for bytes that are not the sketch they were given as. Every way in to every type has the same ones.

use sketch::interop::{Encoding, Format, Mistake, Reader};

use crate::pg::ffi::error::{SqlError, SqlState};

impl SqlError {
    /// If this error says that `reader` cannot read the bytes, its hint becomes what they seem to be.
    #[cold]
    pub fn hint_mistake(self, bytes: &[u8], reader: Reader) -> Self {
        let is_malformed = self.0.state == SqlState::ERRCODE_DATA_EXCEPTION && !reader.accepts(bytes);
        if is_malformed && let Some(mistake) = Mistake::find(bytes, reader) {
            return self.hint(remedy(&mistake));
        }
        self
    }
}

pub(super) fn remedy(mistake: &Mistake) -> String {
    match mistake {
        Mistake::Nothing => "There is no sketch here. Where a key or a value is missing, pass NULL.".into(),
        Mistake::OtherReader(other) => other_way_in(*other),
        Mistake::LineBreak => {
            "The bytes are a sketch followed by a line break, such as redis-cli adds. Remove the line break.".into()
        }
        Mistake::RedisDump => "The bytes look like the reply to Redis's DUMP. Fetch the key with GET.".into(),
        Mistake::Escaped => {
            "The bytes are text with backslash escapes. Pass the bytes themselves, as redis-cli --raw prints them."
                .into()
        }
        Mistake::Replaced => {
            "The bytes were read as UTF-8 text, which damaged them. Fetch them again as binary data.".into()
        }
        Mistake::Value => "The text is not a sketch. To add a value to a sketch, use hll_insert(sketch, value).".into(),
        Mistake::OtherKind(name) => {
            format!("The bytes look like a {} {name} sketch, which this extension cannot read.", Format::DataSketches)
        }
        Mistake::Text(encoding, around, reader) => {
            let (name, decoded) = match encoding {
                Encoding::Hex => ("hex", "decode(text, 'hex')"),
                Encoding::Base64 => ("base64", "decode(text, 'base64')"),
                Encoding::Base64Url => ("URL-safe base64", "decode(translate(text, '-_', '+/'), 'base64')"),
            };
            let first =
                if around.is_empty() { "Use".into() } else { format!("Remove {}, then use", around.join(" and ")) };
            format!("The bytes look like {name} text that was not decoded. {first} {}.", call(*reader, decoded))
        }
    }
}

fn other_way_in(reader: Reader) -> String {
    let (cast, import) = (call(reader, ""), call(reader, "bytes"));
    match reader {
        Reader::Hll => format!("The bytes are already an hll sketch: cast them with {cast}."),
        Reader::Cms => format!("The bytes are already a cms sketch: cast them with {cast}."),
        Reader::Theta => format!("The bytes are already a theta sketch: cast them with {cast}."),
        Reader::HllImport(format) => format!("The bytes are a {format} sketch: use {import}."),
        Reader::ThetaImport => format!("The bytes are a {} Theta sketch: use {import}.", Format::DataSketches),
    }
}

/// The SQL that gives a reader the result of an expression.
fn call(reader: Reader, bytes: &str) -> String {
    match reader {
        Reader::Hll => format!("{bytes}::hll"),
        Reader::Cms => format!("{bytes}::cms"),
        Reader::Theta => format!("{bytes}::theta"),
        Reader::HllImport(format) => format!("hll_import({bytes}, '{format}')"),
        Reader::ThetaImport => format!("theta_import({bytes}, '{}')", Format::DataSketches),
    }
}
