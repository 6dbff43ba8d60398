//! Reads data sets in the `fvecs` format of the TEXMEX corpus, builds graphs on them, and caches results on disk so
//! that later runs of the benchmark start quickly.

use std::fs;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use bytemuck::{Pod, cast_slice, pod_collect_to_vec};
use rnnd_build::{Builder, Progress};
use rnnd_graph::{CsrLayer, Graph, Layout, Matrix, Metric};
use rnnd_support::Buffer;

use crate::Result;

/// Returns the values of an fvecs file's first `most` vectors, and their dimension. The values are in a `Buffer`, so
/// that they get huge pages wherever a real index's vectors would.
pub fn read_fvecs(path: &Path, most: usize) -> Result<(Buffer<f32>, usize)> {
    let bytes = fs::read(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let dim = u32::from_le_bytes(*bytes.first_chunk().ok_or("an fvecs file is empty")?) as usize;
    let records = bytes.chunks_exact(4 * (dim + 1)).take(most);
    let mut values = Buffer::<f32>::zeroed(records.len() * dim)?;
    for (row, record) in values.as_mut()?.chunks_exact_mut(dim).zip(records) {
        bytemuck::cast_slice_mut(row).copy_from_slice(&record[4..]);
    }
    Ok((values, dim))
}

/// Returns the values that are cached in the file at `path`. If there is no such file, `make` computes them first, and
/// they are written there.
pub fn kept<T: Pod>(path: &Path, make: impl FnOnce() -> Result<Vec<T>>) -> Result<Vec<T>> {
    if !path.exists() {
        fs::write(path, cast_slice(&make()?))?;
    }
    Ok(pod_collect_to_vec(&fs::read(path)?))
}

/// Builds a graph of `rows`, and prints the seconds that the build and each of its phases took.
pub fn build(rows: Matrix<'_>, metric: Metric, layout: Layout) -> Result<Graph> {
    let (start, starts) = (Instant::now(), Mutex::new(vec![("rows", 0.0)]));
    let note =
        |now: Progress| starts.lock().expect("it does not panic").push((now.phase, start.elapsed().as_secs_f64()));
    let graph = Builder::new().metric(metric).layout(layout).progress(note).build(rows)?;
    let mut starts = starts.into_inner()?;
    starts.dedup_by_key(|start| start.0);
    starts.push(("", start.elapsed().as_secs_f64()));
    let phases = starts.array_windows().map(|[(phase, start), (_, end)]| format!(" {phase} {:.2}", end - start));
    println!("built in {:.2} s:{}", start.elapsed().as_secs_f64(), phases.collect::<String>());
    Ok(graph)
}

/// Returns the graph of `rows`. Its edges are built only once, and are cached in `folder`. The quantised vectors that a
/// search works on are made anew each time, so a change to the quantisation needs no new build.
pub fn graph(folder: &Path, rows: Matrix<'_>, metric: Metric, layout: Layout) -> Result<Graph> {
    let part = |name: &str, level: usize| folder.join(format!("{name}-{level}"));
    // The file of copies, which links equal rows, is written last. So the cache is complete if that file exists.
    if !part("copies", 0).exists() {
        let csr = build(rows, metric, layout)?.to_csr()?;
        fs::create_dir_all(folder)?;
        for (level, layer) in csr.layers().iter().enumerate() {
            fs::write(part("rows", level), cast_slice(layer.rows))?;
            fs::write(part("offsets", level), cast_slice(layer.offsets))?;
            fs::write(part("targets", level), cast_slice(layer.targets))?;
        }
        fs::write(part("copies", 0), cast_slice(csr.copies()))?;
    }
    fn read<T: Pod>(path: &Path) -> Result<Vec<T>> {
        Ok(pod_collect_to_vec(&fs::read(path)?))
    }
    let layer =
        |level| Ok((read(&part("rows", level))?, read(&part("offsets", level))?, read(&part("targets", level))?));
    let layers = (0..).take_while(|&level| part("rows", level).exists()).map(layer).collect::<Result<Vec<_>>>()?;
    let layers = Vec::from_iter(layers.iter().map(|(rows, offsets, targets)| CsrLayer::new(rows, offsets, targets)));
    Ok(Graph::from_csr(rows, metric, layout, &layers, &read(&part("copies", 0))?)?)
}
