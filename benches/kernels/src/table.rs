//! Times kernels and prints the results as a Markdown table, with a line for each kernel and a column for each
//! instruction set that this CPU has.
//!
//! Speeds are in *terms* a nanosecond, where a term is the work on one vector component, usually a multiply-add. A line
//! may also give each speed as a share of the *peak*, which is the core's highest rate of multiply-adds, and may end
//! with the speed of the SimSIMD library.

use std::time::{Duration, Instant};

use rnnd_distance::Isa;

use crate::peak::Peak;

/// The number of turns for which each entry of a line is timed, in rotation with the others. An entry's fastest turn
/// counts, since other programs can only slow a turn down.
const TURNS: usize = 25;
/// The time that a turn should last at least. An entry's runs in a turn are doubled until they take this long.
const TURN: Duration = Duration::from_micros(300);

/// Something to time, with the number of multiply-adds or other terms that one run of it computes.
pub struct Work<'a> {
    terms: usize,
    run: Box<dyn FnMut() + 'a>,
}

impl<'a> Work<'a> {
    pub fn new(terms: usize, run: impl FnMut() + 'a) -> Self {
        Self { terms, run: Box::new(run) }
    }

    /// Runs the work `runs` times, and returns the total time.
    fn time(&mut self, runs: usize) -> Duration {
        let start = Instant::now();
        (0..runs).for_each(|_| (self.run)());
        start.elapsed()
    }
}

/// Returns the best speed of each of `works`, in terms a nanosecond.
fn speeds(works: &mut [Work<'_>]) -> Vec<f64> {
    let enough_runs = |work: &mut Work<'_>| (0..).map(|power| 1 << power).find(|&runs| work.time(runs) >= TURN);
    let (runs, mut best) = (Vec::from_iter(works.iter_mut().filter_map(enough_runs)), vec![0f64; works.len()]);
    for _ in 0..TURNS {
        for ((work, &runs), best) in works.iter_mut().zip(&runs).zip(&mut best) {
            *best = best.max((work.terms * runs) as f64 / work.time(runs).as_nanos() as f64);
        }
    }
    best
}

fn figure(speed: f64) -> String {
    format!("{speed:.*}", usize::from(speed < 10.0))
}

pub struct Table {
    isas: Vec<Isa>,
    /// Only the lines whose names contain this are timed.
    word: String,
}

impl Table {
    /// Prints the table's header, and the lines for the two peaks if their names contain `word`.
    pub fn start(word: String) -> Self {
        let isas = Vec::from_iter(Isa::with_variants().into_iter().filter(|isa| isa.name() != "model"));
        let names = String::from_iter(isas.iter().map(|isa| format!(" {} |", isa.variant_name())));
        println!("| terms a nanosecond (share of the peak) |{names} SimSIMD |");
        println!("| --- |{}", " ---: |".repeat(isas.len() + 1));
        let table = Self { isas, word };
        table.line("peak: `f32` multiply-adds", None, |isa| Peak::Floats.work(isa), None);
        table.line("peak: byte multiply-adds", None, |isa| Peak::Bytes.work(isa), None);
        table
    }

    /// Times and prints one line, unless its `name` lacks `self.word`. `work` makes the work to time on an instruction
    /// set. If `peak` is given, each speed is followed by its share of that peak. `peer` is the same work in SimSIMD.
    pub fn line<'a>(&self, name: &str, peak: Option<Peak>, work: impl Fn(Isa) -> Work<'a>, peer: Option<Work<'a>>) {
        if !name.contains(&self.word) {
            return;
        }
        let (count, has_peer) = (self.isas.len(), peer.is_some());
        let peaks = self.isas.iter().filter_map(|&isa| Some(peak?.work(isa)));
        let speeds = speeds(&mut Vec::from_iter(self.isas.iter().map(|&isa| work(isa)).chain(peaks).chain(peer)));
        let share = |at: usize| peak.map(|_| format!(" ({:.0}%)", 100.0 * speeds[at] / speeds[count + at]));
        let cells = (0..count).map(|at| format!(" {}{} |", figure(speeds[at]), share(at).unwrap_or_default()));
        let peer = speeds.last().filter(|_| has_peer).map_or_else(String::new, |&speed| figure(speed) + " ");
        println!("| {name} |{} {peer}|", String::from_iter(cells));
    }
}
