//! Times searches for documents and searches that page through a cursor, in turns with ordinary searches for as many
//! rows. It prints as JSON the seconds that each method takes for a query at the recall `RECALL`. A cursor's beam grows
//! with each page, so ten pages may exceed that recall even with the narrowest beam. The search for a hundred rows is
//! then held to their recall.
//!
//! A *document* is a group of rows that have the same *label*, which is a string attached to a row. A search for
//! documents returns at most one row with each label.

use rnnd::{Answers, Hit, Index, Rows, Search};
use rnnd_bench_drivers::{K, Result, arguments, base, queries, timed, values};
use serde_json::json;

const LABELS: usize = 10_000;
const RECALL: f64 = 0.95;
const PASSES: usize = 7;

/// A way to search: it takes one query and a beam width, and returns the hits.
type Method<'a> = &'a dyn Fn(&[f32], usize) -> rnnd::Result<Vec<Hit>>;

/// Returns two beam widths whose recalls lie on either side of `target`, each with its weight in a linear
/// interpolation to that recall. If the first width tried already reaches it, that width is returned twice. `answer`
/// searches for all the queries with a given width.
fn beams(
    answer: impl Fn(usize) -> Result<Answers>,
    truth: &Answers,
    k: usize,
    target: f64,
) -> Result<[(usize, f64); 2]> {
    let (mut beam, mut last) = (K, None);
    loop {
        let recall = answer(beam)?.recall(truth, k);
        if recall >= target {
            let (narrower, share) =
                last.map_or((beam, 0.0), |(narrower, lower)| (narrower, (target - lower) / (recall - lower)));
            return Ok([(narrower, 1.0 - share), (beam, share)]);
        }
        (last, beam) = (Some((beam, recall)), beam + beam / 5);
    }
}

fn main() -> Result<()> {
    let [data] = arguments(["DATA_FOLDER"])?;
    let (base, batch) = (base(&data)?, queries(&data)?);
    let (dim, queries) = (batch.dim(), values(&batch));
    // Each row is labelled with the nearest of `LABELS` centres, so that a document's rows lie close together. The
    // centres are evenly spaced rows, which are a random sample because the benchmark's own data sets are shuffled.
    let centers = Vec::from_iter((0..LABELS).filter_map(|at| base.get(at * base.len() / LABELS)).flatten());
    let nearest = Index::builder().build(Rows::owned(centers, dim)?)?.search_batch(&base, &Search::nearest(1))?;
    let index = Index::builder().build(base.labels(nearest.iter().map(|hits| hits[0].id.to_string()))?)?;

    let search = |query: &[f32], search: Search<'_>| {
        let mut hits = Vec::new();
        index.search_with(query, &search, &mut hits).map(|()| hits)
    };
    let pages = |query: &[f32], beam: usize, count: usize| {
        let (mut cursor, mut hits) = (index.cursor(query, &Search::nearest(K).beam(beam))?, Vec::new());
        (0..count).try_for_each(|_| cursor.next_page(K).map(|page| hits.extend(page))).map(|()| hits)
    };
    let (ten, documents, hundred) = (Search::nearest(K), Search::nearest(K).per_label(1), Search::nearest(K * K));
    let methods: [(&str, Search<'_>, usize, Method<'_>); 5] = [
        ("ten_rows", ten, K, &|query, beam| search(query, ten.beam(beam))),
        ("ten_documents", documents, K, &|query, beam| search(query, documents.beam(beam))),
        ("first_page", ten, K, &|query, beam| pages(query, beam, 1)),
        ("ten_pages", hundred, K * K, &|query, beam| pages(query, beam, K)),
        ("hundred_rows", hundred, K * K, &|query, beam| search(query, hundred.beam(beam + K * K - K))),
    ];
    let answer = |method: Method<'_>, beam: usize| -> Result<Answers> {
        Ok(queries.chunks_exact(dim).map(|query| method(query, beam)).collect::<rnnd::Result<_>>()?)
    };
    let (mut chosen, mut report) = (Vec::new(), json!({}));
    for (name, wanted, k, method) in methods {
        let truth = index.search_batch(&batch, &wanted.exact())?;
        let is_matched = name == "hundred_rows" && report["ten_pages"]["beam"] == K;
        let target = report["ten_pages"]["recall"].as_f64().filter(|_| is_matched).unwrap_or(RECALL);
        let beams = beams(|beam| answer(method, beam), &truth, k, target)?;
        report[name] = json!({ "beam": beams[1].0, "recall": answer(method, beams[1].0)?.recall(&truth, k) });
        chosen.push(beams.map(|(beam, weight)| (beam, weight, f64::INFINITY)));
    }
    for _ in 0..PASSES {
        for (&(.., method), beams) in methods.iter().zip(&mut chosen) {
            beams.iter_mut().for_each(|(beam, _, best)| *best = best.min(timed(|| answer(method, *beam)).1));
        }
    }
    for ((name, ..), beams) in methods.iter().zip(chosen) {
        report[name]["seconds"] =
            json!(beams.iter().map(|(_, weight, best)| weight * best).sum::<f64>() / batch.len() as f64);
    }
    println!("{report}");
    Ok(())
}
