//! Errors of import and export as PostgreSQL reports them.

use sketch::interop::{Defect, Encoding, Error, Format, Mistake, Obstacle};

use super::SqlError;

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        let data = Self::data(&error);
        match &error {
            Error::UnknownFormat(_) => Self::parameter(&error),
            Error::TooLarge { .. } => Self::limit(&error).hint("Use a lower log2m."),
            Error::Malformed { format, mistake: Some(mistake), .. } => data.hint(remedy(mistake, *format)),
            Error::Malformed { defect: Defect::ValueType(_), .. } => data
                .detail("No value that is added here would hash as the same value did there.")
                .hint("Build the sketch from 64-bit integers or from strings."),
            Error::Malformed { defect: Defect::OtherSketch("Theta"), .. } => data.hint("Read it with theta_import()."),
            Error::Malformed { .. } => data,
            Error::Unexportable { format, obstacle } => explain(data, *obstacle, *format),
        }
    }
}

fn remedy(mistake: &Mistake, format: Format) -> String {
    match mistake {
        Mistake::Nothing => "There is no sketch here. Where a key or a value is missing, pass NULL.".into(),
        Mistake::OtherFormat(other) => format!("The bytes are a {other} sketch: use hll_import(bytes, '{other}')."),
        Mistake::Native => "The bytes are already an hll sketch: cast them with ::hll.".into(),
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
        Mistake::Text(encoding, around) => {
            let (name, decode) = match encoding {
                Encoding::Hex => ("hex", "decode(text, 'hex')"),
                Encoding::Base64 => ("base64", "decode(text, 'base64')"),
                Encoding::Base64Url => ("URL-safe base64", "decode(translate(text, '-_', '+/'), 'base64')"),
            };
            let first =
                if around.is_empty() { "Use".into() } else { format!("Remove {}, then use", around.join(" and ")) };
            format!("The bytes look like {name} text that was not decoded. {first} hll_import({decode}, '{format}').")
        }
    }
}

fn explain(error: SqlError, obstacle: Obstacle, format: Format) -> SqlError {
    let rebuild = format!("Build it from the values with hll_add_agg(value, '{format}').");
    match obstacle {
        Obstacle::Family(_) => error.detail("Nothing can change the hash of a sketch.").hint(rebuild),
        Obstacle::Precision { .. } => error.detail("Precision can only be lowered.").hint(rebuild),
        Obstacle::Saturated { .. } => {
            error.detail("The other system would take them at face value, and count too few.").hint(rebuild)
        }
        Obstacle::Regwidth(_) => error.hint(rebuild),
        Obstacle::Rank(_) => error.detail("The sketch is damaged, or was not built from hashes."),
        Obstacle::Undefined => error,
    }
}
