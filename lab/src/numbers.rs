//! Parses numbers of milliseconds in the formats that people and spreadsheets write.

/// The maximum plausible value. Even a Unix time in milliseconds is smaller.
const MAX_MS: f64 = 1e14;

/// What a point or a comma means in a number that has only one of the two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoneSign {
    Decimal,
    /// It is a thousands separator if three digits follow it.
    Grouping,
}

/// Parses a file with a lone point or comma as the decimal separator. If that fails, it tries again
/// with it as the thousands separator. A trace's times must rise, which exposes the wrong choice.
pub fn either_way<T, E>(read: impl Fn(LoneSign) -> Result<T, E>) -> Result<T, E> {
    read(LoneSign::Decimal).or_else(|fault| read(LoneSign::Grouping).map_err(|_| fault))
}

/// Parses one cell. If it has both a point and a comma, the last one is the decimal separator and
/// the other is the thousands separator.
pub fn milliseconds(cell: &str, lone: LoneSign) -> Option<f64> {
    let cell = cell.to_lowercase();
    let cell = cell.strip_suffix("ms").unwrap_or(&cell).trim_end();
    let groups_by = |sign: char| {
        let is_group = |digits: &str| digits.len() == 3 && digits.parse::<u16>().is_ok();
        let mut groups = cell.split(sign);
        let first = groups.next().unwrap_or_default();
        let leads = first.len() <= 3 && !first.starts_with('0');
        lone == LoneSign::Grouping && leads && groups.all(is_group)
    };
    let grouping = match (cell.rfind('.'), cell.rfind(',')) {
        (Some(point), Some(comma)) if point < comma => '.',
        (Some(_), Some(_)) => ',',
        (Some(_), None) if groups_by('.') => '.',
        (None, Some(_)) if groups_by(',') => ',',
        _ => '\u{a0}',
    };
    let spaced = if groups_by(' ') { ' ' } else { grouping };
    let plain = cell.replace([grouping, spaced, '\u{a0}', '\u{202f}', '\'', '’'], "");
    plain.replace(',', ".").parse().ok().filter(|value: &f64| value.abs() < MAX_MS)
}
