//! Reranking by full vectors that the caller keeps. An index can hold a cheap form of some vectors, such as their sign
//! bits or their first dimensions. Its hits are then candidates, which `Metric::rerank` sorts by their real distances.
//! `Index::remeasure`, which does the same for an index that holds rounded vectors, shares the sorting code.

use rnnd_distance::Isa;

use crate::{Error, Hit, Metric, Result};

impl Metric {
    /// Replaces the distance of each of the `hits` with the distance from `query` to the hit's original vector under
    /// this metric, and sorts the hits again. `original` is called with each hit's id, and returns that vector.
    ///
    /// The query and the originals may have another dimension and metric than the index that found the hits. If the
    /// index holds the same vectors, only rounded to a lower precision (its `Store`), use
    /// [`Index::remeasure`](crate::Index::remeasure), which also checks that each original matches its row.
    ///
    /// ```
    /// use rnnd::{Index, Metric, Rows};
    ///
    /// let embeddings = [[0.9, 0.1, -0.4], [0.1, 0.9, -0.4], [-0.5, -0.5, 0.7]];
    /// let signs = |row: &[f32; 3]| row.iter().fold(0u8, |bits, &value| bits << 1 | u8::from(value > 0.0));
    /// let index = Index::builder().metric(Metric::Hamming).build(Rows::new(&embeddings.each_ref().map(signs), 1)?)?;
    ///
    /// let query = [0.2, 0.8, -0.5];
    /// let mut hits = index.search_bits(&[signs(&query)], 2)?;
    /// Metric::Cosine.rerank(&query, &mut hits, |id| Ok::<_, rnnd::Error>(embeddings[id as usize]))?;
    /// assert_eq!(hits[0].id, 1);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `original` does, if the query or an original cannot be measured (as when it holds NaN or infinity, or
    /// its norm is over `limits::MAX_LENGTH`), or if their dimensions differ. The hits are then unchanged.
    pub fn rerank<T: AsRef<[f32]>, E: From<Error>>(
        self,
        query: &[f32],
        hits: &mut [Hit],
        mut original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        let measure = |id: u64, row: &[f32]| {
            let (isa, metric) = (Isa::current()?, self.core());
            metric.check_row(isa, row, id as usize)?;
            Ok::<_, Error>(isa.distance(metric, query, row)?)
        };
        sort_by_new_distances(hits, |id| Ok(measure(id, original(id)?.as_ref())?))
    }
}

/// Returns how many hits to rerank to get the `k` nearest, when the index holds only a cheap form of the vectors:
/// `8 k + 120`, but no more than a search can ask for. A search on sign bits has nearly all of the true ten nearest
/// among its first hundred or so hits.
pub fn candidates_for_cheap_form(k: usize) -> usize {
    const FACTOR: usize = 8;
    const SPARE: usize = 120;
    k.saturating_mul(FACTOR).saturating_add(SPARE).min(crate::limits::MAX_K.max(k))
}

/// Sets each hit's distance to `distance(id)`, and sorts the hits by distance and then id. If any call fails, no hit
/// changes.
pub(crate) fn sort_by_new_distances<E>(
    hits: &mut [Hit],
    mut distance: impl FnMut(u64) -> Result<f32, E>,
) -> Result<(), E> {
    let distances = hits.iter().map(|hit| distance(hit.id)).collect::<Result<Vec<_>, E>>()?;
    hits.iter_mut().zip(distances).for_each(|(hit, distance)| hit.distance = distance);
    hits.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance).then(a.id.cmp(&b.id)));
    Ok(())
}
