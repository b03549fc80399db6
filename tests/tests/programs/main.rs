//! End-to-end tests of the built programs.

mod browser;
mod camera;
mod camera_requests;
mod connection;
mod crashes;
mod data_modes;
mod delay;
mod driving;
mod encoders;
mod errors;
mod libraries;
mod messages;
mod microphone;
mod networks;
mod other_programs;
mod pictures;
mod recording;
mod released;
mod several_cameras;
mod sources;
mod streaming;
mod talk;
mod whep;
mod window;

const VIDEO_CODECS: [&str; 3] = ["mpeg4", "h263", "h264"];
const AUDIO_CODECS: [&str; 5] = ["aac-ld", "aac", "opus", "gsm", "g723"];
