//! Tests that bad input is refused with a message that names the cause, and that a refusal leaves the index unchanged.

use rnnd::limits::{MAX_BEAM, MAX_DIM, MAX_K};
use rnnd::{Index, Metric, Preset, Rows, Search};

use crate::support::{METRICS, Rng, build, bytes, rows};

/// Asserts that `outcome` is an error whose message contains `cause`.
#[track_caller]
fn refused<T: std::fmt::Debug>(outcome: rnnd::Result<T>, cause: &str) {
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(cause), "{message}");
}

#[test]
fn the_first_value_that_is_not_finite_is_named() {
    for (metric, value) in METRICS.into_iter().zip([f32::NAN, f32::INFINITY, f32::NEG_INFINITY]) {
        let mut base = Rng(1).noise(3000, 19);
        let index = build(metric, &base);
        (base[737][18], base[2900][0]) = (value, value);
        let cause = format!("row 737 has a value that is not finite ({value}) in column 18");
        refused(Index::builder().metric(metric).build(rows(&base)), &cause);
        refused(index.search_batch(&rows(&base), &Search::nearest(1)), &cause);
        refused(index.search(&base[737], 1), "not finite");
    }
}

#[test]
fn rows_whose_distances_would_overflow_are_refused() {
    refused(Index::builder().build(Rows::new(&[1.0, 3e30], 1).unwrap()), "row 1 is longer than 1e18");
    refused(build(Metric::InnerProduct, &[vec![1.0]]).search(&[f32::MAX], 1), "overflow");
}

#[test]
fn impossible_shapes_are_refused() {
    refused(Rows::new(&[1.0; 7], 2), "7 values do not make whole rows of dimension 2");
    refused(Rows::new(&[1.0; 7], 0), "dimension must be from 1");
    refused(Rows::new::<f32>(&[], MAX_DIM + 1), "65536");
    refused(Rows::new(&[1.0; 3], 1).unwrap().ids([1, 2]), "3 rows need one id each");
    refused(Rows::new(&[1.0; 3], 1).unwrap().ids(0..), "3 rows need one id each");
    refused(Index::builder().build(Rows::new(&[1.0; 3], 1).unwrap().ids([8, 42, 42]).unwrap()), "id 42 is repeated");
}

#[test]
fn impossible_parameters_are_refused() {
    let base = Rng(1).noise(50, 4);
    refused(Index::builder().threads(0).build(rows(&base)), "threads");
    refused(Index::builder().repeats(3).build(rows(&base)), "only for the paper preset");
    refused(Index::builder().preset(Preset::Paper).start_degree(0).build(rows(&base)), "(S) must be from 1");
    let mut index = build(Metric::L2, &base);
    let search = |search| index.search_with(&base[0], &search, &mut Vec::new());
    refused(search(Search::nearest(0)), "k must be");
    refused(search(Search::nearest(MAX_K + 1)), "k must be");
    refused(search(Search::nearest(1).beam(MAX_BEAM + 1)), "beam must be");
    refused(search(Search::nearest(1).max_degree(0)), "degree limit");
    refused(search(Search::within(f32::NAN)), "radius");
    search(Search::nearest(MAX_K).beam(MAX_BEAM)).unwrap();
    refused(index.search(&[0.0; 3], 1), "expected 4 values in a row, found 3");
    refused(index.tune(1.5, 10, None), "recall");
}

#[test]
fn a_refused_change_leaves_the_index_as_it_was() {
    let base = Rng(1).noise(200, 2);
    let mut index = build(Metric::L2, &base);
    let before = bytes(&index);
    refused(index.add(Rows::new(&[1.0, 2.0, 3.0, f32::NAN], 2).unwrap()), "row 1");
    refused(index.add(Rows::new(&[1u8, 2], 2).unwrap()), "holds f32 rows, found u8");
    refused(index.add(Rows::new(&[1.0], 1).unwrap()), "wrong dimension");
    refused(index.replace(rows(&base[..1])), "need ids");
    refused(index.merge(&build(Metric::Cosine, &base)), "cosine");
    refused(index.merge(&build(Metric::L2, &base)), "id 0 is repeated");
    assert!(bytes(&index) == before);
}
