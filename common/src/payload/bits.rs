//! Reads and writes the few bit fields of codec headers that the payload formats need.

/// A bit reader that starts at the most significant bit.
pub struct Reader<'a> {
    bytes: &'a [u8],
    position: usize,
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    length: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    /// Reads up to 32 bits.
    pub fn read(&mut self, count: usize) -> Option<u32> {
        (0..count).try_fold(0, |value, _| {
            let bit = self.bytes.get(self.position / 8)? >> (7 - self.position % 8) & 1;
            self.position += 1;
            Some(value << 1 | u32::from(bit))
        })
    }

    pub fn flag(&mut self) -> Option<bool> {
        Some(self.read(1)? == 1)
    }

    /// Reads H.264's Exp-Golomb code, of up to 31 bits.
    pub fn golomb(&mut self) -> Option<u32> {
        let zeros = (0..31).find(|_| self.flag() != Some(false))?;
        Some((1 << zeros) - 1 + self.read(zeros)?)
    }

    pub fn skip(&mut self, count: usize) {
        self.position += count;
    }
}

impl Writer {
    pub fn write(&mut self, count: usize, value: u32) {
        for bit in (0..count).rev() {
            if self.length.is_multiple_of(8) {
                self.bytes.push(0);
            }
            self.bytes[self.length / 8] |= ((value >> bit & 1) as u8) << (7 - self.length % 8);
            self.length += 1;
        }
    }

    pub fn golomb(&mut self, value: u32) {
        let zeros = (value + 1).ilog2() as usize;
        self.write(zeros, 0);
        self.write(zeros + 1, value + 1);
    }

    /// Ends an H.264 unit: a one, and zeros to the end of the byte.
    pub fn finish_unit(mut self) -> Vec<u8> {
        self.write(1, 1);
        self.bytes
    }

    /// Fills the last byte with ones.
    pub fn finish(mut self) -> Vec<u8> {
        self.write(self.length.next_multiple_of(8) - self.length, u32::MAX);
        self.bytes
    }
}
