//! Compact sketches: the same registers in fewer bytes, and shorter hashes.
//!
//! A compact sketch says so in its header. It has one of three coded bodies where that is shorter than the plain one:
//! SHORT for hashes and GAPS for few registers, which are both a [`List`], and [`Planes`] for many registers.
//! `docs/storage.md` is the specification.

mod list;
mod lows;
mod ones;
mod planes;
mod short;
mod unary;

pub(super) use self::list::{List, Listing};
pub(super) use self::planes::Planes;
pub use self::short::Shortening;
use super::{Contents, Error, Header, HllRef, RegistersRef, Representation, Result, Sketch};
use crate::host;
use crate::memory::{self, Global};

impl HllRef<'_> {
    /// The same sketch, to be stored compact. Whatever is made from it is compact too.
    pub fn compact(self) -> Result<Sketch> {
        if self.header.version() == 1 {
            return Err(Error::CompactVersion1);
        }
        Ok(Sketch::convert(self, Header { compact: true, ..self.header }, Global))
    }
}

/// A coded body, measured and ready to be written.
pub(super) enum Coded<'a> {
    Short(list::Draft),
    Gaps(list::Draft),
    Planes(planes::Draft<'a>),
}

impl<'a> Coded<'a> {
    /// The shortest coded body that a sketch may have. GAPS wins a tie.
    pub fn of(sketch: HllRef<'a>) -> Option<Self> {
        let shortening = sketch.header.shortening()?;
        match sketch.contents {
            Contents::Undefined | Contents::Empty => None,
            Contents::Hashes(hashes) => {
                let mut entries = memory::with_capacity(hashes.count(), Global);
                hashes.for_each(|hash| entries.push(shortening.entry(hash)));
                host::sort_by_key(&mut entries, |&(index, rank)| u64::from(index) << 8 | u64::from(rank));
                list::Draft::new(entries, shortening.listing()).map(Self::Short)
            }
            Contents::Registers(registers) => {
                let (counts, regwidth) = (registers.counts(), sketch.header.shape.regwidth);
                let gaps = gaps(registers, registers.log2m.registers() - counts[0] as usize).map(Self::Gaps);
                let planes = planes::Draft::new(registers, &counts, regwidth).map(Self::Planes);
                gaps.into_iter().chain(planes).min_by_key(Self::len)
            }
        }
    }

    pub fn representation(&self) -> Representation {
        match self {
            Self::Short(_) => Representation::Short,
            Self::Gaps(_) => Representation::Gaps,
            Self::Planes(_) => Representation::Planes,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Short(list) | Self::Gaps(list) => list.len(),
            Self::Planes(planes) => planes.len(),
        }
    }

    /// Writes over [`Self::len`] zeros.
    pub fn write(&self, body: &mut [u8]) {
        match self {
            Self::Short(list) | Self::Gaps(list) => list.write(body),
            Self::Planes(planes) => planes.write(body),
        }
    }
}

/// A list is read one register at a time. It stays the shorter body until 40% are set, but from about a quarter on a
/// plain sketch is FULL, and the list would take several times as long as that to unite.
fn gaps(registers: RegistersRef<'_>, filled: usize) -> Option<list::Draft> {
    if filled > registers.log2m.registers() / 4 {
        return None;
    }
    let mut entries = memory::with_capacity(filled, Global);
    registers.for_each_in_order(|index, rank| entries.push((index, rank)));
    list::Draft::new(entries, Listing::of_registers(registers.log2m))
}
