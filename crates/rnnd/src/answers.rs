//! What searches return: a `Hit` for each row found, the `Effort` of one query, and the `Answers` to a batch.

use rnnd_graph::Neighbor;
use rnnd_support::reserve;

use crate::{MeasuredRecall, Result};

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hit {
    /// The row's id.
    pub id: u64,
    /// The distance from the query to the row, by the index's [`Metric`](crate::Metric). It is exact for the row as it
    /// is stored, which may have been rounded.
    pub distance: f32,
}

impl Hit {
    /// Converts a result of `rnnd-graph`. That crate is given the rows' ids as its keys, so its `key` is the id.
    #[inline]
    pub(crate) fn of(Neighbor { key, distance, .. }: Neighbor) -> Self {
        Self { id: key, distance }
    }
}

/// The cost of one search, as [`Index::search_counted`](crate::Index::search_counted) returns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effort {
    /// The number of distances that the search computed: those that it estimated from compressed rows to find its
    /// candidates, and those that it measured on the full rows.
    pub distance_evals: u64,
    /// Whether the search's [budget](crate::Search::budget) cut it short, so that it may have found fewer or worse
    /// rows.
    pub ran_out: bool,
}

/// The hits of a batch of queries, in the order of the queries. Each query's hits go from near to far, with ties in
/// order of id.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answers {
    hits: Vec<Hit>,
    /// For each query, the position in `hits` at which its hits end.
    ends: Vec<usize>,
    distance_evals: u64,
    ran_out: Vec<usize>,
    measured_recall: Option<MeasuredRecall>,
}

impl Answers {
    /// Returns the number of queries.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Returns whether there were no queries.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Returns the hits of the query at position `query`, or `None` if there is no such query.
    pub fn get(&self, query: usize) -> Option<&[Hit]> {
        (query < self.len()).then(|| self.of(query))
    }

    /// Returns each query's hits in turn.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[Hit]> + Clone {
        (0..self.len()).map(|query| self.of(query))
    }

    /// Returns the number of distances that all the queries together computed, to compressed rows and to full ones.
    pub fn distance_evals(&self) -> u64 {
        self.distance_evals
    }

    /// Returns the positions of the queries that their [budget](crate::Search::budget) cut short.
    pub fn ran_out(&self) -> &[usize] {
        &self.ran_out
    }

    /// For a [k-NN graph](crate::Builder::knn_graph), returns the recall that was measured on a sample of its rows. For
    /// a search, returns `None`.
    pub fn measured_recall(&self) -> Option<MeasuredRecall> {
        self.measured_recall
    }

    /// Returns recall@`k`, from 0 to 1, given the exact answers to the same queries in `truth`.
    ///
    /// That is the share of all the queries' `k` true neighbours that were found. Hits are matched by distance, not by
    /// id: one of a query's first `k` hits counts if it is no farther than the `k`-th true neighbour, so ties count. If
    /// `truth` has no hits, the recall is 1.
    pub fn recall(&self, truth: &Self, k: usize) -> f64 {
        /// Two distances tie if they differ by at most this share.
        const TIE: f32 = 1e-6;
        let (mut wanted, mut found) = (0, 0);
        for (query, truth) in truth.iter().enumerate() {
            let truth = &truth[..k.min(truth.len())];
            let bound = truth.last().map_or(0.0, |last| last.distance + TIE * last.distance.abs());
            wanted += truth.len();
            found +=
                self.get(query).unwrap_or(&[]).iter().take(truth.len()).filter(|hit| hit.distance <= bound).count();
        }
        if wanted == 0 { 1.0 } else { found as f64 / wanted as f64 }
    }

    fn of(&self, query: usize) -> &[Hit] {
        &self.hits[query.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[query]]
    }

    pub(crate) fn with_capacity(queries: usize, hits: usize) -> Result<Self> {
        let mut answers = Self::default();
        reserve(&mut answers.ends, queries)?;
        reserve(&mut answers.hits, hits)?;
        Ok(answers)
    }

    pub(crate) fn with_recall(self, recall: MeasuredRecall) -> Self {
        Self { measured_recall: Some(recall), ..self }
    }

    /// Drops from each query's hits the row that the query was taken from, whose id is `ids[query]`, and keeps the
    /// first `most` of the rest.
    pub(crate) fn without_own(&self, ids: &[u64], most: usize) -> Result<Self> {
        let (mut others, mut hits) = (Self::with_capacity(self.len(), self.hits.len())?, Vec::new());
        for (found, &id) in self.iter().zip(ids) {
            hits.clear();
            hits.extend(found.iter().filter(|hit| hit.id != id).take(most));
            others.push(hits.iter().copied(), Effort::default())?;
        }
        Ok(Self { distance_evals: self.distance_evals, ran_out: self.ran_out.clone(), ..others })
    }

    /// Appends the hits of one more query.
    pub(crate) fn push(&mut self, hits: impl ExactSizeIterator<Item = Hit>, effort: Effort) -> Result<()> {
        reserve(&mut self.ends, 1)?;
        if effort.ran_out {
            reserve(&mut self.ran_out, 1)?;
            self.ran_out.push(self.ends.len());
        }
        reserve(&mut self.hits, hits.len())?;
        self.hits.extend(hits);
        self.ends.push(self.hits.len());
        self.distance_evals += effort.distance_evals;
        Ok(())
    }

    /// Concatenates the answers in `parts`, or returns the first error among them.
    pub(crate) fn join(parts: Vec<Result<Self>>) -> Result<Self> {
        let mut all = Self::default();
        reserve(&mut all.hits, parts.iter().flatten().map(|part| part.hits.len()).sum())?;
        for part in parts {
            let (part, start) = (part?, all.hits.len());
            reserve(&mut all.ends, part.ends.len())?;
            reserve(&mut all.ran_out, part.ran_out.len())?;
            all.ran_out.extend(part.ran_out.into_iter().map(|query| all.ends.len() + query));
            all.hits.extend(part.hits);
            all.ends.extend(part.ends.into_iter().map(|end| start + end));
            all.distance_evals += part.distance_evals;
        }
        Ok(all)
    }
}

impl<T: AsRef<[Hit]>> FromIterator<T> for Answers {
    /// Collects the results of single searches.
    fn from_iter<I: IntoIterator<Item = T>>(searches: I) -> Self {
        let mut all = Self::default();
        for hits in searches {
            all.hits.extend_from_slice(hits.as_ref());
            all.ends.push(all.hits.len());
        }
        all
    }
}
