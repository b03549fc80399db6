//! The files of the browser viewer's page and of its script module, which are built into the program.

use hyper::body::Bytes;
use miniz_oxide::deflate::compress_to_vec_zlib;

use crate::bundle::{Module, bundle};

macro_rules! modules {
    ($folder:literal: $($name:literal)*) => {
        [$((concat!($name, ".js"), include_str!(concat!("../page/", $folder, $name, ".js")))),*]
    };
}

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript";
/// The parts of `/nowcam.js`, each after those that it imports.
const PARTS: &[Module] = &modules!("nowcam/":
    "served" "address" "choice" "wire" "inbox" "outbox" "stream_in" "stream_out" "channels" "flight"
    "link" "figures" "offer" "connection" "condition" "reasons" "post" "requests" "stages" "picture" "screens" "session"
    "controls" "keyboard" "stick" "drive" "talk" "telemetry"
);
const ENTRY: &[Module] = &modules!("": "nowcam");
/// The parts of the page's own script.
const MAIN: &[Module] = &modules!("": "elements" "tiles" "figures_panel" "camera_panel" "main");
/// The parts of the script of a hub's front page.
const ADDRESS: &[Module] = &modules!("nowcam/": "address");
const FRONT: &[Module] = &modules!("": "elements" "front");

pub struct File {
    pub path: &'static str,
    /// Its content type.
    pub kind: &'static str,
    pub body: Bytes,
    /// In the content coding `deflate`. At under a third of the size, it comes in fewer round trips.
    pub deflated: Bytes,
}

/// The files of a sender that has this many cameras, or with `None` of a hub.
pub fn files(cameras: Option<usize>) -> Vec<File> {
    let served = format!("SERVED_CAMERAS = {};", cameras.unwrap_or(1).max(1));
    let advice = format!("ADVICE = {};", nowcam_common::advice::table());
    let module = bundle(&[PARTS, ENTRY].concat()).replacen("SERVED_CAMERAS = 1;", &served, 1);
    let module = module.replacen("ADVICE = NO_ADVICE;", &advice, 1);
    let file = |path, kind, text: &str| File {
        path,
        kind,
        body: text.to_owned().into(),
        deflated: compress_to_vec_zlib(text.as_bytes(), 6).into(),
    };
    let viewer = |path| file(path, HTML, include_str!("../page/index.html"));
    let mut files = match cameras {
        Some(_) => vec![viewer("/")],
        None => vec![
            viewer("/watch"),
            file("/", HTML, include_str!("../page/front.html")),
            file("/front.css", "text/css", include_str!("../page/front.css")),
            file("/front.js", SCRIPT, &bundle(&[ADDRESS, FRONT].concat())),
        ],
    };
    files.extend([
        file("/style.css", "text/css", include_str!("../page/style.css")),
        file("/start.js", SCRIPT, include_str!("../page/start.js")),
        file("/main.js", SCRIPT, &bundle(MAIN)),
        file("/nowcam.js", SCRIPT, &module),
    ]);
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_module_is_one_file_that_knows_the_number_of_cameras() {
        let module = files(Some(3)).pop().unwrap().body;
        let module = str::from_utf8(&module).unwrap();
        assert!(!module.contains("import "), "a part is missing, or comes too late");
        assert!(module.contains("SERVED_CAMERAS = 3;") && module.contains("Encoding takes"));
    }
}
