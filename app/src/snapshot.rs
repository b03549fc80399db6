//! A camera's own picture, as a file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use nowcam_common::request::{ImageFormat, Reply};

use crate::{Cause, Failure};

/// The last time that RFC 3339 can write, in microseconds since 1970.
const YEAR_9999: u64 = 253_402_300_799_000_000;

/// One picture of a camera at its source's full size. The file's comment names the camera and the capture time too.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// The camera's name.
    pub camera: String,
    /// The capture time on the robot's monotonic clock, as a frame has it.
    pub robot_time: Duration,
    /// The capture time on the robot's wall clock.
    pub wall_time: SystemTime,
    /// The bytes of a JPEG or PNG file.
    pub data: Vec<u8>,
}

#[doc(hidden)]
impl Snapshot {
    pub fn of(Reply { camera, robot_time_us, wall_time_us, file, .. }: Reply) -> Self {
        let wall_time = SystemTime::UNIX_EPOCH + Duration::from_micros(wall_time_us.min(YEAR_9999));
        Self { camera, robot_time: Duration::from_micros(robot_time_us), wall_time, data: file }
    }

    pub fn format_of(path: &Path) -> Result<ImageFormat, Failure> {
        match path.extension().map(|it| it.to_ascii_lowercase()).as_ref().and_then(|it| it.to_str())
        {
            Some("jpg" | "jpeg") => Ok(ImageFormat::Jpeg),
            Some("png") => Ok(ImageFormat::Png),
            _ => Err(Failure::new(
                Cause::InvalidConfig,
                format!(
                    "cannot save a snapshot as {}: the name must end in .jpg or .png",
                    path.display()
                ),
            )),
        }
    }

    pub fn comment(&self) -> String {
        let (captured, robot_time) =
            (humantime::format_rfc3339_micros(self.wall_time), self.robot_time.as_secs_f64());
        format!("nowcam camera={} captured={captured} robot_time={robot_time:.6}", self.camera)
    }

    /// Such as `front-2026-01-31T12-00-00.000Z.jpg`.
    pub fn usual_name(&self) -> String {
        format!("{}-{}.jpg", self.camera, humantime::format_rfc3339_millis(self.wall_time))
            .replace(':', "-")
    }

    pub fn save(&self, path: &Path, overwrite: bool) -> Result<(), Failure> {
        let file = if overwrite { File::create(path) } else { File::create_new(path) };
        let write = |mut file: File| {
            file.write_all(&self.data).inspect_err(|_| drop(fs::remove_file(path)))
        };
        file.and_then(write).map_err(|error| Self::cannot_save(path, &error))
    }

    pub fn cannot_save(path: &Path, error: &io::Error) -> Failure {
        let (path, cure) =
            (path.display(), "check that the folder exists, is writable and has room");
        match error.kind() {
            io::ErrorKind::AlreadyExists => Failure::new(
                Cause::FileExists,
                format!("{path} exists; choose another name, or add --overwrite"),
            ),
            _ => Failure::new(Cause::Output, format!("cannot write {path}: {error}; {cure}")),
        }
    }
}
