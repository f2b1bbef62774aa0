//! Where a byte's ones are, from a table. A loop over so few would be mispredicted for every byte.

pub struct Ones {
    /// For each byte, the places of its ones in ascending order, a byte each.
    places: [u64; 256],
    counts: [u8; 256],
}

impl Ones {
    /// The table in which bit j has the place `j·scale`.
    pub const fn scaled(scale: u8) -> Self {
        let (mut ones, mut position) = (Self { places: [0; 256], counts: [0; 256] }, 0);
        while position < 256 * 8 {
            let (byte, bit) = (position / 8, position % 8);
            if byte >> bit & 1 == 1 {
                ones.places[byte] |= (bit as u64 * scale as u64) << (8 * ones.counts[byte]);
                ones.counts[byte] += 1;
            }
            position += 1;
        }
        ones
    }

    /// Writes each place plus `offset`, which leaves it below 256, and gives their number. It always writes 8 bytes.
    #[inline(always)]
    pub fn write(&self, byte: u8, offset: u8, to: &mut [u8]) -> usize {
        let places = self.places[usize::from(byte)] + u64::from(offset) * 0x0101_0101_0101_0101;
        to[..8].copy_from_slice(&places.to_le_bytes());
        self.counts[usize::from(byte)].into()
    }
}
