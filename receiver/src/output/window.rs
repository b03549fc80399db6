//! The window: the newest picture, the overlay, and the keys.

use std::sync::Arc;

use nowcam_common::units::{Size, Span, Time};
use nowcam_host::{Clock, Mailbox};
use nowcam_media::speaker::PlayoutHandle;
use nowcam_media::{Converter, Picture};
use tracing::warn;

use super::overlay::Overlay;
use super::x11::{Input, Surface};
use crate::frame::Frame;

const EMPTY_SIZE: Size = Size::new(640, 360);
/// Keys and the overlay are seen to this often when no pictures come.
const IDLE_INTERVAL: Span = Span::ms(30);

pub struct Window {
    surface: Surface,
    scaler: Converter,
    to_screen: Converter,
    shows_figures: bool,
}

/// What the window shows and controls.
pub struct Controls {
    pub frames: Mailbox<Frame>,
    pub figures: Mailbox<Vec<String>>,
    pub sound: PlayoutHandle,
}

impl Window {
    pub fn open() -> Result<Self, String> {
        let surface = Surface::open("nowcam", EMPTY_SIZE)?;
        Ok(Self {
            surface,
            scaler: Converter::default(),
            to_screen: Converter::default(),
            shows_figures: false,
        })
    }

    /// Returns when the window is closed, and fails if the display is lost.
    pub fn run(mut self, controls: &Controls) -> Result<(), Box<dyn std::error::Error>> {
        self.serve(controls).inspect_err(|error| warn!("lost the window: {error}"))
    }

    fn serve(&mut self, controls: &Controls) -> Result<(), Box<dyn std::error::Error>> {
        let Controls { frames: pictures, figures, sound } = controls;
        let (mut current, mut drawn): (Option<Frame>, _) = (None, Overlay::default());
        while !pictures.is_closed() {
            let fresh = pictures.take_within(IDLE_INTERVAL);
            let mut changed = fresh.is_some();
            if let Some(first) = fresh.as_ref().filter(|_| current.is_none()) {
                self.surface.resize(first.nominal.0.unwrap_or(first.picture.size()))?;
            }
            current = fresh.or(current);
            while let Some(input) = self.surface.poll()? {
                match input {
                    Input::Key('q') | Input::Closed => return Ok(()),
                    Input::Key('f') => self.surface.toggle_full_screen()?,
                    Input::Key('s') => self.shows_figures ^= true,
                    Input::Key('m') => sound.toggle_mute(),
                    Input::Key(_) => {}
                    Input::Damaged => changed = true,
                }
            }
            let mut notes = figures.peek().filter(|_| self.shows_figures).unwrap_or_default();
            notes.extend(sound.is_muted().then(|| "muted".into()));
            let overlay = Overlay::new(Time::now(), current.as_ref(), notes);
            if changed || overlay != drawn {
                self.draw(current.as_ref(), &overlay)?;
                drawn = overlay;
            }
        }
        Ok(())
    }

    fn draw(
        &mut self,
        shown: Option<&Frame>,
        overlay: &Overlay,
    ) -> Result<(), Box<dyn std::error::Error>> {
        let mut picture = shown.map_or_else(
            || Arc::new(Picture::black(EMPTY_SIZE)),
            |shown| Arc::clone(&shown.picture),
        );
        let (shape, room) = (
            shown.and_then(|shown| shown.nominal.0).unwrap_or(picture.size()),
            self.surface.size(),
        );
        let size = shape.scaled(shape.zoom_to_fit(room) + 1e-9, 2);
        if !overlay.is_empty() {
            // The text is drawn at the window's size, to be sharp.
            picture = self.scaler.resize(&picture, size)?;
            overlay.draw(Arc::make_mut(&mut picture));
        }
        Ok(self.surface.show(&self.to_screen.to_screen(&picture, size)?, size)?)
    }
}
