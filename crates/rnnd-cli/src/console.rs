//! Results to standard output; progress, warnings and errors to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rnnd::Progress;
use serde_json::Value;

/// Why a command stopped early.
pub enum Failure {
    Refused(String),
    Usage(String),
    /// Whoever read the output has had enough, which is no error.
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

/// Names the file that a library error is about.
pub trait About<T> {
    fn about(self, path: &Path) -> Outcome<T>;
}

impl<T, E: Display> About<T> for Result<T, E> {
    fn about(self, path: &Path) -> Outcome<T> {
        self.map_err(|error| Failure::Refused(format!("{}: {error}", path.display())))
    }
}

/// Writes a line to standard error. It may quote a file, so control characters are escaped.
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
    /// Prints a command's result, in the form asked for.
    pub fn report(self, json: Value, text: impl Display) -> Outcome {
        let mut out = io::stdout().lock();
        Ok(if self.json { writeln!(out, "{json}") } else { writeln!(out, "{text}") }?)
    }
}

/// Shows progress on a terminal from its first call, until it is dropped.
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
