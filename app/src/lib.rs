//! What makes both ends programs: flags, messages, stats, threads and stopping.

mod background;
mod console;
mod flags;
mod stats;
mod stop;

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

pub use background::Background;
pub use console::{announce, show_status};
pub use flags::{Flags, parse_flags};
pub use stats::Reporter;
pub use stop::Stop;

/// Parses the command line and runs a program until it ends or gets a signal to.
pub fn main<A: Parser, E: Display>(run: impl AsyncFnOnce(A, Stop) -> Result<(), E>) -> ExitCode {
    if let Some(kind) = std::env::var_os("NOWCAM_GENERATE") {
        return generate(A::command(), &kind.to_string_lossy());
    }
    let args = A::parse();
    console::install(A::command().get_name());
    let outcome = stop::runtime().block_on(run(args, stop::on_signals()));
    if let Err(error) = &outcome {
        console::fatal(error);
    }
    console::finish();
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Writes to standard output, for a flag that prints and exits. A closed pipe is no fault.
pub fn print(text: &str) {
    drop(io::stdout().write_all(text.as_bytes()));
}

/// Writes the manual page or a shell's completions, for packages.
fn generate(mut command: clap::Command, kind: &str) -> ExitCode {
    let mut text = Vec::new();
    let name = command.get_name().to_owned();
    let made = match kind.parse::<clap_complete::Shell>() {
        Ok(shell) => {
            clap_complete::generate(shell, &mut command, name, &mut text);
            Ok(())
        }
        Err(_) => clap_mangen::Man::new(command).render(&mut text),
    };
    made.and_then(|()| io::stdout().write_all(&text))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
