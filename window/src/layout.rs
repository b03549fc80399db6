//! Where each camera goes in the window. Tiles lie beside the large picture, so that they hide none
//! of it.

use nowcam_common::units::Size;
use sdl2::rect::Rect;

/// The view of oneself may take this share of the large picture's width and height.
const OWN_VIEW: f64 = 0.25;

/// The cameras' places, by their indices. `order` has the large camera first, and `shape` is its size.
pub fn places(window: Size, shape: Size, order: &[usize], as_grid: bool) -> Vec<Rect> {
    let (width, height) = (window.width as u32, window.height as u32);
    let whole = Rect::new(0, 0, width, height);
    let tiles = match order.len() {
        0 | 1 => return vec![whole],
        // No camera moves in the grid when another is chosen.
        count if as_grid => return grid(whole, shape, count),
        count => count - 1,
    };
    let (across, down) = (width - width / parts(tiles), height - height / parts(tiles));
    let at_right =
        [Rect::new(0, 0, across, height), Rect::new(across as i32, 0, width - across, height)];
    let below = [Rect::new(0, 0, width, down), Rect::new(0, down as i32, width, height - down)];
    let zoom = |room: Rect| shape.zoom_to_fit(size_of(room));
    let [large, strip] = if zoom(at_right[0]) >= zoom(below[0]) { at_right } else { below };
    let mut places = vec![large; order.len()];
    order[1..].iter().zip(grid(strip, shape, tiles)).for_each(|(index, it)| places[*index] = it);
    places
}

/// The size of a window that shows the large picture pixel for pixel, and the tiles at its right.
pub fn window_for(shape: Size, cameras: usize) -> Size {
    let tiles = cameras.saturating_sub(1);
    let strip = if tiles == 0 { 0 } else { shape.width / (parts(tiles) as usize - 1) };
    Size::new(shape.width + strip, shape.height)
}

/// The largest rectangle of this shape in the middle of `room`.
pub fn fitted(shape: Size, room: Rect) -> Rect {
    let (across, down) = zoomed(shape, shape.zoom_to_fit(size_of(room)));
    Rect::from_center(room.center(), across, down)
}

/// The place of the view of oneself, in the lower right corner of `room`.
pub fn own_view(shape: Size, room: Rect, gap: i32) -> Rect {
    let (across, down) = zoomed(shape, OWN_VIEW * shape.zoom_to_fit(size_of(room)));
    Rect::new(room.right() - gap - across as i32, room.bottom() - gap - down as i32, across, down)
}

/// The tiles get one of so many parts of the window. Over three of them need two columns.
fn parts(tiles: usize) -> u32 {
    if tiles <= 3 { 4 } else { 3 }
}

/// Cells of one shape, as large as they can be, row by row in the middle of `room`.
fn grid(room: Rect, shape: Size, count: usize) -> Vec<Rect> {
    let zoom = |columns: usize| {
        let all = Size::new(columns * shape.width, count.div_ceil(columns) * shape.height);
        all.zoom_to_fit(size_of(room))
    };
    let columns = (1..=count).fold(1, |best, it| if zoom(it) > zoom(best) { it } else { best });
    let [across, down] = [shape.width, shape.height].map(|it| (it as f64 * zoom(columns)) as i32);
    let left = room.x + (room.w - across * columns as i32) / 2;
    let top = room.y + (room.h - down * count.div_ceil(columns) as i32) / 2;
    let cell = |index: usize| {
        let (column, row) = ((index % columns) as i32, (index / columns) as i32);
        Rect::new(left + column * across, top + row * down, across as u32, down as u32)
    };
    (0..count).map(cell).collect()
}

fn zoomed(shape: Size, zoom: f64) -> (u32, u32) {
    [shape.width, shape.height].map(|side| (side as f64 * zoom).round() as u32).into()
}

fn size_of(rect: Rect) -> Size {
    Size::new(rect.w as usize, rect.h as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHAPE: Size = Size::new(640, 360);

    #[test]
    fn one_camera_has_the_whole_window() {
        assert_eq!(window_for(SHAPE, 1), SHAPE);
        for as_grid in [false, true] {
            assert_eq!(
                places(Size::new(800, 600), SHAPE, &[0], as_grid),
                [Rect::new(0, 0, 800, 600)]
            );
        }
    }

    #[test]
    fn a_new_window_shows_the_large_picture_pixel_for_pixel() {
        for count in 2..=8 {
            let order = Vec::from_iter((0..count).rev());
            let places = places(window_for(SHAPE, count), SHAPE, &order, false);
            assert_eq!(places[count - 1], Rect::new(0, 0, 640, 360), "{count}");
        }
    }

    #[test]
    fn tiles_go_below_in_a_tall_window_and_a_swap_moves_only_two_cameras() {
        let places = |order| places(Size::new(640, 480), SHAPE, order, false);
        let [large, left, right] = places(&[0, 1, 2])[..] else { panic!() };
        assert_eq!((large, left.y, right.y), (Rect::new(0, 0, 640, 360), 360, 360));
        assert_eq!(places(&[2, 1, 0]), [right, left, large]);
    }

    #[test]
    fn a_grid_of_four_is_two_by_two_whichever_is_first() {
        let cells =
            [(0, 0), (320, 0), (0, 180), (320, 180)].map(|(x, y)| Rect::new(x, y, 320, 180));
        assert_eq!(places(SHAPE, SHAPE, &[2, 1, 0, 3], true), cells);
    }

    #[test]
    fn no_camera_covers_another_or_leaves_the_window() {
        let sizes = [(640, 360), (360, 640), (333, 777), (3840, 2160), (2000, 300)];
        let sizes = sizes.map(|(width, height)| Size::new(width, height));
        for (window, shape) in sizes.iter().flat_map(|a| sizes.map(|b| (*a, b))) {
            for (count, as_grid) in (1..=8).flat_map(|count| [(count, false), (count, true)]) {
                let order = Vec::from_iter(0..count);
                let whole = Rect::new(0, 0, window.width as u32, window.height as u32);
                let all = places(window, shape, &order, as_grid);
                for (index, place) in all.iter().enumerate() {
                    assert!(whole.contains_rect(*place), "{window} {all:?}");
                    assert!(!all[..index].iter().any(|it| it.has_intersection(*place)), "{all:?}");
                }
                assert_eq!(places(Size::new(1, 1), shape, &order, as_grid).len(), count);
            }
        }
    }

    #[test]
    fn the_view_of_oneself_keeps_its_shape_in_the_corner() {
        let view = own_view(Size::new(320, 240), Rect::new(0, 0, 640, 360), 8);
        assert_eq!(view, Rect::new(512, 262, 120, 90));
    }
}
