//! Which sketches and values go together, and the header of the result.
//!
//! Every rule is commutative and associative, so no plan changes a header.

use super::{Error, Family, Header, HllRef, Log2m, Result, Sketch};
use crate::key::KeyKind;
use crate::memory::{Global, Memory};

/// What to do with sketches whose parameters differ. Differing families or kinds of key are always refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Refuse them. An EMPTY sketch is neutral where either side is version 2.
    Union,
    /// Fold them to the lowest precision. An EMPTY sketch is neutral.
    Merge,
    /// Refuse them, EMPTY or not: they are parts of one aggregate call.
    Identical,
}

impl Rule {
    /// The header of the combination of two sketches.
    #[inline]
    pub fn header(self, left: HllRef<'_>, right: HllRef<'_>) -> Result<Header> {
        if left.header == right.header { Ok(left.header) } else { self.reconcile(left, right) }
    }

    /// It is compact if either is, unless it is version 1 because the compact one is EMPTY.
    fn reconcile(self, left: HllRef<'_>, right: HllRef<'_>) -> Result<Header> {
        let header = self.reconcile_parameters(left, right)?;
        Ok(Header { compact: (left.header.compact || right.header.compact) && header.version() == 2, ..header })
    }

    fn reconcile_parameters(self, left: HllRef<'_>, right: HllRef<'_>) -> Result<Header> {
        let (a, b) = (left.header, right.header);
        match self {
            Self::Identical if (a.family, a.shape) != (b.family, b.shape) => return Err(Error::VaryingParameters),
            Self::Union if a.version() == 1 && b.version() == 1 => return Err(Error::ShapeMismatch(a.shape, b.shape)),
            _ => {}
        }
        let met = a.shape.meet(b.shape);
        match (left.is_empty(), right.is_empty()) {
            (true, false) => Ok(b),
            (false, true) => Ok(a),
            (true, true) if self == Self::Merge => Ok(Header { shape: met, ..a.max(b) }),
            (true, true) => Ok(a.max(b)),
            _ if a.family != b.family => Err(Error::FamilyMismatch(a.family, b.family)),
            _ if a.kind != b.kind => Err(Error::KindMismatch(a.kind, b.kind)),
            _ if self == Self::Merge || a.shape == b.shape => Ok(Header { shape: met, ..a }),
            _ => Err(Error::ShapeMismatch(a.shape, b.shape)),
        }
    }

    /// The combination of two sketches.
    pub fn combine(self, left: HllRef<'_>, right: HllRef<'_>) -> Result<Sketch> {
        let mut sketch = Sketch::convert(left, self.header(left, right)?, Global);
        sketch.include(right);
        Ok(sketch)
    }
}

impl<A: Memory> Sketch<A> {
    /// Adds the values of another sketch. On an error, this one is unchanged.
    #[inline]
    pub fn absorb(&mut self, other: HllRef<'_>, rule: Rule) -> Result<()> {
        if self.header() != other.header {
            return self.absorb_unlike(other, rule);
        }
        self.include(other);
        Ok(())
    }

    #[inline(never)]
    fn absorb_unlike(&mut self, other: HllRef<'_>, rule: Rule) -> Result<()> {
        self.refit(rule.header(self.as_ref(), other)?);
        self.include(other);
        self.count_whole(other.whole_hashes());
        Ok(())
    }
}

impl HllRef<'_> {
    /// The header of this sketch once it has taken hashes that the user made.
    pub fn header_for_hashes(self) -> Result<Header> {
        match self.header.family {
            family if family != Family::Murmur3 && !self.is_empty() => Err(Error::HashIntoVersion2(family)),
            _ => Ok(Header::new(Family::Murmur3, self.header.shape)),
        }
    }

    /// The family that hashes plain values for this sketch. Version 1 has none: its seed and the width of its
    /// integers are unknown.
    pub fn family_for_values(self) -> Result<Family> {
        match self.header.family {
            Family::Murmur3 if self.is_empty() => Ok(Family::Xxh3),
            Family::Murmur3 => Err(Error::ValueIntoVersion1),
            family => Ok(family),
        }
    }

    /// The header of this sketch once it has taken plain values of this kind.
    pub fn header_for_values(self, kind: KeyKind) -> Result<Header> {
        let header = Header { family: self.family_for_values()?, kind, ..self.header };
        if self.is_empty() {
            Log2m::new(header.shape.log2m.get().into())?;
        } else if kind != self.header.kind {
            return Err(Error::WrongKind { sketch: self.header.kind, value: kind });
        }
        Ok(header)
    }
}
