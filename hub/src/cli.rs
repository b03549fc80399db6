//! Runs the hub, or one of the commands that manage its keys and links.

use std::process::ExitCode;

use nowcam_app::{cli, require};

use crate::flags::Flags;
use crate::{commands, run};

pub fn main() -> ExitCode {
    cli::main(&[], async |flags: Flags, stop| {
        let has_command = flags.new_key.is_some() || flags.web_link.is_some();
        require(
            has_command || flags.allow.is_empty(),
            "--allow goes with --web-link or --new-key",
        )?;
        if let Some(name) = &flags.new_key {
            commands::add_robot(&flags, name)
        } else if let Some(robot) = &flags.web_link {
            commands::add_link(&flags, robot.as_deref())
        } else if let Some(id) = &flags.revoke {
            commands::revoke(&flags, id)
        } else if flags.list_links {
            commands::list_links(&flags)
        } else {
            run::run(&flags, stop).await
        }
    })
}
