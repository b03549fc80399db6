//! The files of the browser viewer's page, which are built into the program.

const SCRIPT: &str = "text/javascript";
/// Each file's path, content type and text.
pub const FILES: &[(&str, &str, &str)] = &[
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/style.css", "text/css", include_str!("../page/style.css")),
    ("/start.js", SCRIPT, include_str!("../page/start.js")),
    ("/main.js", SCRIPT, include_str!("../page/main.js")),
    ("/connection.js", SCRIPT, include_str!("../page/connection.js")),
    ("/drive.js", SCRIPT, include_str!("../page/drive.js")),
    ("/figures.js", SCRIPT, include_str!("../page/figures.js")),
    ("/keyboard.js", SCRIPT, include_str!("../page/keyboard.js")),
    ("/link.js", SCRIPT, include_str!("../page/link.js")),
    ("/picture.js", SCRIPT, include_str!("../page/picture.js")),
    ("/reasons.js", SCRIPT, include_str!("../page/reasons.js")),
    ("/session.js", SCRIPT, include_str!("../page/session.js")),
    ("/stick.js", SCRIPT, include_str!("../page/stick.js")),
    ("/talk.js", SCRIPT, include_str!("../page/talk.js")),
];
