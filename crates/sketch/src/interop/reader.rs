//! The ways in which bytes become a sketch. Bytes that one refuses are often meant for another.

use super::{Format, import, theta};
use crate::cms::CmsRef;
use crate::hll::HllRef;
use crate::theta::{Log2k, ThetaRef};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    /// This and the next two take our own stored bytes.
    Hll,
    Cms,
    Theta,
    HllImport(Format),
    ThetaImport,
}

impl Reader {
    pub(super) fn all() -> impl Iterator<Item = Self> {
        Format::ALL.into_iter().map(Self::HllImport).chain([Self::ThetaImport, Self::Hll, Self::Cms, Self::Theta])
    }

    /// Whether the bytes are a sketch that it reads.
    pub fn accepts(self, bytes: &[u8]) -> bool {
        match self {
            Self::Hll => HllRef::parse(bytes).is_ok(),
            Self::Cms => CmsRef::parse(bytes).is_ok(),
            Self::Theta => ThetaRef::parse(bytes).is_ok(),
            Self::HllImport(format) => import::read(bytes, format).is_ok(),
            Self::ThetaImport => theta::import::<Vec<u8>>(bytes, Log2k::DEFAULT).is_ok(),
        }
    }
}
