//! One MCAP file. It is whole at all times: each write ends with a footer, which the next one replaces. So
//! any reader opens it after a crash or a full disk, and only the index is missing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use foxglove::Encode;
use foxglove::messages::{CompressedVideo, RawAudio};
use mcap::records::{MessageHeader, Metadata, op};
use mcap::write::NoSeek;
use mcap::{McapResult, WriteOptions};
use nowcam_common::units::{Span, Time};
use nowcam_host::lock;
use tracing::warn;

use super::clock::Place;
use super::{Entry, Kind, json_schema};
use crate::record::Error;
use crate::record::names::sync_folder;

/// A sender that restarts may use other channels each time.
const MAX_TOPICS: usize = 1024;
/// A topic of JSON gets this one beside it, for the messages that are not JSON.
const BYTES_SUFFIX: &str = "/bytes";

pub struct McapFile {
    path: PathBuf,
    file: File,
    /// Where the footer begins.
    length: u64,
    writer: mcap::Writer<NoSeek<Pending>>,
    pending: Pending,
    topics: BTreeMap<String, Topic>,
    epoch: Option<Span>,
}

/// The bytes that are not in the file yet.
#[derive(Clone, Default)]
struct Pending(Arc<Mutex<Vec<u8>>>);

#[derive(Clone, Copy)]
struct Topic {
    channel: u16,
    is_json: bool,
    count: u32,
}

impl McapFile {
    pub fn create(path: PathBuf) -> Result<Self, Error> {
        let file =
            File::create(&path).map_err(|error| Error::Create(path.clone(), error.into()))?;
        sync_folder(&path);
        let (pending, library) =
            (Pending::default(), concat!("nowcam ", env!("CARGO_PKG_VERSION")));
        let options = WriteOptions::new().library(library).disable_seeking(true);
        let writer = options.create(NoSeek::new(pending.clone()));
        let writer = writer.map_err(|error| Error::Write(path.clone(), error.to_string()))?;
        let mut file =
            Self { path, file, length: 0, writer, pending, topics: BTreeMap::new(), epoch: None };
        file.commit().map(|()| file)
    }

    pub fn name_camera(&mut self, topic: &str) -> Result<(), Error> {
        let added = self.topic(topic, Kind::Video { key: true }, &[]);
        added.map(drop).map_err(|error| self.failed(&error))
    }

    pub fn write(&mut self, entry: &Entry, place: Place) -> Result<(), Error> {
        self.try_to_write(entry, place).map_err(|error| self.failed(&error))
    }

    /// Ends the chunk, and puts it on the disk.
    pub fn commit(&mut self) -> Result<(), Error> {
        self.writer.flush().map_err(|error| self.failed(&error))?;
        self.store(&footer())
    }

    /// Adds the index, which has a footer of its own.
    pub fn finish(mut self) -> Result<(), Error> {
        self.commit()?;
        self.writer.finish().map_err(|error| self.failed(&error))?;
        self.store(&[])
    }

    fn try_to_write(&mut self, entry: &Entry, place: Place) -> McapResult<()> {
        if self.epoch.replace(place.epoch) != Some(place.epoch) {
            let fields = [
                ("format", "1".into()),
                ("epoch_ns", (i128::from(place.epoch.as_micros()) * 1000).to_string()),
                ("from_log_time", place.nanos().to_string()),
            ];
            let metadata = fields.into_iter().map(|(name, value)| (name.into(), value)).collect();
            self.writer.write_metadata(&Metadata { name: "nowcam".into(), metadata })?;
        }
        let mut name = entry.topic.clone();
        if self.topics.get(&name).is_some_and(|it| it.is_json) && !json_schema::is_json(&entry.data)
        {
            name += BYTES_SUFFIX;
        }
        let Some(topic) = self.topic(&name, entry.kind, &entry.data)? else { return Ok(()) };
        if topic.count == 0 && entry.kind == (Kind::Video { key: false }) {
            warn!(
                "the recording leaves out pictures that came after their file was closed; use a longer --segment"
            );
            return Ok(());
        }
        topic.count = topic.count.saturating_add(1);
        let answers = entry.answers.filter(|it| *it > Time::ZERO).unwrap_or(place.robot_time);
        let header = MessageHeader {
            channel_id: topic.channel,
            sequence: topic.count,
            log_time: place.nanos(),
            publish_time: Place { robot_time: answers, ..place }.nanos(),
        };
        self.writer.write_to_known_channel(&header, &entry.data)
    }

