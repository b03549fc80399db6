//! A type for each unit, so that times, spans and rates cannot be mixed up.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign};
use std::str::FromStr;
use std::time::Duration;

/// An instant on a monotonic clock, real or virtual, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

/// A signed length of time, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(i64);

/// Bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Bitrate(f64);

/// A picture's width and height in pixels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub width: usize,
    pub height: usize,
}

/// The shortest side of a picture: one macroblock.
pub const MIN_SIDE: usize = 16;
/// The longest side of a picture, which holds 4K either way up.
pub const MAX_SIDE: usize = 4096;
/// Conversions saturate at this value (36 years), so that sums of hostile values cannot overflow.
const MAX_MICROS: f64 = (1u64 << 50) as f64;

impl Time {
    pub const ZERO: Self = Self(0);
    /// A time before any real event, for something that has not happened yet.
    pub const LONG_AGO: Self = Self(-(1 << 56));
    /// A time after any real event, used as the deadline when there is nothing to do.
    pub const NEVER: Self = Self(1 << 56);

    pub fn as_secs(self) -> f64 {
        (self - Self::ZERO).as_secs()
    }

    /// Reads the wire's microseconds. They are cut to a range in which no sum can overflow.
    pub fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(i64::from_be_bytes(bytes).clamp(-(1 << 53), 1 << 53))
    }

    pub fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

impl Span {
    pub const ZERO: Self = Self(0);

    pub const fn micros(micros: i64) -> Self {
        Self(micros)
    }

    pub const fn ms(ms: i64) -> Self {
        Self(ms * 1000)
    }

    pub const fn secs(secs: i64) -> Self {
        Self(secs * 1_000_000)
    }

    pub fn from_secs(secs: f64) -> Self {
        Self((secs * 1e6).clamp(-MAX_MICROS, MAX_MICROS).round() as i64)
    }

    pub fn from_ms(ms: f64) -> Self {
        Self::from_secs(ms / 1000.0)
    }

    /// The length of `ticks` of a clock that runs at `rate` Hz.
    pub fn from_ticks(ticks: i64, rate: u32) -> Self {
        Self::from_secs(ticks as f64 / f64::from(rate))
    }

    pub fn ticks(self, rate: u32) -> i64 {
        (self.as_secs() * f64::from(rate)).round() as i64
    }

    pub fn as_secs(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn as_ms(self) -> f64 {
        self.0 as f64 / 1e3
    }

    pub fn as_micros(self) -> i64 {
        self.0
    }

    pub fn abs(self) -> Self {
        Self(self.0.abs())
    }

    /// A negative span becomes zero.
    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0.max(0) as u64)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self::from_secs(duration.as_secs_f64())
    }
}

impl FromStr for Span {
    type Err = String;

    /// Reads `90`, `90s`, `15m`, `2h` or `7d`.
    fn from_str(text: &str) -> Result<Self, String> {
        let units =
            [("ms", 1e-3), ("s", 1.0), ("min", 60.0), ("m", 60.0), ("h", 3600.0), ("d", 86400.0)];
        positive_with_unit(text, &units)
            .map(Self::from_secs)
            .ok_or_else(|| "expected a time above zero, such as 90, 90s, 15m or 2h".into())
    }
}

impl Bitrate {
    pub const ZERO: Self = Self(0.0);

    pub const fn bps(bps: f64) -> Self {
        Self(bps)
    }

    pub const fn kbps(kbps: f64) -> Self {
        Self(kbps * 1000.0)
    }

    /// The rate that moves `bytes` in `span`.
    pub fn of(bytes: f64, span: Span) -> Self {
        Self(bytes * 8.0 / span.max(Span(1)).as_secs())
    }

    pub fn as_bps(self) -> f64 {
        self.0
    }

    pub fn as_kbps(self) -> f64 {
        self.0 / 1000.0
    }

    pub fn bytes_in(self, span: Span) -> f64 {
        self.0 * span.as_secs() / 8.0
    }

    pub fn time_for(self, bytes: f64) -> Span {
        Span::from_secs(bytes * 8.0 / self.0.max(1.0))
    }

    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl FromStr for Bitrate {
    type Err = String;

    /// Reads `2500000`, `2500k` or `2.5M`.
    fn from_str(text: &str) -> Result<Self, String> {
        positive_with_unit(text, &[("k", 1e3), ("m", 1e6)])
            .filter(|bps| (1e3..=1e9).contains(bps))
            .map(Self)
            .ok_or_else(|| "expected 1k to 1000M bit/s, such as 2500000, 2500k or 2.5M".into())
    }
}

impl Size {
    pub const fn new(width: usize, height: usize) -> Self {
        Self { width, height }
    }

    pub fn pixels(self) -> usize {
        self.width * self.height
    }

