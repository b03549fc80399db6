//! Turns the messages of the channel `status` into lines of text for the screen.

use std::collections::VecDeque;
use std::sync::Arc;

use serde_json::Value;

use crate::text::escape;
use crate::units::{Span, Time};

pub const MAX_FIELDS: usize = 16;
pub const MAX_LINE_CHARACTERS: usize = 64;
/// Parsing a larger message would hold up the picture.
pub const MAX_STATUS_BYTES: usize = 60_000;
/// A message is old after this long, or after so many of its usual intervals if that is longer.
const OLD: (Span, f64) = (Span::secs(2), 3.0);
/// The usual interval is the median of this many, so that neither an outage nor a burst sets it.
const INTERVALS: usize = 5;
/// Nobody reads figures that change faster, and each new line has to be drawn.
const REFRESH: Span = Span::ms(100);

#[derive(Default)]
pub struct Telemetry {
    unread: Option<Arc<[u8]>>,
    came: Option<Time>,
    intervals: VecDeque<Span>,
    lines: Arc<[String]>,
    refreshed: Option<Time>,
}

impl Telemetry {
    pub fn on_message(&mut self, came: Time, message: Arc<[u8]>) {
        self.intervals.extend(self.came.replace(came).map(|last| came - last));
        if self.intervals.len() > INTERVALS {
            self.intervals.pop_front();
        }
        self.unread = Some(message);
    }

    pub fn lines(&mut self, now: Time) -> Arc<[String]> {
        let is_due = self.refreshed.is_none_or(|it| now - it >= REFRESH);
        if let Some(message) = self.unread.take_if(|_| is_due) {
            (self.lines, self.refreshed) = (lines_of(&message).into(), Some(now));
        }
        Arc::clone(&self.lines)
    }

    pub fn is_old(&self, now: Time) -> bool {
        let mut intervals = Vec::from(self.intervals.clone());
        intervals.sort();
        let usual = intervals.get(intervals.len().saturating_sub(1) / 2).copied();
        self.came.is_some_and(|came| now - came > OLD.0.max(usual.unwrap_or_default() * OLD.1))
    }
}

/// One line for each field, in the message's order, or else what is wrong with the message.
pub fn lines_of(message: &[u8]) -> Vec<String> {
    if message.len() > MAX_STATUS_BYTES {
        return vec![format!("The status is over {MAX_STATUS_BYTES} bytes."), "Send less.".into()];
    }
    let Ok(Value::Object(fields)) = serde_json::from_slice(message) else {
        let cure = r#"Send one such as {"battery":"78 %"}."#;
        return vec!["The status is no JSON object.".into(), cure.into()];
    };
    let line = |(name, value): (&String, &Value)| match value {
        Value::String(text) => shortened(&format!("{name} {text}")),
        other => shortened(&format!("{name} {other}")),
    };
    let left_out = fields.len().saturating_sub(MAX_FIELDS);
    let more = (left_out > 0).then(|| format!("{left_out} more left out"));
    fields.iter().take(MAX_FIELDS).map(line).chain(more).collect()
}

fn shortened(line: &str) -> String {
    let line = escape(line);
    match line.chars().nth(MAX_LINE_CHARACTERS) {
        Some(_) => line.chars().take(MAX_LINE_CHARACTERS - 1).chain(['…']).collect(),
        None => line,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_field_is_one_line_of_plain_text() {
        let message = r#"{"speed":1.2,"battery":"78 %","a\nb":"<b>\u001b","arm":{"x":[1,null]}}"#;
        assert_eq!(
            lines_of(message.as_bytes()),
            ["speed 1.2", "battery 78 %", r"a\nb <b>\u{1b}", r#"arm {"x":[1,null]}"#]
        );
    }

    #[test]
    fn what_does_not_fit_is_left_out_and_that_is_said() {
        let fields = (0..20).map(|n| format!(r#""{n}":"{}""#, "é".repeat(62 + n)));
        let lines = lines_of(format!("{{{}}}", Vec::from_iter(fields).join(",")).as_bytes());
        assert_eq!(lines[0], format!("0 {}", "é".repeat(62)));
        assert_eq!(lines[1], format!("1 {}…", "é".repeat(61)));
        assert_eq!(lines[MAX_FIELDS..], ["4 more left out"]);
    }

    #[test]
    fn another_kind_of_message_is_named_with_the_cure() {
        let deep = r#"{"a":"#.repeat(10_000);
        for message in [&b""[..], b"[1]", b"78", b"{\"a\":\"\xff\"}", deep.as_bytes()] {
            assert_eq!(lines_of(message)[0], "The status is no JSON object.");
        }
        assert_eq!(lines_of(&[b' '; MAX_STATUS_BYTES + 1])[0], "The status is over 60000 bytes.");
    }

    #[test]
    fn it_is_old_after_two_seconds_or_three_usual_intervals() {
        let at = |ms| Time::ZERO + Span::ms(ms);
        for (times, limit) in [
            (&[0][..], 2000),
            (&[0, 100, 200, 60_000], 2000),
            (&[0, 5000, 10_000, 10_001, 15_001], 15_000),
        ] {
            let mut telemetry = Telemetry::default();
            times.iter().for_each(|ms| telemetry.on_message(at(*ms), [].into()));
            let end = times[times.len() - 1] + limit;
            assert_eq!([end, end + 1].map(|ms| telemetry.is_old(at(ms))), [false, true]);
        }
    }

    #[test]
    fn a_quick_source_is_read_ten_times_a_second_and_its_last_message_is_shown() {
        let (mut telemetry, at) = (Telemetry::default(), |ms| Time::ZERO + Span::ms(ms));
        for ms in [0, 10, 20] {
            telemetry.on_message(at(ms), format!(r#"{{"ms":{ms}}}"#).as_bytes().into());
            assert_eq!(*telemetry.lines(at(ms)), ["ms 0"]);
        }
        assert_eq!(*telemetry.lines(at(100)), ["ms 20"]);
    }
}
