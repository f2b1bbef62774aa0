//! HyperLogLog errors as PostgreSQL reports them.

use sketch::hll::{Defect, Error, Family, Shape};
use sketch::interop::Format;

use super::{CAST_ADVICE, with_cast_advice};
use crate::pg::ffi::error::SqlError;

impl From<Error> for SqlError {
    #[cold]
    fn from(error: Error) -> Self {
        let data = Self::data(&error);
        match error {
            Error::Malformed(Defect::Version(_)) => data.hint("Another system's sketch is read with hll_import()."),
            Error::Malformed(_) | Error::MalformedState(_) | Error::TooFewRegisters(_) => data,
            Error::Parameter { .. } => Self::parameter(&error),
            Error::VaryingParameters => Self::parameter(&error).hint_row_form(),
            Error::FoldUp { from, .. } => {
                Self::parameter(&error).hint(format!("Precision can only be lowered: give a log2m from 4 to {from}."))
            }
            Error::TooLarge { .. } => Self::limit(&error).hint("Use a lower log2m, or leave sparseon at 1."),
            Error::ShapeMismatch(one, other) => {
                let (one, other) = differences(one, other);
                data.detail(format!("One has {one} and the other {other}."))
                    .hint("hll_merge() and hll_merge_agg() fold them to the lower precision.")
            }
            Error::FamilyMismatch(..) => data
                .detail("A value that is in both would be counted twice.")
                .hint("Build both with one hash. For a version 1 table, keep its hll_hash_ calls."),
            Error::KindMismatch(..) => data
                .detail("A value that is in both would be counted twice.")
                .hint("Cast the values to one type before they are added."),
            Error::WrongKind { sketch, value } => data.hint(with_cast_advice(
                format!("Cast the value to the {} type that the sketch was built from.", sketch.name()),
                value,
            )),
            Error::ValueIntoVersion1 => data
                .detail("Version 1 does not record which hash function and seed built it.")
                .hint("Hash the value as the others were, such as hll_add(sketch, hll_hash_bigint(value))."),
            Error::CompactVersion1 => data.detail("Other programs read version 1, and it has no compact form.").hint(
                "Build the sketch from plain values, as in hll_compact(hll_add_agg(value)), with no hll_hash_ call.",
            ),
            Error::HashIntoVersion2(Family::Xxh3) => data.hint("Give the plain value to hll_insert(sketch, value)."),
            Error::HashIntoVersion2(_) => data.hint("hll_insert(sketch, value) hashes a value as that system does."),
        }
    }
}

impl SqlError {
    /// The likeliest cause of a bad parameter in the value tier is a second column, meant as part of the key.
    pub fn hint_row_form(self) -> Self {
        self.hint(
            "The arguments after the first are parameters. To count several columns as one key, \
             make them a row: hll_add_agg((a, b)) or approx_count_distinct((a, b)).",
        )
    }

    /// A name that is no hash's. One that is a format's was not meant as a column.
    pub fn unknown_hash(error: Error, name: &[u8]) -> Self {
        let error = Self::from(error);
        match Format::from_name(name) {
            Ok(Format::DataSketches) => error
                .detail("Druid hashes text as UTF-16 unless its stringEncoding is utf8, and no hash here does.")
                .hint("Use 'datasketches' for integers, or for text that Druid hashes as UTF-8. As a format, 'druid' is known."),
            Ok(format) => error.hint(format!("That is the name of a format. Its hash is '{format}'.")),
            Err(_) => error.hint_row_form(),
        }
    }

    /// Text that spells an integer which the sketch holds.
    pub fn integer_as_text(integer: i64, family: Family) -> Self {
        let family = family.name();
        Self::data(format!(
            "cannot insert the text \"{integer}\" into a {family} sketch that holds the integer {integer}"
        ))
        .detail("It would be counted a second time.")
        .hint(format!("{CAST_ADVICE} To count the text too, pass convert_to(value, 'UTF8')."))
    }

    /// A sketch that does not fit the modifier of its column.
    pub fn modifier_mismatch(column: Shape, value: Shape) -> Self {
        let (expected, actual) = differences(column, value);
        Self::data(format!("hll sketch does not match the type hll{column}"))
            .detail(format!("The type has {expected}, and the sketch has {actual}."))
            .hint(format!("Build the sketch with the parameters {column}, or declare the column as plain hll."))
    }
}

/// The parameters in which two shapes differ, as each has them.
fn differences(one: Shape, other: Shape) -> (String, String) {
    let describe = |shape: Shape, unlike: Shape| {
        let named = ["log2m", "regwidth", "expthresh", "sparseon"].into_iter().zip(shape.parameters());
        let differing = named.zip(unlike.parameters()).filter(|((_, value), unlike)| value != unlike);
        differing.map(|((name, value), _)| format!("{name} {value}")).collect::<Vec<_>>().join(", ")
    };
    (describe(one, other), describe(other, one))
}
