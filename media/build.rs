//! Builds the binding to x264. It is written in C, so that the compiler takes the layout of x264's
//! structures from the installed header.

fn main() {
    let missing = "x264 is missing; run scripts/setup, or install libx264-dev";
    let find = |links| {
        // Naming the system's folder would put its FFmpeg ahead of one that `FFMPEG_DIR` names.
        let mut config = pkg_config::Config::new();
        config.print_system_libs(false).cargo_metadata(links).probe("x264").expect(missing)
    };
    println!("cargo::rerun-if-changed=src/codecs/x264.c");
    cc::Build::new()
        .includes(find(false).include_paths)
        .file("src/codecs/x264.c")
        .compile("binding");
    // The linker must meet the library after the code that uses it.
    find(true);
}
