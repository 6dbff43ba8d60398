//! Counts the lines of a text table that are skipped, such as comments, so that one note can tell the user about them.

use crate::read::sink::Sink;

/// The lines that were skipped for one reason.
#[derive(Default)]
pub(super) struct LeftOut {
    /// The numbers of the first few of these lines.
    first: Vec<usize>,
    count: usize,
}

impl LeftOut {
    pub fn add(&mut self, line: usize) {
        const SHOWN: usize = 5;
        self.first.extend((self.count < SHOWN).then_some(line));
        self.count += 1;
    }

    /// Adds to `sink`, which collects what is read, a note that names the first few of these lines and gives the
    /// `reason`. It adds nothing if no line was skipped.
    pub fn note(&self, reason: &str, sink: &mut Sink) {
        let lines = Vec::from_iter(self.first.iter().map(|line| format!("line {line}"))).join(", ");
        match self.count - self.first.len() {
            _ if self.count == 0 => {}
            0 => sink.note(format!("left out {lines}: {reason}")),
            more => sink.note(format!("left out {lines} and {more} more: {reason}")),
        }
    }
}
