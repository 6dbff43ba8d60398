//! Each row's nearest other rows.

use rnnd_distance::internal::in_range;

use crate::control::Recipe;
use crate::limits::MAX_K;
use crate::store::Table;
use crate::{Answers, Builder, Effort, Hit, Result, Rows};

impl Builder<'_> {
    /// The k-nearest-neighbour graph, as UMAP and clustering use it: for each row in order, the `k` nearest
    /// other rows. It is approximate, with a recall of about 0.95 or more.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// let graph = Index::builder().knn_graph(Rows::new(&[0.0, 1.0, 5.0, 7.0], 1)?, 1)?;
    /// assert!(graph.iter().map(|hits| hits[0].id).eq([1, 0, 3, 2]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn knn_graph(&self, rows: Rows<'_>, k: usize) -> Result<Answers> {
        in_range("k", k, MAX_K - 1)?;
        self.control.run(|monitor| {
            let (table, mut answers) = (Table::new(rows, 0, monitor.spill)?, Answers::default());
            let builder = monitor.builder(Recipe { seed: self.seed, ..Recipe::default() });
            let graph = builder.metric(self.metric.core()).keys(&table.ids).knn_graph(&table.values, k)?;
            graph.iter().try_for_each(|list| answers.push(list.iter().copied().map(Hit::of), Effort::default()))?;
            Ok(answers)
        })
    }
}
