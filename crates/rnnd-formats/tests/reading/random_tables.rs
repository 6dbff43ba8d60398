//! Tests that text tables with random keys, separators, quoting and extra columns are either read exactly, or refused
//! with a message that names a flag or a line. Few of them may be refused.

use rnnd_formats::Reader;
use rnnd_support::random;

use crate::support::{read, values};

struct Table {
    text: String,
    rows: Vec<Vec<f32>>,
    /// The key of each row. The list is empty if the table has no column of keys.
    keys: Vec<String>,
}

fn table(seed: u64) -> Table {
    let mut draws = 0..;
    let mut below = |bound: usize| random::below(seed, draws.next().unwrap(), bound);
    let (separator, end) = ([",", "\t", ";", "|"][below(4)], ["\n", "\r\n"][below(2)]);
    let (count, dim, quotes_all, style, is_one_cell) =
        (3 + below(30), 3 + below(6), below(3) == 0, below(9), below(3) == 0);
    let key = |row: usize| match style {
        1 => (1000 + 7 * row).to_string(),
        2 => format!("{row:03}"),
        3 => format!("#{row}"),
        4 => format!("-{}", row + 1),
        5 => format!("a, b; \"{row}\""),
        6 => format!("line\n{row}"),
        7 => format!("{}", 1e3 + row as f32 + 0.5),
        _ => format!("doc é {row}"),
    };
    // Keys that look like numbers always get a header, because without one they cannot be told from the values.
    let has_header = below(3) > 0 || matches!(style, 1 | 2 | 4 | 7);
    let (key_is_last, extras) = (below(2) == 0, if has_header { below(4) } else { 0 });
    let keys = Vec::from_iter((0..count).filter(|_| style > 0).map(key));
    let rows = Vec::from_iter(
        (0..count).map(|_| Vec::from_iter((0..dim).map(|_| (below(4001) as f32 - 2000.0) / 16.0 + 0.03125))),
    );

    let line = |mut cells: Vec<String>, key: Option<&str>, extra: [&str; 2]| {
        cells.extend((0..2).filter(|at| extras >> at & 1 == 1).map(|at| extra[at].into()));
        key.into_iter().for_each(|key| cells.insert(if key_is_last { cells.len() } else { 0 }, key.into()));
        let needs_quotes = |cell: &str| quotes_all || cell.contains(separator) || cell.contains(['"', '\n']);
        let quoted =
            |cell: String| if needs_quotes(&cell) { format!("\"{}\"", cell.replace('"', "\"\"")) } else { cell };
        Vec::from_iter(cells.into_iter().map(quoted)).join(separator) + end
    };
    let names =
        if is_one_cell { vec!["embedding".into()] } else { Vec::from_iter((0..dim).map(|at| format!("x{at}"))) };
    let mut text = if has_header { line(names, (style > 0).then_some("id"), ["text", "score"]) } else { String::new() };
    for (at, row) in rows.iter().enumerate() {
        let cells = Vec::from_iter(row.iter().map(f32::to_string));
        let cells = if is_one_cell { vec![format!("[{}]", cells.join(", "))] } else { cells };
        text += &line(cells, keys.get(at).map(|key| &**key), [["one, two", "three"][at % 2], "0.25"]);
    }
    Table { text, rows, keys }
}

#[test]
fn each_is_read_exactly_or_refused() {
    const TABLES: u64 = 2000;
    let mut refusals = Vec::new();
    for Table { text, rows, keys } in (0..TABLES).map(table) {
        match read(&Reader::new(), "a.csv", &text) {
            Ok(vectors) => {
                assert_eq!(values(&vectors), rows, "{text}");
                let key =
                    |row| vectors.rows.id(row).map(|id| id.to_string()).or(vectors.rows.label(row).map(String::from));
                assert!(keys.is_empty() || (0..rows.len()).filter_map(key).eq(keys), "{text}");
            }
            Err(error) => {
                assert!(["--", "line "].iter().any(|cause| error.to_string().contains(cause)), "{error}\n{text}");
                refusals.push(format!("{error}\n{text}"));
            }
        }
    }
    assert!(refusals.len() as u64 <= TABLES / 20, "{} refusals, such as {}", refusals.len(), refusals[..8].join("\n"));
}
