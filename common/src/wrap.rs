//! Unwraps the wire's 16- and 32-bit counters, such as RTP sequence numbers and timestamps, into
//! 64-bit numbers. This is done once, where packets are read.

/// The number nearest to `near` whose low 16 bits are `wire`.
pub fn unwrap16(wire: u16, near: i64) -> i64 {
    near + i64::from(wire.wrapping_sub(near as u16) as i16)
}

/// The number nearest to `near` whose low 32 bits are `wire`.
pub fn unwrap32(wire: u32, near: i64) -> i64 {
    near + i64::from(wire.wrapping_sub(near as u32) as i32)
}

/// Unwraps successive values of one 32-bit counter.
#[derive(Debug, Default)]
pub struct Counter32(Option<i64>);

impl Counter32 {
    pub fn unwrap(&mut self, wire: u32) -> i64 {
        *self.0.insert(unwrap32(wire, self.0.unwrap_or(wire.into())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_cross_the_wrap_in_both_directions() {
        assert_eq!(unwrap16(2, 65_534), 65_538);
        assert_eq!(unwrap16(65_534, 65_538), 65_534);
        let mut counter = Counter32::default();
        let before = counter.unwrap(u32::MAX);
        assert_eq!(counter.unwrap(1), before + 2);
        assert_eq!(counter.unwrap(u32::MAX - 1), before - 1);
    }
}
