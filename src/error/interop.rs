//! Errors of import and export as PostgreSQL reports them.

use sketch::interop::{Defect, Error, Format, Obstacle};

use super::mistake::remedy;
use crate::pg::ffi::error::SqlError;

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        let data = Self::data(&error);
        match &error {
            Error::UnknownFormat(_) => Self::parameter(&error),
            Error::TooLarge { .. } => Self::limit(&error).hint("Use a lower log2m."),
            Error::Malformed { mistake: Some(mistake), .. } => data.hint(remedy(mistake)),
            Error::Malformed { defect: Defect::ValueType(_), .. } => data
                .detail("No value that is added here would hash as the same value did there.")
                .hint("Build the sketch from 64-bit integers or from strings."),
            Error::Malformed { defect: Defect::OtherSketch("Theta"), .. } => data.hint("Read it with theta_import()."),
            Error::Malformed { .. } => data,
            Error::Unexportable { format, obstacle } => explain(data, *obstacle, *format),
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
