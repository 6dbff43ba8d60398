//! Measures what the C interface adds to the time of a search. This program and the C program `benches/c/search.c` take
//! turns at the same queries, and the seconds of each one's fastest pass over the queries are printed as JSON.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use rnnd::{Index, Search};
use rnnd_bench_drivers::{K, Result, arguments, queries, timed, values};
use serde_json::json;

const BEAM: usize = 20;
/// The number of times that each program loads the index. Where an index happens to lie in memory changes its speed by
/// a few percent, so one load would not give a fair comparison.
const LOADS: usize = 5;
/// The number of passes over the queries that each program makes after each load.
const PASSES: usize = 20;

fn main() -> Result<()> {
    let [data, index_path, program] = arguments(["DATA_FOLDER", "INDEX", "C_PROGRAM"])?;
    let batch = queries(&data)?;
    let (queries, mut hits, mut best) = (values(&batch), Vec::new(), [f64::INFINITY; 2]);
    for _ in 0..LOADS {
        let mut command = Command::new(&program);
        command.args([&index_path, &data.join("query.fvecs")]).args([batch.len(), BEAM].map(|count| count.to_string()));
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let (mut turns, output) = child.stdin.take().zip(child.stdout.take()).ok_or("the program has no pipes")?;
        let (index, search, mut lines) =
            (Index::load(&index_path)?, Search::nearest(K).beam(BEAM), BufReader::new(output).lines());
        for _ in 0..PASSES {
            // An empty line tells the C program to make one pass. It replies with the seconds that the pass took.
            writeln!(turns)?;
            let from_c: f64 = lines.next().ok_or("the C program failed")??.parse()?;
            let (outcome, from_rust) = timed(|| {
                queries.chunks_exact(index.dim()).try_for_each(|query| index.search_with(query, &search, &mut hits))
            });
            outcome?;
            best = [best[0].min(from_c), best[1].min(from_rust)];
        }
        drop(turns);
        child.wait()?;
    }
    println!("{}", json!({ "c_seconds": best[0], "rust_seconds": best[1] }));
    Ok(())
}
