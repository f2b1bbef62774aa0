//! Numbers in a little-endian bit string: from the lowest bit of the first byte upward.

#[inline]
pub fn bit_length(number: u64) -> usize {
    (u64::BITS - number.leading_zeros()) as usize
}

/// The eight bytes from `at` on as a little-endian number, with zeros for those past the end.
#[inline(always)]
pub fn word(bytes: &[u8], at: usize) -> u64 {
    if let Some(&word) = bytes.get(at..at + 8).and_then(<[u8]>::first_chunk) {
        return u64::from_le_bytes(word);
    }
    let rest = &bytes[at..];
    match bytes.last_chunk() {
        Some(&last) => u64::from_le_bytes(last) >> 8 >> (56 - 8 * rest.len()),
        None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// The number of up to 64 bits that starts at bit `at`, lowest bit first.
#[inline(always)]
pub fn read_bits(bytes: &[u8], at: usize, bits: usize) -> u64 {
    #[inline(never)]
    fn wide(bytes: &[u8], at: usize) -> u64 {
        (bytes[at / 8..].iter().take(9).rev().fold(0, |wide, &byte| wide << 8 | u128::from(byte)) >> (at % 8)) as u64
    }
    let number = match bytes[at / 8..].first_chunk() {
        Some(&word) if bits <= 56 => u64::from_le_bytes(word) >> (at % 8),
        _ => wide(bytes, at),
    };
    number & !u64::MAX.unbounded_shl(bits as u32)
}

/// The first eight numbers of so many bits, which take as many bytes. `None` where [`read_bits`] has to serve: for more
/// than 56 bits, and near the end.
#[inline(always)]
pub fn read_eight(bytes: &[u8], bits: usize) -> Option<[u64; 8]> {
    let window = bytes.first_chunk::<64>().filter(|_| bits <= 56)?;
    Some(std::array::from_fn(|place| {
        word(window, (place * bits / 8).min(56)) >> (place * bits % 8) & ((1 << bits) - 1)
    }))
}

/// Fills bytes with numbers, as [`read_bits`] reads them.
pub struct BitWriter<'a> {
    rest: &'a mut [u8],
    pending: u64,
    pending_bits: usize,
}

impl<'a> BitWriter<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { rest: bytes, pending: 0, pending_bits: 0 }
    }

    #[inline(always)]
    pub fn push(&mut self, number: u64, bits: usize) {
        let before = self.pending_bits;
        self.pending |= number << before;
        self.pending_bits += bits;
        if self.pending_bits >= 64 {
            let word = self.rest.split_off_mut(..8).expect("the layout has room for every bit");
            word.copy_from_slice(&self.pending.to_le_bytes());
            self.pending = number >> 1 >> (63 - before);
            self.pending_bits -= 64;
        }
    }

    pub fn finish(self) {
        self.rest.copy_from_slice(&self.pending.to_le_bytes()[..self.pending_bits.div_ceil(8)]);
    }
}