    /// The size of a 4:2:0 picture's colour planes.
    pub fn chroma(self) -> Self {
        Self::new(self.width.div_ceil(2), self.height.div_ceil(2))
    }

    /// The bytes of a 4:2:0 picture.
    pub fn i420_bytes(self) -> usize {
        self.pixels() + 2 * self.chroma().pixels()
    }

    /// The greatest factor by which this can be scaled and still fit in `room`.
    pub fn zoom_to_fit(self, room: Self) -> f64 {
        (room.width as f64 / self.width as f64).min(room.height as f64 / self.height as f64)
    }

    /// Scales both sides, and rounds them down to a multiple of `step`.
    pub fn scaled(self, factor: f64, step: usize) -> Self {
        let side = |side: usize| ((side as f64 * factor) as usize / step * step).max(16);
        Self::new(side(self.width), side(self.height))
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text
            .split_once(['x', 'X', '×'])
            .and_then(|(w, h)| Some(Self::new(w.trim().parse().ok()?, h.trim().parse().ok()?)))
            .ok_or("expected WIDTHxHEIGHT, such as 1280x720")?;
        check_size(size).map_err(|error| error.to_string())
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}", self.width, self.height)
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "a picture of {0} is outside the limits: each side must be {MIN_SIDE} to {MAX_SIDE} pixels"
)]
pub struct SizeError(pub Size);

pub fn check_size(size: Size) -> Result<Size, SizeError> {
    let allowed = MIN_SIDE..=MAX_SIDE;
    if allowed.contains(&size.width) && allowed.contains(&size.height) {
        Ok(size)
    } else {
        Err(SizeError(size))
    }
}

/// Rounds to `digits` after the point.
pub fn rounded(value: f64, digits: i32) -> f64 {
    (value * 10f64.powi(digits)).round() / 10f64.powi(digits)
}

fn positive_with_unit(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, scale) = units
        .iter()
        .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, *scale)))
        .unwrap_or((&text, 1.0));
    let value = number.trim().parse::<f64>().ok()? * scale;
    (value.is_finite() && value > 0.0).then_some(value)
}

macro_rules! operator {
    ($trait:ident $method:ident: |$a:ident: $left:ty, $b:ident: $right:ty| -> $out:ty $body:block) => {
        impl $trait<$right> for $left {
            type Output = $out;
            fn $method(self, $b: $right) -> $out {
                let $a = self;
                $body
            }
        }
    };
}

operator!(Add add: |a: Time, b: Span| -> Time { Time(a.0 + b.0) });
operator!(Sub sub: |a: Time, b: Span| -> Time { Time(a.0 - b.0) });
operator!(Sub sub: |a: Time, b: Time| -> Span { Span(a.0 - b.0) });
operator!(Add add: |a: Span, b: Span| -> Span { Span(a.0 + b.0) });
operator!(Sub sub: |a: Span, b: Span| -> Span { Span(a.0 - b.0) });
operator!(Mul mul: |a: Span, b: f64| -> Span { Span::from_secs(a.as_secs() * b) });
operator!(Div div: |a: Span, b: Span| -> f64 { a.0 as f64 / b.0 as f64 });
operator!(Add add: |a: Bitrate, b: Bitrate| -> Bitrate { Bitrate(a.0 + b.0) });
operator!(Sub sub: |a: Bitrate, b: Bitrate| -> Bitrate { Bitrate(a.0 - b.0) });
operator!(Mul mul: |a: Bitrate, b: f64| -> Bitrate { Bitrate(a.0 * b) });
operator!(Div div: |a: Bitrate, b: Bitrate| -> f64 { a.0 / b.0 });

impl AddAssign<Span> for Time {
    fn add_assign(&mut self, span: Span) {
        self.0 += span.0;
    }
}

impl AddAssign for Span {
    fn add_assign(&mut self, span: Span) {
        self.0 += span.0;
    }
}

impl SubAssign for Span {
    fn sub_assign(&mut self, span: Span) {
        self.0 -= span.0;
    }
}

impl Neg for Span {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitrate_reads_in_each_spelling() {
        for text in ["2500000", "2500k", "2.5M", " 2500K"] {
            assert_eq!(text.parse(), Ok(Bitrate::kbps(2500.0)));
        }
        for text in ["", "fast", "-1k", "0", "nan", "inf", "2.5"] {
            assert!(text.parse::<Bitrate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_span_reads_with_or_without_a_unit() {
        for text in ["90", "90s", "1.5m", "1.5min", "0.025h", "90000ms"] {
            assert_eq!(text.parse(), Ok(Span::secs(90)));
        }
        assert!("0".parse::<Span>().is_err());
    }

    #[test]
    fn a_size_beyond_the_limits_is_refused() {
        assert_eq!("640x360".parse(), Ok(Size::new(640, 360)));
        for text in ["640", "0x0", "99999x99999", "18446744073709551615x2"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }
}
