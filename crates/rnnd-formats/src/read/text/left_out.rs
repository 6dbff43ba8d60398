//! Lines that a table leaves out, which are named in notes.

use crate::read::sink::Sink;

/// Lines that were left out for one reason.
#[derive(Default)]
pub(super) struct LeftOut {
    first: Vec<usize>,
    count: usize,
}

impl LeftOut {
    pub fn add(&mut self, line: usize) {
        const SHOWN: usize = 5;
        self.first.extend((self.count < SHOWN).then_some(line));
        self.count += 1;
    }

    pub fn note(&self, reason: &str, sink: &mut Sink) {
        let lines = Vec::from_iter(self.first.iter().map(|line| format!("line {line}"))).join(", ");
        match self.count - self.first.len() {
            _ if self.count == 0 => {}
            0 => sink.note(format!("left out {lines}: {reason}")),
            more => sink.note(format!("left out {lines} and {more} more: {reason}")),
        }
    }
}
