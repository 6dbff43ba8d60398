//! Tests indexes whose keys are text, and that text keys and number keys cannot be mixed.

use rnnd::{Error, Index, Key, KeyKind, Rows, Search};

use crate::support::find;

fn keyed(values: &[f32], keys: &[&str]) -> Rows<'static> {
    Rows::owned(values.to_vec(), 1).unwrap().keys(keys).unwrap()
}

#[test]
fn an_index_takes_only_its_own_kind_of_key() {
    let mut texts = Index::builder().build(keyed(&[1.0, 2.0], &["1", "007"])).unwrap();
    let mut numbers = Index::builder().build(Rows::new(&[1.0, 2.0], 1).unwrap()).unwrap();
    assert_eq!((texts.key_kind(), numbers.key_kind()), (KeyKind::Text, KeyKind::Number));
    let refusals = [
        texts.remove_keys([1u64]).map(drop),
        texts.add(Rows::new(&[3.0], 1).unwrap().ids([7]).unwrap()),
        texts.merge(&numbers),
        numbers.upsert(keyed(&[3.0], &["1"])).map(drop),
    ];
    assert!(refusals.iter().all(|refusal| matches!(refusal, Err(Error::KeyKind { .. }))), "{refusals:?}");
    assert!(matches!(texts.add(keyed(&[3.0], &["007"])), Err(Error::RepeatedKey(key)) if key == "007"));
    assert!(matches!(Index::builder().build(keyed(&[1.0, 2.0], &["a", "a"])), Err(Error::RepeatedKey(_))));
}

#[test]
fn a_filter_by_key_outlasts_a_replacement_and_a_merge() {
    let mut index = Index::builder().build(keyed(&[1.0, 2.0, 3.0], &["a", "b", ""])).unwrap();
    let shelf = index.ids_of(["b", "", "none"]).unwrap();
    index.replace(keyed(&[9.0], &["b"])).unwrap();
    index.merge(&Index::builder().build(keyed(&[0.0], &["d"])).unwrap()).unwrap();
    let keys = |search| Vec::from_iter(find(&index, &[0.0], search).iter().filter_map(|hit| index.key(hit.id)));
    assert_eq!(keys(Search::nearest(9).among(&shelf)), ["", "b"].map(Key::Text));
    assert_eq!(keys(Search::nearest(9)), ["d", "a", "", "b"].map(Key::Text));
}
