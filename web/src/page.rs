//! The files of the browser viewer's page, which are built into the program.

const SCRIPT: &str = "text/javascript";
/// Each file's path, content type and text.
pub const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/style.css", "text/css", include_str!("../page/style.css")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/connection.js", SCRIPT, include_str!("../page/connection.js")),
    ("/drive.js", SCRIPT, include_str!("../page/drive.js")),
    ("/figures.js", SCRIPT, include_str!("../page/figures.js")),
    ("/talk.js", SCRIPT, include_str!("../page/talk.js")),
];
