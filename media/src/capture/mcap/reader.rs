//! Reads the messages of an MCAP file from start to end, which also works where the index is missing.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use mcap::records::Record;
use mcap::sans_io::linear_reader::{LinearReadEvent, LinearReader, LinearReaderOptions};
use mcap::{McapError, parse_record};
use nowcam_common::units::Span;
use nowcam_host::Panic;

/// The longest record. It holds the largest message of a reliable channel.
const MAX_RECORD_BYTES: usize = 32 << 20;
const MAX_TOPIC_BYTES: usize = 256;
/// A longer break in the file, as while the robot was away, is shortened to this.
const MAX_BREAK: Span = Span::secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Video,
    Sound,
    Other,
}

pub struct Reader<R> {
    input: R,
    parser: LinearReader,
    schemas: BTreeMap<u16, Content>,
    /// By their numbers, which are in the order in which the file names them.
    pub topics: BTreeMap<u16, (Arc<str>, Content)>,
    /// The latest log time so far, in microseconds, and its place in the playback.
    latest: Option<(i64, Span)>,
    pub bytes_read: usize,
}

pub struct Message {
    pub topic: Arc<str>,
    pub content: Content,
    /// From the file's first message. Every reader of one file finds the same.
    pub at: Span,
    pub data: Vec<u8>,
}

impl Reader<BufReader<File>> {
    pub fn open(path: &Path) -> Result<Self, String> {
        File::open(path).map(|it| Self::new(BufReader::new(it))).map_err(|error| error.to_string())
    }
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Self {
        let options = LinearReaderOptions::default().with_record_length_limit(MAX_RECORD_BYTES);
        let (parser, (schemas, topics, latest, bytes_read)) =
            (LinearReader::new_with_options(options), Default::default());
        Self { input, parser, schemas, topics, latest, bytes_read }
    }

    /// The place of the latest message so far.
    pub fn length(&self) -> Span {
        self.latest.map_or(Span::ZERO, |(_, at)| at)
    }

    pub fn next_message(&mut self) -> Result<Option<Message>, String> {
        while let Some(event) = next_event(&mut self.parser)? {
            let (opcode, data) = match event {
                LinearReadEvent::ReadRequest(wanted) => {
                    let room = self.parser.insert(wanted.min(MAX_RECORD_BYTES));
                    let read = self.input.read(room).map_err(|error| error.to_string())?;
                    self.parser.notify_read(read);
                    self.bytes_read += read;
                    continue;
                }
                LinearReadEvent::Record { opcode, data } => (opcode, data),
            };
            use mcap::records::op::{CHANNEL, MESSAGE, SCHEMA};
            if ![SCHEMA, CHANNEL, MESSAGE].contains(&opcode) {
                continue;
            }
            match parse_record(opcode, data).map_err(explain)? {
                Record::Schema { header, .. } => {
                    let content = match (header.name.as_str(), header.encoding.as_str()) {
                        ("foxglove.CompressedVideo", "protobuf") => Content::Video,
                        ("foxglove.RawAudio", "protobuf") => Content::Sound,
                        _ => Content::Other,
                    };
                    self.schemas.insert(header.id, content);
                }
                Record::Channel(it) if it.topic.len() <= MAX_TOPIC_BYTES => {
                    let content =
                        self.schemas.get(&it.schema_id).copied().unwrap_or(Content::Other);
                    self.topics.insert(it.id, (it.topic.into(), content));
                }
                Record::Message { header, data } => {
                    let time = (header.log_time / 1000) as i64;
                    let (latest, length) = self.latest.unwrap_or((time, Span::ZERO));
                    let at = length + Span::micros(time - latest).clamp(-Span::secs(60), MAX_BREAK);
                    self.latest = Some((latest.max(time), length.max(at)));
                    if let Some((topic, content)) = self.topics.get(&header.channel_id).cloned() {
                        return Ok(Some(Message { topic, content, at, data: data.into_owned() }));
                    }
                }
                _ => {}
            }
        }
        Ok(None)
    }
}

/// In a build with overflow checks, the parser panics at a record that is longer than its chunk.
fn next_event(parser: &mut LinearReader) -> Result<Option<LinearReadEvent<'_>>, String> {
    let event = Panic::catch(move || parser.next_event());
    event.map_err(|_| "the lengths of its records do not add up")?.transpose().map_err(explain)
}

fn explain(error: McapError) -> String {
    match error {
        McapError::UnsupportedCompression(_) => {
            "it is compressed, which `mcap compress --compression none` undoes".into()
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_is_longer_than_its_chunk_is_an_error() {
        let record = |opcode: u8, body: &[u8]| {
            [&[opcode][..], &(body.len() as u64).to_le_bytes(), body].concat()
        };
        // Two times, the size, no checksum, no compression, and the size again.
        let size = 9u64.to_le_bytes();
        let chunk = [&[0; 16][..], &size, &[0; 8], &size, &record(0x80, &[0; 20])].concat();
        let file = [mcap::MAGIC, &record(mcap::records::op::CHUNK, &chunk)].concat();
        assert!(Reader::new(&file[..]).next_message().is_err());
    }
}
