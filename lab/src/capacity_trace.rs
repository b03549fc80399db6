//! Reads capacity traces in Mahimahi's format. Each line is a time, in milliseconds, at which the
//! link can deliver one packet.

use std::path::Path;

use nowcam_common::text::{self, excerpt};
use nowcam_common::units::Span;

use crate::Error;
use crate::numbers::{LoneSign, either_way, milliseconds};

const MAX_BYTES: u64 = 64 << 20;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    #[error(
        "line {0}: \"{1}\" is not a whole number of milliseconds; a capacity trace has one on each line"
    )]
    NotANumber(usize, String),
    #[error("line {0}: the time goes back; sort the rows")]
    Unsorted(usize),
    #[error("it holds no times; a capacity trace is a rising list of milliseconds")]
    Empty,
}

pub fn load(path: &Path) -> Result<Vec<Span>, Error> {
    let failed = |cause: String| Error::Read(path.into(), cause);
    let text = text::read(path, MAX_BYTES).map_err(|error| failed(error.to_string()))?;
    parse(&text).map_err(|fault| failed(fault.to_string()))
}

/// Text above the first number is a title, and `#` starts a comment.
pub fn parse(text: &str) -> Result<Vec<Span>, Fault> {
    either_way(|lone| parse_with(text, lone))
}

fn parse_with(text: &str, lone: LoneSign) -> Result<Vec<Span>, Fault> {
    let whole =
        |cell| milliseconds(cell, lone).filter(|ms| (0.0..4e9).contains(ms) && ms % 1.0 == 0.0);
    let mut slots: Vec<Span> = Vec::new();
    for (line, row) in (1..).zip(text.lines()) {
        let cell = text::only_cell(row);
        let several = || cell.split_whitespace().map(whole).collect::<Option<Vec<_>>>();
        let Some(times) = whole(cell).map(|ms| vec![ms]).or_else(several) else {
            if cell.starts_with("# ") || slots.is_empty() && cell.contains(char::is_alphabetic) {
                continue;
            }
            return Err(Fault::NotANumber(line, excerpt(cell)));
        };
        for time in times.into_iter().map(Span::from_ms) {
            if slots.last().is_some_and(|last| time < *last) {
                return Err(Fault::Unsorted(line));
            }
            slots.push(time);
        }
    }
    if slots.last().is_some_and(|last| *last > Span::ZERO) { Ok(slots) } else { Err(Fault::Empty) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheets_forms_read_the_same() {
        for saved in [
            "0 48\n7797",
            "Monday's drive\n\"\"\nms\n0,\n48,\n\"7,797\",\n,",
            "sep=;\n0;\n48;\n7.797;",
            "```\n0E+00\n4.8E+01\n# tunnel\n7.797E+03\n```",
            "0.000\n４８.000\n7797.000 ms",
        ] {
            let slots = parse(&text::decode(saved.as_bytes()));
            assert_eq!(slots, Ok([0, 48, 7797].map(Span::ms).into()), "{saved}");
        }
    }

    #[test]
    fn a_malformed_row_gets_its_line_and_cause() {
        assert_eq!(parse("1\nn/a"), Err(Fault::NotANumber(2, "n/a".into())));
        assert_eq!(parse("1\n2.5"), Err(Fault::NotANumber(2, "2.5".into())));
        assert_eq!(parse("9\n\n8"), Err(Fault::Unsorted(3)));
        assert_eq!(parse("title"), Err(Fault::Empty));
    }
}
