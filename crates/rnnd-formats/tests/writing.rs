//! Tests the writing of search results: padding, ids that do not fit, and labels that could harm a spreadsheet or
//! terminal.

use rnnd::{Index, Rows, Search};
use rnnd_formats::{Output, Results};

/// Returns, in `format`, the answer to one query from an index of two rows with awkward labels and the ids `first_id`
/// and 9.
fn written(first_id: u64, format: Output, for_terminal: bool) -> std::io::Result<Vec<u8>> {
    let rows =
        Rows::new(&[0.0, 2.0], 1).unwrap().ids([first_id, 9]).unwrap().labels(["=1+1", "a\x1b[2J,\"b\u{9b}"]).unwrap();
    let index = Index::builder().build(rows).unwrap();
    let answers = index.search_batch(&Rows::new(&[0.5], 1).unwrap(), &Search::nearest(3)).unwrap();
    let mut out = Vec::new();
    Results::new(&answers, 3)
        .labels(&|id| index.label(id))
        .for_terminal(for_terminal)
        .write_to(&mut out, format)
        .map(|()| out)
}

fn text(format: Output, for_terminal: bool) -> String {
    String::from_utf8(written(7, format, for_terminal).unwrap()).unwrap()
}

#[test]
fn ivecs_is_padded_and_refuses_ids_that_do_not_fit() {
    assert_eq!(written(7, Output::Ivecs, false).unwrap(), bytemuck::bytes_of(&[3, 7, 9, -1]));
    assert!(written(1 << 31, Output::Ivecs, false).unwrap_err().to_string().contains("2147483648"));
}

#[test]
fn a_formula_stays_text_in_csv() {
    assert_eq!(
        text(Output::Csv, false),
        "query,rank,id,distance,label\n0,1,7,0.25,'=1+1\n0,2,9,2.25,\"a\x1b[2J,\"\"b\u{9b}\"\n"
    );
}

#[test]
fn a_negative_number_is_no_formula() {
    let labels = ["-586", "-1.5e3", "-1+1", "-inf"];
    let index = Index::builder().build(Rows::new(&[0.0, 1.0, 2.0, 3.0], 1).unwrap().labels(labels).unwrap()).unwrap();
    let (answers, mut out) =
        (index.search_batch(&Rows::new(&[0.0], 1).unwrap(), &Search::nearest(4)).unwrap(), Vec::new());
    Results::new(&answers, 4).labels(&|id| index.label(id)).write_to(&mut out, Output::Csv).unwrap();
    let cells = str::from_utf8(&out).unwrap().lines().skip(1).filter_map(|line| line.rsplit(',').next());
    assert!(cells.eq(["-586", "-1.5e3", "'-1+1", "'-inf"]));
}

#[test]
fn control_characters_never_reach_a_terminal() {
    for format in [Output::Csv, Output::JsonLines, Output::Table] {
        let text = text(format, true);
        assert!(text.contains("a\\u001b[2J") && !text.contains(|c: char| c.is_control() && c != '\n'), "{text}");
    }
    let line: serde_json::Value = serde_json::from_str(&text(Output::JsonLines, true)).unwrap();
    assert_eq!(line["hits"][1], serde_json::json!({ "id": 9, "distance": 2.25, "label": "a\x1b[2J,\"b\u{9b}" }));
}
