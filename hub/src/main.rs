//! `nowcam-hub`.

fn main() -> std::process::ExitCode {
    nowcam_hub::main()
}
