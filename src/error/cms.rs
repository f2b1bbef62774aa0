//! Count-Min errors as PostgreSQL reports them.

use sketch::cms::{Error, Shape};

use super::with_cast_advice;
use crate::pg::ffi::error::{SqlError, SqlState};

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        let size = |shape: Shape| format!("width {} and depth {}", shape.width(), shape.depth());
        match error {
            Error::Malformed(_) | Error::StateVersion => Self::data(error),
            Error::Epsilon(_) | Error::Delta(_) | Error::Negative(..) => Self::parameter(error),
            Error::VaryingParameters => Self::parameter(error).hint("Give constants for epsilon, delta and top_k."),
            Error::TooLarge => Self::limit(error).hint("Raise epsilon or delta, or lower top_k."),
            Error::Oversize(_) => Self::limit(error),
            Error::ShapeMismatch(one, other) => Self::data(error)
                .detail(format!("One has {}, and the other {}.", size(one), size(other)))
                .hint("Build both with the same epsilon and delta."),
            Error::KindMismatch(..) => Self::data(error).hint("Cast the values to one type before they are added."),
            Error::WrongKind { sketch, value } => Self::data(error).hint(with_cast_advice(
                format!("Cast the value to the {} type that was counted.", sketch.name()),
                value,
            )),
            Error::Overflow => Self::new(SqlState::ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE, error),
        }
    }
}