    /// A new topic's first message decides whether it is JSON.
    fn topic(&mut self, name: &str, kind: Kind, first: &[u8]) -> McapResult<Option<&mut Topic>> {
        if !self.topics.contains_key(name) {
            if self.topics.len() >= MAX_TOPICS {
                warn!(
                    "the recording leaves out {name}, as it has {MAX_TOPICS} topics; use fewer channels, or --segment"
                );
                return Ok(None);
            }
            let is_json = kind == Kind::Data && json_schema::is_json(first);
            let (schema, encoding) = match kind {
                Kind::Video { .. } => (CompressedVideo::get_schema(), "protobuf"),
                Kind::Sound => (RawAudio::get_schema(), "protobuf"),
                Kind::Data if is_json => (json_schema::of(name, first), "json"),
                Kind::Data => (None, "application/octet-stream"),
            };
            let schema = schema
                .map_or(Ok(0), |it| self.writer.add_schema(&it.name, &it.encoding, &it.data))?;
            let channel = self.writer.add_channel(schema, name, encoding, &BTreeMap::new())?;
            self.topics.insert(name.into(), Topic { channel, is_json, count: 0 });
        }
        Ok(self.topics.get_mut(name))
    }

    fn store(&mut self, ending: &[u8]) -> Result<(), Error> {
        let mut bytes = std::mem::take(&mut *lock(&self.pending.0));
        let added = bytes.len() as u64;
        if added == 0 {
            return Ok(());
        }
        bytes.extend(ending);
        let footer = footer();
        let write = |(at, part): (usize, _)| self.file.write_all_at(part, self.length + at as u64);
        if let Err(error) = in_safe_order(&bytes, &footer).into_iter().try_for_each(write) {
            // The old footer's room is still ours.
            drop(self.file.set_len(self.length + footer.len() as u64));
            drop(self.file.write_all_at(&footer, self.length));
            return Err(self.failed(&error));
        }
        self.length += added;
        match self.file.sync_data() {
            // A device cannot be synced.
            Err(error) if error.kind() != io::ErrorKind::InvalidInput => Err(self.failed(&error)),
            _ => Ok(()),
        }
    }

    fn failed(&self, error: &dyn ToString) -> Error {
        Error::Write(self.path.clone(), error.to_string())
    }
}

impl Write for Pending {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The writes, with their offsets, that put `bytes` in the place of the old footer. `bytes` end with a footer.
///
/// A kill can cut a long write short. So the file first gets a footer at its new end, for readers that begin
/// there, and loses the old one last, at which the other readers stop.
fn in_safe_order<'a>(bytes: &'a [u8], footer: &'a [u8]) -> [(usize, &'a [u8]); 3] {
    let (head, rest) = bytes.split_at(footer.len());
    [(rest.len(), footer), (head.len(), rest), (0, head)]
}

/// The end of a file with no summary. Zeros in these two records mean "none".
fn footer() -> Vec<u8> {
    let empty = |opcode: u8, length: usize| {
        [&[opcode][..], &(length as u64).to_le_bytes(), &vec![0; length]].concat()
    };
    [&empty(op::DATA_END, 4)[..], &empty(op::FOOTER, 20), mcap::MAGIC].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_is_cut_short_leaves_a_footer_for_both_kinds_of_reader() {
        let footer = footer();
        let bytes = [&[7; 300][..], &footer].concat();
        let [first, (at, long), last] = in_safe_order(&bytes, &footer);
        let after = |writes: &[(usize, &[u8])]| {
            let mut file = footer.clone();
            for (at, part) in writes {
                file.resize(file.len().max(at + part.len()), 0);
                file[*at..][..part.len()].copy_from_slice(part);
            }
            file
        };
        for written in 0..=long.len() {
            let file = after(&[first, (at, &long[..written])]);
            assert!(file.starts_with(&footer) && file.ends_with(&footer), "{written}");
        }
        assert_eq!(after(&[first, (at, long), last]), bytes);
    }
}
