//! Reads delay traces: rows of `send_ms,arrival_ms`, in the various forms that spreadsheets save.

use std::path::Path;

use nowcam_common::text::{self, excerpt};

use crate::Error;
use crate::numbers::{LoneSign, either_way, milliseconds};

/// The maximum file size, which is enough for over three million packets.
const MAX_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Row {
    pub send_ms: f64,
    /// `None` for a lost packet.
    pub arrival_ms: Option<f64>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error("line 1: there is no header row with the columns send_ms and arrival_ms; add one")]
    NoHeader,
    #[error("line {0}: {1} is \"{2}\", which is not a number of milliseconds")]
    NotANumber(usize, &'static str, String),
    #[error(
        "line {0}: it has {1} fields where the header has {2}; a lost packet keeps its separator, and a decimal comma needs semicolons or quotes"
    )]
    FieldCount(usize, usize, usize),
    #[error("line {0}: send_ms goes back; sort the rows by it")]
    Unsorted(usize),
    #[error("no packet in it arrived")]
    Empty,
}

pub fn load(path: &Path) -> Result<Vec<Row>, Error> {
    let text =
        text::read(path, MAX_BYTES).map_err(|error| Error::Read(path.into(), error.to_string()))?;
    parse(&text).map_err(|fault| Error::Trace(path.into(), fault))
}

/// Any text above the header row is skipped as a title, and `#` starts a comment.
pub fn parse(text: &str) -> Result<Vec<Row>, Fault> {
    either_way(|lone| parse_with(text, lone))
}

fn parse_with(text: &str, lone: LoneSign) -> Result<Vec<Row>, Fault> {
    let mut lines = (1..).zip(text.lines());
    let (separator, width, send, arrival) =
        lines.find_map(|(_, line)| header(line)).ok_or(Fault::NoHeader)?;
    let mut rows: Vec<Row> = Vec::new();
    for (line, text) in lines {
        let mut fields = split(text, separator);
        // With spaces as separators, an empty last field is invisible, so add it back.
        fields.extend((separator == ' ' && fields.len() + 1 == width).then_some(""));
        // Skip empty rows, a row of units, and the rule under a Markdown table's header.
        let says_nothing = |field: &&str| matches!(&*letters_of(field), "" | "ms" | "milliseconds");
        if fields.iter().all(says_nothing) || text.starts_with("# ") {
            continue;
        }
        if fields.len() <= send.max(arrival)
            || fields.iter().skip(width).any(|extra| !extra.is_empty())
        {
            return Err(Fault::FieldCount(line, fields.len(), width));
        }
        let read = |column: usize, name| {
            milliseconds(fields[column], lone)
                .ok_or_else(|| Fault::NotANumber(line, name, excerpt(fields[column])))
        };
        let send_ms = read(send, "send_ms")?;
        if rows.last().is_some_and(|last| send_ms < last.send_ms) {
            return Err(Fault::Unsorted(line));
        }
        rows.push(Row {
            send_ms,
            arrival_ms: (!fields[arrival].is_empty())
                .then(|| read(arrival, "arrival_ms"))
                .transpose()?,
        });
    }
    if rows.iter().any(|row| row.arrival_ms.is_some()) { Ok(rows) } else { Err(Fault::Empty) }
}

/// Parses a header row. Returns the separator, the number of columns, and the indices of the
/// `send_ms` and `arrival_ms` columns.
fn header(line: &str) -> Option<(char, usize, usize, usize)> {
    [',', ';', '\t', '|', ' '].into_iter().find_map(|separator| {
        let names = split(line, separator);
        let place = |wanted: &str| names.iter().position(|name| letters_of(name) == wanted);
        Some((separator, names.len(), place("sendms")?, place("arrivalms")?))
    })
}

fn split(line: &str, separator: char) -> Vec<&str> {
    let mut fields = text::cells(line, &[separator]);
    fields.retain(|field| separator != ' ' || !field.is_empty());
    fields
}

/// Letters and digits alone, in lower case, so that "Send (ms)" is the same name as "send_ms".
fn letters_of(text: &str) -> String {
    text.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_forms_read_the_same() {
        let plain = parse("send_ms,arrival_ms\n0,32.5\n1000.5,\n").unwrap();
        assert_eq!(
            plain,
            [
                Row { send_ms: 0.0, arrival_ms: Some(32.5) },
                Row { send_ms: 1000.5, arrival_ms: None }
            ]
        );
        for saved in [
            &b"\xef\xbb\xbfMy trace, Monday;;\r\n\r\nSend_ms;Arrival_ms;\r\n0;32,5;\r\n1.000,5;;\r\n;;\r\n"[..],
            b"\"send_ms\",\"arrival_ms\"\n\"0\",\"32,5\"\n\"1000,5\",\"\"",
            b"```csv\nSend Ms,Arrival (ms)\nms,ms\n0 ms,32.5 ms\n# lost\n1000.5ms,\n```",
            b"| send_ms | arrival_ms |\n|---|--:|\n| 0 | 32.5 |\n| 1000.5 | |",
            b"send_ms  arrival_ms\n0        32.5\n1000.5",
            b"note\tarrival_ms\tsend_ms\nx\t 32.5\t0\n\t\t1,000.5\n",
        ] {
            assert_eq!(parse(&text::decode(saved)).unwrap(), plain);
        }
    }

    #[test]
    fn grouped_thousands_are_told_from_decimals_by_the_rising_times() {
        let rows = parse("send_ms;arrival_ms\n980;1.010\n1.000;1.030").unwrap();
        assert_eq!(rows[0], Row { send_ms: 980.0, arrival_ms: Some(1010.0) });
    }

    #[test]
    fn a_malformed_row_gets_its_line_and_cause() {
        let fault =
            |rows: &str| parse(&format!("title\nsend_ms,arrival_ms\n5,9\n{rows}")).unwrap_err();
        assert_eq!(fault("\n6,NaN"), Fault::NotANumber(5, "arrival_ms", "NaN".into()));
        assert_eq!(fault("6,5,9,5"), Fault::FieldCount(4, 4, 2));
        assert_eq!(fault("6"), Fault::FieldCount(4, 1, 2));
        assert_eq!(fault("4,9"), Fault::Unsorted(4));
        assert_eq!(parse("1,2"), Err(Fault::NoHeader));
    }
}
