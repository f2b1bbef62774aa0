//! Errors of theta sketches as PostgreSQL reports them.

use sketch::theta::{Defect, Error};

use crate::pg::ffi::error::{SqlError, SqlState};

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        const TWICE: &str = "A value that is in both would be taken for two.";
        let data = Self::data(&error);
        match error {
            Error::Malformed(Defect::Format(_)) => data.hint("A sketch from DataSketches is read with theta_import()."),
            Error::Malformed(_) | Error::StateVersion | Error::Foreign(_) | Error::ForeignOther(_) => data,
            Error::Parameter { .. } => Self::parameter(&error),
            Error::VaryingParameters => Self::parameter(&error).hint("Give constants for log2k and hash."),
            Error::Oversize(_) | Error::TooManyHashes(_) => Self::limit(&error),
            Error::FamilyMismatch(..) => data.detail(TWICE).hint("Build both with one hash."),
            Error::KindMismatch(..) => data.detail(TWICE).hint("Cast the values to one type before they are added."),
            Error::Overflow => Self::new(SqlState::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, &error),
            Error::ForeignHll => data.hint("Read it with hll_import()."),
            Error::Seed => data.detail(TWICE).hint("Build the sketch with DataSketches' default seed."),
            Error::Unexportable(_) => data
                .detail("Nothing can change the hash of a sketch.")
                .hint("Build it from the values with theta_add_agg(value, 1, 12, 'datasketches')."),
        }
    }
}
