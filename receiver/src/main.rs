//! The program. The window is part of it and not of the library, so that the library needs no SDL.

fn main() -> std::process::ExitCode {
    nowcam_receiver::internal::main(nowcam_window::run)
}
