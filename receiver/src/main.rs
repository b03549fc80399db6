//! The program. The window is part of it and not of the library, so that the library needs no SDL.

mod window;

fn main() -> std::process::ExitCode {
    nowcam_receiver::internal::main(window::run)
}
