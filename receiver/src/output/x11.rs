//! An X11 window that displays whole images. On Wayland desktops it runs through XWayland.
//!
//! We draw it ourselves because GStreamer's X11 sinks have no full-screen mode. They also end the
//! process, leaving the recording unfinished, if their window is destroyed or the display goes
//! away.

use nowcam_common::units::Size;
use x11rb::connection::{Connection, RequestConnection};
use x11rb::errors::{ConnectionError, ReplyError, ReplyOrIdError};
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{
    AtomEnum, ClientMessageEvent, ConfigureWindowAux, ConnectionExt, CreateGCAux, CreateWindowAux,
    EventMask, ImageFormat, ImageOrder, PropMode, Screen, WindowClass,
};
use x11rb::rust_connection::RustConnection;
use x11rb::wrapper::ConnectionExt as _;

x11rb::atom_manager! {
    Atoms: AtomsCookie { WM_PROTOCOLS, WM_DELETE_WINDOW, _NET_WM_STATE, _NET_WM_STATE_FULLSCREEN, _NET_SUPPORTING_WM_CHECK, }
}

const DEPTH: u8 = 24;

pub struct Surface {
    connection: RustConnection,
    screen: Screen,
    atoms: Atoms,
    window: u32,
    context: u32,
    size: Size,
    /// The size of the last image, outside which the window is black.
    drawn: Size,
    /// The window size to restore when leaving full screen. It is used only if there is no window
    /// manager.
    windowed: Option<Size>,
}

pub enum Input {
    Key(char),
    Damaged,
    Closed,
}

