//! Sorts a program's flags by job, for `--help`.

use clap::Command;

/// A heading, and the ids of the flags under it, with spaces between them.
pub type Group = (&'static str, &'static str);

/// `--help` shows the groups and their flags in this order.
pub fn grouped(command: Command, groups: &[Group]) -> Command {
    let flags =
        groups.iter().flat_map(|(heading, ids)| ids.split_whitespace().map(|id| (*heading, id)));
    flags.enumerate().fold(command, |command, (place, (heading, id))| {
        command.mut_arg(id, |it| it.help_heading(heading).display_order(place))
    })
}
