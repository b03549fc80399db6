//! Frame rates as the fractions that headers and caps hold.

/// A frame rate as frames in so many seconds. Television's rates, such as 29.97, come out exact.
pub fn fps_ratio(fps: f64) -> (u32, u32) {
    let near = |rate: f64| (fps - rate).abs() < 0.006;
    if near(fps.round()) {
        (fps.round() as u32, 1)
    } else if near(fps.round() / 1.001) {
        (fps.round() as u32 * 1000, 1001)
    } else {
        ((fps * 100.0).round() as u32, 100)
    }
}
