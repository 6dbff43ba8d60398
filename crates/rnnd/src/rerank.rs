//! Searching on a cheap form of some rows, such as their signs or their first dimensions, and measuring the best candidates
//! again on the real form.

use rnnd_distance::Isa;

use crate::{Error, Hit, Metric, Result};

impl Metric {
    /// Gives each of the `hits` its distance from `query` under this metric, and sorts them again. `original` is asked for
    /// each hit's row by id. The query and those rows may have another width and metric than the index that found the hits.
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
    /// It fails if `original` does, or if the query or a row cannot be measured or they differ in width. The hits are then
    /// unchanged.
    pub fn rerank<T: AsRef<[f32]>, E: From<Error>>(
        self,
        query: &[f32],
        hits: &mut [Hit],
        mut original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        let measure = |id: u64, row: &[f32]| {
            let (isa, metric) = (Isa::current()?, self.core());
            metric.admit(isa, row, id as usize)?;
            Ok::<_, Error>(isa.distance(metric, query, row)?)
        };
        sort_by_new_distances(hits, |id| Ok(measure(id, original(id)?.as_ref())?))
    }
}

/// The hits to measure again when the index has only a cheap form of the rows. Sign bits put nearly all of the true ten
/// nearest among their own first hundred or so.
pub fn candidates_for_cheap_form(k: usize) -> usize {
    const FACTOR: usize = 8;
    const SPARE: usize = 120;
    k.saturating_mul(FACTOR).saturating_add(SPARE).min(crate::limits::MAX_K.max(k))
}

/// Gives each hit the `distance` of its id, and sorts them by that. If one fails, no hit changes.
pub(crate) fn sort_by_new_distances<E>(
    hits: &mut [Hit],
    mut distance: impl FnMut(u64) -> Result<f32, E>,
) -> Result<(), E> {
    let distances = hits.iter().map(|hit| distance(hit.id)).collect::<Result<Vec<_>, E>>()?;
    hits.iter_mut().zip(distances).for_each(|(hit, distance)| hit.distance = distance);
    hits.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance).then(a.id.cmp(&b.id)));
    Ok(())
}