impl Surface {
    pub fn open(title: &str, size: Size) -> Result<Self, String> {
        if std::env::var_os("DISPLAY").is_none_or(|display| display.is_empty()) {
            return Err("there is no display".into());
        }
        let (connection, number) = x11rb::connect(None)
            .map_err(|error| format!("the display does not answer: {error}"))?;
        let screen = connection.setup().roots[number].clone();
        if screen.root_depth != DEPTH
            || connection.setup().image_byte_order != ImageOrder::LSB_FIRST
        {
            return Err("the display does not have 24-bit colour".into());
        }
        Self::create(connection, screen, title, size)
            .map_err(|error| format!("the display refuses one: {error}"))
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// Requests this window size, scaled down if necessary to fit the screen.
    pub fn resize(&mut self, size: Size) -> Result<(), ConnectionError> {
        let screen =
            Size::new(self.screen.width_in_pixels.into(), self.screen.height_in_pixels.into());
        let size = size.scaled(size.zoom_to_fit(screen).min(1.0), 1);
        let change = ConfigureWindowAux::new().width(size.width as u32).height(size.height as u32);
        self.connection.configure_window(self.window, &change)?;
        self.connection.flush()
    }

    pub fn toggle_full_screen(&mut self) -> Result<(), ReplyError> {
        let (root, atoms) = (self.screen.root, self.atoms);
        let manager = self.connection.get_property(
            false,
            root,
            atoms._NET_SUPPORTING_WM_CHECK,
            AtomEnum::ANY,
            0,
            1,
        )?;
        if manager.reply()?.value.is_empty() {
            let whole =
                Size::new(self.screen.width_in_pixels.into(), self.screen.height_in_pixels.into());
            let back = self.windowed.take();
            self.windowed = back.is_none().then_some(self.size);
            return Ok(self.resize(back.unwrap_or(whole))?);
        }
        // In this Extended Window Manager Hints (EWMH) message, 2 is the action "toggle", and 1
        // says that the request comes from an application.
        let toggle = ClientMessageEvent::new(
            32,
            self.window,
            atoms._NET_WM_STATE,
            [2, atoms._NET_WM_STATE_FULLSCREEN, 0, 1, 0],
        );
        self.connection.send_event(
            false,
            root,
            EventMask::SUBSTRUCTURE_REDIRECT | EventMask::SUBSTRUCTURE_NOTIFY,
            toggle,
        )?;
        Ok(self.connection.flush()?)
    }

    /// Draws an image in the centre of the window. It waits until the X server has processed the
    /// image, so that images cannot queue up.
    pub fn show(&mut self, pixels: &[u8], size: Size) -> Result<(), ReplyError> {
        if std::mem::replace(&mut self.drawn, size) != size {
            self.connection.clear_area(false, self.window, 0, 0, 0, 0)?;
        }
        let (left, top) = (
            self.size.width.saturating_sub(size.width) / 2,
            self.size.height.saturating_sub(size.height) / 2,
        );
        let row = 4 * size.width;
        let rows = ((self.connection.maximum_request_bytes() - 64) / row).max(1);
        for (index, band) in pixels.chunks(rows * row).enumerate() {
            let (width, height, y) =
                (size.width as u16, (band.len() / row) as u16, (top + index * rows) as i16);
            self.connection.put_image(
                ImageFormat::Z_PIXMAP,
                self.window,
                self.context,
                width,
                height,
                left as i16,
                y,
                0,
                DEPTH,
                band,
            )?;
        }
        self.connection.sync()
    }

    pub fn poll(&mut self) -> Result<Option<Input>, ReplyError> {
        while let Some(event) = self.connection.poll_for_event()? {
            return Ok(Some(match event {
                Event::KeyPress(key) => {
                    let symbols =
                        self.connection.get_keyboard_mapping(key.detail, 1)?.reply()?.keysyms;
                    // The keysyms of Latin letters equal their ASCII codes.
                    let Some(letter) =
                        symbols.into_iter().find(|symbol| (0x41..0x7b).contains(symbol))
                    else {
                        continue;
                    };
                    Input::Key(char::from(letter as u8).to_ascii_lowercase())
                }
                Event::ConfigureNotify(change) => {
                    self.size = Size::new(change.width.into(), change.height.into());
                    Input::Damaged
                }
                Event::Expose(_) => Input::Damaged,
                Event::ClientMessage(message)
                    if message.data.as_data32()[0] == self.atoms.WM_DELETE_WINDOW =>
                {
                    Input::Closed
                }
                Event::DestroyNotify(_) => Input::Closed,
                _ => continue,
            }));
        }
        Ok(None)
    }

    fn create(
        connection: RustConnection,
        screen: Screen,
        title: &str,
        size: Size,
    ) -> Result<Self, ReplyOrIdError> {
        let (atoms, window, context) = (
            Atoms::new(&connection)?.reply()?,
            connection.generate_id()?,
            connection.generate_id()?,
        );
        let events = EventMask::KEY_PRESS | EventMask::EXPOSURE | EventMask::STRUCTURE_NOTIFY;
        let settings =
            CreateWindowAux::new().background_pixel(screen.black_pixel).event_mask(events);
        let (width, height) = (size.width as u16, size.height as u16);
        connection.create_window(
            DEPTH,
            window,
            screen.root,
            0,
            0,
            width,
            height,
            0,
            WindowClass::INPUT_OUTPUT,
            0,
            &settings,
        )?;
        for (property, text) in
            [(AtomEnum::WM_NAME, title.into()), (AtomEnum::WM_CLASS, format!("{title}\0{title}\0"))]
        {
            connection.change_property8(
                PropMode::REPLACE,
                window,
                property,
                AtomEnum::STRING,
                text.as_bytes(),
            )?;
        }
        connection.change_property32(
            PropMode::REPLACE,
            window,
            atoms.WM_PROTOCOLS,
            AtomEnum::ATOM,
            &[atoms.WM_DELETE_WINDOW],
        )?;
        connection.create_gc(context, window, &CreateGCAux::new())?;
        connection.map_window(window)?.check()?;
        Ok(Self { connection, screen, atoms, window, context, size, drawn: size, windowed: None })
    }
}
