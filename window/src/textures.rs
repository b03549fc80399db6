//! The pictures and the labels on the graphics card, which converts the colours and scales them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use nowcam_common::cameras::CameraName;
use nowcam_common::codec::Matrix;
use nowcam_media::Picture;
use sdl2::pixels::PixelFormatEnum;
use sdl2::rect::Rect;
use sdl2::render::{BlendMode, Texture, TextureCreator, WindowCanvas};
use sdl2::sys::{SDL_SetYUVConversionMode, SDL_YUV_CONVERSION_MODE};
use sdl2::video::WindowContext;

use crate::colours::Colour;
use crate::text;

pub struct Textures<'a> {
    creator: &'a TextureCreator<WindowContext>,
    pictures: BTreeMap<Slot, (Texture<'a>, Arc<Picture>)>,
    /// Each with whether it has been drawn since the unused ones were last dropped.
    labels: BTreeMap<Label, (Texture<'a>, bool)>,
}

/// The text, its height, its colour and that of its ground.
type Label = (String, u32, (Colour, Colour));

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    Camera(CameraName),
    /// It is drawn mirrored, which is how people know their own faces.
    OwnView,
}

impl<'a> Textures<'a> {
    pub fn new(creator: &'a TextureCreator<WindowContext>) -> Self {
        Self { creator, pictures: BTreeMap::new(), labels: BTreeMap::new() }
    }

    /// Does nothing, and gives `false`, if the slot has this picture already.
    pub fn load(&mut self, slot: Slot, picture: &Arc<Picture>) -> Result<bool, String> {
        if self.pictures.get(&slot).is_some_and(|(_, old)| Arc::ptr_eq(old, picture)) {
            return Ok(false);
        }
        let size = picture.size();
        set_matrix(picture);
        let mut texture = match self.pictures.remove(&slot) {
            Some((texture, old)) if (old.size(), old.matrix) == (size, picture.matrix) => texture,
            _ => self
                .creator
                .create_texture_streaming(
                    PixelFormatEnum::IYUV,
                    size.width as u32,
                    size.height as u32,
                )
                .map_err(|error| error.to_string())?,
        };
        let [(y, _), (u, half), (v, _)] = picture.planes();
        upload(&mut texture, [y, u, v], [size.width, half.width])?;
        self.pictures.insert(slot, (texture, Arc::clone(picture)));
        Ok(true)
    }

    pub fn keep_cameras(&mut self, is_wanted: impl Fn(&CameraName) -> bool) {
        self.pictures.retain(|slot, _| !matches!(slot, Slot::Camera(name) if !is_wanted(name)));
    }

    #[allow(unsafe_code)]
    pub fn draw(&self, canvas: &mut WindowCanvas, slot: &Slot, place: Rect) -> Result<(), String> {
        let Some((texture, picture)) = self.pictures.get(slot) else { return Ok(()) };
        set_matrix(picture);
        canvas.copy_ex(texture, None, place, 0.0, None, *slot == Slot::OwnView, false)?;
        // SAFETY: the renderer is live. This draws the picture before the next one changes the matrix.
        unsafe { canvas.render_flush() };
        Ok(())
    }

    pub fn label(
        &mut self,
        text: &str,
        height: u32,
        colours: (Colour, Colour),
    ) -> Result<&Texture<'a>, String> {
        let (texture, is_used) = match self.labels.entry((text.into(), height, colours)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let (size, pixels) = text::label(text, height as f32, colours);
                let (width, height) = (size.width as u32, size.height as u32);
                let made =
                    self.creator.create_texture_static(PixelFormatEnum::RGBA32, width, height);
                let mut texture = made.map_err(|error| error.to_string())?;
                texture.update(None, &pixels, 4 * size.width).map_err(|error| error.to_string())?;
                texture.set_blend_mode(BlendMode::Blend);
                new.insert((texture, true))
            }
        };
        *is_used = true;
        Ok(texture)
    }

    pub fn drop_unused_labels(&mut self) {
        self.labels.retain(|_, (_, is_used)| std::mem::take(is_used));
    }
}

/// SDL would otherwise guess the matrix from the picture's height. It has one setting for all textures,
/// which its renderers read when they make, fill or draw one.
#[allow(unsafe_code)]
fn set_matrix(picture: &Picture) {
    let mode = match picture.matrix.unwrap_or(Matrix::Bt601) {
        Matrix::Bt601 => SDL_YUV_CONVERSION_MODE::SDL_YUV_CONVERSION_BT601,
        Matrix::Bt709 => SDL_YUV_CONVERSION_MODE::SDL_YUV_CONVERSION_BT709,
    };
    // SAFETY: this only sets a variable of SDL's, which this thread alone uses.
    unsafe { SDL_SetYUVConversionMode(mode) }
}

/// The safe wrapper of this call refuses pictures with an odd side.
#[allow(unsafe_code)]
fn upload(
    texture: &mut Texture<'_>,
    [y, u, v]: [&[u8]; 3],
    [full, half]: [usize; 2],
) -> Result<(), String> {
    let ([y, u, v], all) = ([y, u, v].map(<[u8]>::as_ptr), std::ptr::null());
    // SAFETY: the texture is live, and has the size of the picture whose planes these are.
    let code = unsafe {
        sdl2::sys::SDL_UpdateYUVTexture(
            texture.raw(),
            all,
            y,
            full as i32,
            u,
            half as i32,
            v,
            half as i32,
        )
    };
    if code == 0 { Ok(()) } else { Err(sdl2::get_error()) }
}
