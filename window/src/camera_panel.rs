//! The large camera's controls, and its snapshots.

use std::path::Path;

use nowcam_app::{Answer, Failure, Requests, Snapshot};
use nowcam_common::cameras::CameraName;
use nowcam_common::control::{AUTO, Control};
use nowcam_common::request::{ImageFormat, Reply, Request};
use nowcam_common::units::{Span, Time};
use nowcam_host::{Mailbox, spawn};
use tracing::{info, warn};

use crate::colours::{AMBER, BLUE, Badge, Colour, DARK};
use crate::text::wrapped;

const NOTICE_TIME: Span = Span::secs(8);
const MAX_ROWS: usize = 9;
const BUTTON: Colour = [70, 70, 70, 255];

/// A label, its ground, and the control and value that a click on it sets.
pub type Cell = (String, Colour, Option<(String, String)>);

pub struct CameraPanel {
    requests: Requests,
    /// The camera whose controls are shown, while they are.
    camera: Option<CameraName>,
    controls: Option<Vec<Control>>,
    asked: Option<Answer>,
    snapshot: Option<Answer>,
    /// What has become of a snapshot, from the thread that writes it.
    saved: Mailbox<Result<String, Failure>>,
    notice: Option<(Time, Result<String, Failure>)>,
}

impl CameraPanel {
    pub fn new(requests: Requests) -> Self {
        let (camera, controls, asked, snapshot, saved, notice) = Default::default();
        Self { requests, camera, controls, asked, snapshot, saved, notice }
    }

    pub fn toggle(&mut self, camera: &CameraName) {
        if self.camera.take().is_none() {
            (self.camera, self.controls) = (Some(camera.clone()), None);
            self.set(None);
        }
    }

    /// With `None`, it only reads the controls.
    pub fn set(&mut self, setting: Option<(String, String)>) {
        let camera = self.camera.as_ref().map(ToString::to_string);
        self.asked = Some(self.requests.ask(Request {
            camera,
            set: Vec::from_iter(setting),
            ..Request::default()
        }));
    }

    pub fn take_snapshot(&mut self, camera: &CameraName) {
        let request = Request {
            camera: Some(camera.to_string()),
            snapshot: Some(ImageFormat::Jpeg),
            ..Request::default()
        };
        self.snapshot.get_or_insert_with(|| self.requests.ask(request));
    }

    /// Takes the replies that have come. `large` is the camera that the window shows large.
    pub fn update(&mut self, now: Time, large: &CameraName) {
        if self.camera.take_if(|it| it != large).is_some() {
            self.toggle(large);
        }
        let mut news = self.saved.try_take();
        match reply_to(&mut self.asked) {
            Some(Ok(reply)) => self.controls = Some(reply.controls),
            Some(Err(failure)) => {
                self.camera.take_if(|_| self.controls.is_none());
                news = Some(Err(failure));
            }
            None => {}
        }
        if let Some(outcome) = reply_to(&mut self.snapshot) {
            let saved = self.saved.clone();
            spawn("snapshot", move || saved.put(outcome.and_then(save)));
        }
        if let Some(news) = news {
            news.as_ref().map_or_else(|it| warn!("{it}"), |it| info!("{it}"));
            self.notice = Some((now, news));
        }
        self.notice.take_if(|it| now - it.0 > NOTICE_TIME);
    }

    /// From the bottom up.
    pub fn badges(&self) -> Vec<Badge> {
        let (text, ground) = match &self.notice {
            Some((_, Err(failure))) => (failure.to_string(), AMBER),
            _ if self.snapshot.is_some() => ("A snapshot is on its way".into(), DARK),
            Some((_, Ok(text))) => (text.clone(), DARK),
            None => return Vec::new(),
        };
        wrapped(&text).into_iter().rev().map(|it| (it, ground)).collect()
    }

    pub fn rows(&self) -> Vec<Vec<Cell>> {
        let only = |text: &str| vec![vec![(text.into(), DARK, None)]];
        let row = |control: &Control| {
            let button = |label: &str, value: Option<String>, ground| {
                Some((label.into(), ground, Some((control.name.clone(), value?))))
            };
            let auto = control.choices.iter().find(|it| *it == AUTO).cloned();
            let cells = [
                Some((format!("{}  {}", control.name, control.value), DARK, None)),
                button(AUTO, auto, if control.value == AUTO { BLUE } else { BUTTON }),
                button(" − ", control.stepped(false), BUTTON),
                button(" + ", control.stepped(true), BUTTON),
            ];
            cells.into_iter().flatten().collect()
        };
        match &self.controls {
            _ if self.camera.is_none() => Vec::new(),
            None => only("asking the sender for the camera's controls"),
            Some(all) if !all.iter().any(|it| it.common) => only("this camera has no controls"),
            Some(all) => all.iter().filter(|it| it.common).take(MAX_ROWS).map(row).collect(),
        }
    }
}

fn reply_to(asked: &mut Option<Answer>) -> Option<Result<Reply, Failure>> {
    asked.as_mut()?.poll().inspect(|_| *asked = None)
}

fn save(reply: Reply) -> Result<String, Failure> {
    let snapshot = Snapshot::of(reply);
    let name = snapshot.usual_name();
    // The same name is the same picture.
    snapshot.save(Path::new(&name), true).map(|()| format!("saved {name}"))
}
