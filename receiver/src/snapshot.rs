//! `--snapshot`: runs a receiver until one picture has come, and saves it.

use std::io;
use std::path::Path;

use nowcam_app::{Cause, Failure, Outlets, Requests, Snapshot, Stop, cli};
use nowcam_common::request::Request;
use tracing::info;

use crate::config::Config;
use crate::run::run;

pub async fn save(
    mut config: Config,
    (file, overwrite): (&Path, bool),
    stop: Stop,
) -> Result<(), Failure> {
    let (camera, path) = cli::file_for_camera(file);
    let (camera, snapshot) = (camera.map(|it| it.to_string()), Some(Snapshot::format_of(path)?));
    if !overwrite && path.exists() {
        return Err(Snapshot::cannot_save(path, &io::ErrorKind::AlreadyExists.into()));
    }
    (config.window, config.mute) = (None, true);
    let (requests, settings) = (Requests::default(), std::mem::take(&mut config.controls));
    let fetch = async {
        for setting in &settings {
            requests.ask(Request::to_set(setting)).wait().await?;
        }
        requests.ask(Request { camera, snapshot, ..Request::default() }).wait().await
    };
    let (ran, fetched) = tokio::join!(
        async {
            (
                run(config, None, requests.clone(), Outlets::new(stop.clone())).await,
                requests.close(),
            )
                .0
        },
        async { (fetch.await, stop.request()).0 },
    );
    let snapshot = Snapshot::of(ran.and(fetched).map_err(|failure| match failure.cause() {
        Cause::Stopped => Failure::new(
            Cause::Network,
            "stopped before a snapshot had come; check the sender and the link, or allow more time",
        ),
        _ => failure,
    })?);
    snapshot.save(path, overwrite)?;
    info!("saved {}: {}", path.display(), snapshot.comment());
    Ok(())
}
