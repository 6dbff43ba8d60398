//! Builds one index for `benches/run`, and prints as JSON what each phase of the build cost and how long each thread
//! was busy in that phase.
//!
//! The arguments are a file of vectors, the number of threads, and `true` or `false` for whether to pin the threads to
//! cores. The program needs Linux, because it reads the threads' times from `/proc`.

use std::collections::BTreeMap;
use std::sync::Mutex;

use rnnd::Index;
use rnnd_formats::Reader;
use serde_json::{Value, json};

/// Returns the seconds that each of the build's threads has spent running so far, keyed by the thread's name.
fn busy_seconds() -> BTreeMap<String, f64> {
    let of_thread = |task: std::fs::DirEntry| {
        let read = |file| std::fs::read_to_string(task.path().join(file)).ok();
        let name = read("comm").filter(|name| name.starts_with("rnnd-"))?;
        Some((name, read("schedstat")?.split(' ').next()?.parse::<f64>().ok()? / 1e9))
    };
    std::fs::read_dir("/proc/self/task").into_iter().flatten().flatten().filter_map(of_thread).collect()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, base, threads, pin] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: measure-phases FILE THREADS true|false".into());
    };
    // This records the threads' busy times at the start of each phase, and once more when the build ends.
    let starts = Mutex::new(vec![("rows", BTreeMap::new())]);
    let builder = Index::builder().threads(threads.parse()?).pin(pin.parse()?).progress(|progress| {
        let mut starts = starts.lock().expect("nothing here panics");
        if progress.fraction == 1.0 || starts.iter().all(|(phase, _)| *phase != progress.phase) {
            starts.push((progress.phase, busy_seconds()));
        }
    });
    let index = builder.build(Reader::new().read([base])?.rows)?;

    let starts = starts.lock().expect("nothing here panics");
    let costs = rnnd::__private::costs(index.build_report().ok_or("a build has a report")?);
    let phases = costs.iter().zip(starts.array_windows()).map(|(cost, [(_, before), (_, after)])| {
        json!({
            "phase": cost.phase,
            "seconds": cost.time.as_secs_f64(),
            "busy_seconds": Vec::from_iter(after.iter().map(|(name, end)| end - before.get(name).unwrap_or(&0.0))),
            "lock_seconds": cost.tally.lock_waits.as_secs_f64(),
            "bytes_per_row": cost.tally.bytes as f64 / index.len() as f64,
        })
    });
    println!("{}", Value::from_iter(phases));
    Ok(())
}
