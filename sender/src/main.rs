//! The program. The window is part of it and not of the library, so that the library needs no SDL.

#[cfg(feature = "window")]
const WINDOW: Option<nowcam_app::RunWindow> = Some(nowcam_window::run);
#[cfg(not(feature = "window"))]
const WINDOW: Option<nowcam_app::RunWindow> = None;

fn main() -> std::process::ExitCode {
    nowcam_sender::internal::main(WINDOW)
}
