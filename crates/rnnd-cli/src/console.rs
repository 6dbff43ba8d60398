//! What the commands print, and how they fail.
//!
//! Results go to standard output, through [`Console`]. Progress, notes, warnings and errors go to standard error. A
//! command returns a [`Failure`], which `main` turns into a message and an exit code.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rnnd::Progress;
use serde_json::Value;

/// Why a command stopped early.
pub enum Failure {
    /// The command could not do its work, for this reason. The exit code is 1, or 130 after Ctrl-C.
    Refused(String),
    /// The arguments are wrong, for this reason. The exit code is 2.
    Usage(String),
    /// The reader of the output closed the pipe, as `head` does. This is not an error, so the exit code is 0.
    ClosedPipe,
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        match (&error as &dyn std::error::Error).downcast_ref::<io::Error>() {
            Some(error) if error.kind() == io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Refused(error.to_string()),
        }
    }
}

/// Adds a file's path to an error.
pub trait About<T> {
    /// Turns an error into a [`Failure::Refused`] with the message `path: error`.
    fn about(self, path: &Path) -> Outcome<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, path: &Path) -> Outcome<T> {
        self.map_err(|error| Failure::Refused(format!("{}: {error}", path.display())))
    }
}

/// Writes the line `kind: message` to standard error. A few phrases in which the `rnnd` library names an option are
/// reworded to name its flag. The message may quote the contents of a file, so control characters are escaped.
pub fn tell(kind: &str, message: impl Display) {
    let safe = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    let _nowhere_to_report = writeln!(
        io::stderr(),
        "{kind}: {}",
        crate::with_flags(&message.to_string()).chars().map(safe).collect::<String>()
    );
}

#[derive(Clone, Copy)]
pub struct Console {
    pub json: bool,
}

impl Console {
    /// Prints a command's result to standard output: `json` if `--json` was given, and otherwise `text`.
    pub fn report(self, json: Value, text: impl Display) -> Outcome {
        let mut out = io::stdout().lock();
        Ok(if self.json { writeln!(out, "{json}") } else { writeln!(out, "{text}") }?)
    }
}

/// Returns a progress callback that draws a bar if standard error is a terminal. The bar appears at the first call, and
/// is cleared when the callback is dropped.
pub fn progress_bar() -> impl Fn(Progress) + Send + Sync {
    const STEPS: f64 = 1000.0;
    let style =
        ProgressStyle::with_template("{msg:10} {wide_bar} {percent:>3}% {elapsed}").expect("the template is valid");
    let bar = ProgressBar::new(STEPS as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    move |progress| {
        bar.set_message(progress.phase);
        bar.set_position((progress.fraction * STEPS) as u64);
    }
}
