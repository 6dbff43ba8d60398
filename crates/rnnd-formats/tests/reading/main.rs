//! Tests that the same rows are read from files in each of the ways that people save them, and that an ambiguous or
//! damaged file gives a message that names the cause.
//!
//! Files written by NumPy, h5py and pyarrow themselves are tested from Python, in `crates/rnnd-cli/tests/clients`.

mod misreads;
mod random_tables;
mod support;

use rnnd_formats::{MAX_LINE_BYTES, Reader};

use crate::support::{CSV, ROWS, lines, read, refused, same, same_with, values};

#[test]
fn tables_saved_in_the_usual_ways() {
    let european = CSV.replace(',', ";").replace('.', ",");
    let forms = [
        CSV.into(),
        CSV.trim_end().into(),
        CSV.replace('\n', "\r\n"),
        CSV.replace('\n', "\r"),
        CSV.replace('\n', ",\n\n"),
        CSV.replace(',', ", "),
        CSV.replace(',', "   "),
        CSV.replace(',', "\t").replace('.', ","),
        CSV.replace(',', "|").replace('-', "−"),
        format!("\u{feff}x,y,z\n{CSV},,\n"),
        format!("Export of 2024, part 7\n\nx,y,z\n{CSV}"),
        format!("# made by hand\n# 3 rows\n{CSV}# the end\n"),
        format!("sep=;\nx;y;z\n{european}"),
        format!("0,1,2\n{CSV}"),
        format!(",0,1,2\n{}", lines(|at, line| format!("{at},{line}"))),
        format!("\"\",\"V1\",\"V2\",\"V3\"\n{}", lines(|at, line| format!("\"{}\",{line}", at + 1))),
        format!("label,x0,x1,x2\n{}", lines(|_, line| format!("7,{line}"))),
        format!("embedding\n{}", lines(|_, line| format!("\"[{line}]\""))),
        lines(|_, line| format!("\"{}\"", line.replace(',', "\",\"").replace('.', ","))),
        lines(|_, line| format!("x,y,z\n{line}")),
        format!("```csv\n{CSV}```\n"),
        european.replace("1000", "1.000,0"),
        european,
    ];
    for form in forms {
        assert_eq!(same("a.CSV", &form), [""; 0], "{form}");
    }
    for (mark, order) in
        [("\u{feff}", u16::to_le_bytes as fn(u16) -> [u8; 2]), ("\u{feff}", u16::to_be_bytes), ("", u16::to_le_bytes)]
    {
        same("a.txt", format!("{mark}{CSV}").encode_utf16().flat_map(order).collect::<Vec<_>>());
    }
}

#[test]
fn words_and_ids_stay_with_their_rows() {
    let words = ["\"", "1990", ". . ."];
    let glove = lines(|at, line| format!("{} {}", words[at], line.replace(',', " ")));
    assert_eq!(same("glove.txt", &glove), words);
    assert_eq!(same("words.vec", format!("3 3\n{glove}")), words);
    assert_eq!(same("a.csv", lines(|at, line| format!("\"a, \"\"b\"\"\n{at}\",{line}")))[2], "a, \"b\"\n2");
    assert_eq!(
        same("a.csv", format!("x,y,z,ID\n{}", lines(|at, line| format!("{line},{}", u64::MAX - at as u64))))[0],
        format!("#{}", u64::MAX)
    );
    assert_eq!(same("a.csv", format!("id,x,y,z\n{}", lines(|at, line| format!("00{at},{line}"))))[1], "001");

    let legacy = lines(|_, line| format!("caf?,{line}"))
        .bytes()
        .map(|byte| if byte == b'?' { 0xe9 } else { byte })
        .collect::<Vec<_>>();
    refused("a.csv", &legacy, &["line 1", "--encoding"]);
    assert_eq!(same_with(&Reader::new().encoding("latin1"), "a.csv", &legacy)[0], "café");
}

#[test]
fn numbered_columns_are_read_in_the_order_of_their_numbers() {
    let reversed = lines(|_, line| line.rsplit(',').collect::<Vec<_>>().join(","));
    for header in ["x10,x9,x8", "dim_2,dim_1,dim_0"] {
        same("a.csv", format!("{header}\n{reversed}"));
    }
    same_with(&Reader::new().column("1-3"), "a.csv", format!("x10,x9,x8\n{CSV}"));
    for no_series in ["t0.25,t0.5,t0.75", "a3,b2,c1", "x0,x1,x0"] {
        same("a.csv", format!("{no_series}\n{CSV}"));
    }
    refused("a.csv", format!("x2,x1,x0\n{CSV}1,2\n"), &["line 5", "2 columns"]);
    let rows = |table| values(&read(&Reader::new(), "a.csv", table).unwrap());
    assert_eq!(rows("4,0,1,2,3\n4.5,0.5,1.5,2.5,3.5\n"), [[0.5, 1.5, 2.5, 3.5, 4.5]]);
    assert_eq!(rows("4,0,1,2,3\n1,2,0,4,3\n").len(), 2);
    assert_eq!(rows("1,0\n0.5,0.25\n").len(), 2);
}

#[test]
fn a_stray_column_of_ids_is_pointed_out() {
    let table: String =
        (0..30).map(|row| format!("{}\t{}\t{}\t{}\n", row * 7 % 11, row % 5, row % 3, 100_001 + row)).collect();
    refused("a.tsv", &table, &["column 4", "--id-column 4"]);
    let with = |column| read(&Reader::new().id_column(column), "a.tsv", &table).unwrap().rows;
    assert_eq!(
        [with("4"), with("last"), with("none")].map(|rows| (rows.dim(), rows.id(1))),
        [(3, Some(100_002)), (3, Some(100_002)), (4, None)]
    );
}

#[test]
fn ambiguous_tables_name_the_flag_that_settles_them() {
    refused("a.csv", "0,1,2\n5,3,4\n9,9,2\n", &["line 1", "--header"]);
    assert_eq!(
        [true, false].map(|header| read(&Reader::new().header(header), "a.csv", "0,1,2\n5,3,4\n").unwrap().rows.len()),
        [1, 2]
    );
    refused("a.csv", "1,500;2\n3;4,250\n", &["1,500", "--decimal"]);
    assert_eq!(
        [true, false]
            .map(|comma| values(&read(&Reader::new().decimal_comma(comma), "a.csv", "1,500;2\n").unwrap())[0][0]),
        [1.5, 1500.0]
    );
    refused("a.csv", "1.5;2\n3;4,25\n", &["line 2", "--decimal"]);
}

#[test]
fn damaged_tables_name_the_line() {
    let long = CSV.repeat(3);
    for (bad, cause) in [
        ("1,2", "2 columns"),
        ("1,2,3,4", "4 columns"),
        ("1,,3", "missing"),
        ("#DIV/0!,2,3", "#DIV"),
        ("(1.5),2,3", "(1.5)"),
        ("1,x,3", "\"x\""),
        ("1,nan,3", "not finite"),
        ("1,2,1e99", "f32"),
    ] {
        refused("a.csv", format!("{long}{bad}\n"), &["line 10", cause]);
        refused("a.csv", format!("{bad}\n{long}"), &["line 1:", cause]);
    }
    refused("a.vec", "4 3\na 1 2 3\nb 4 5 6\n", &["claims 4 rows"]);
    refused("a.csv", "id,x\n7,0.5\n7,1.5\n", &["\"7\" is repeated"]);
    refused("a.csv", "word,x\na,0.5\nTotal,0.5\n", &["Total", "--limit 1"]);
    refused("a.csv", "x0,x1,x2\n0.5,1,\n2,0.5,\n", &["x2", "holds none"]);
    refused("a.csv", "", &["empty"]);
    refused("a.csv", "\n\n", &["empty"]);
    refused("a.csv", "x,y\n", &["no rows"]);
    refused("a.csv", "1".repeat(MAX_LINE_BYTES + 1), &["line 1", "longer"]);
}

#[test]
fn json_lines() {
    assert_eq!(same("a.jsonl", lines(|_, line| format!("[{line}]"))), [""; 0]);
    assert_eq!(
        same("a.json", format!("[\n{}]", lines(|at, line| format!("[{line}]{}", if at < 2 { "," } else { "" })))),
        [""; 0]
    );
    let objects = lines(|at, line| {
        format!(r#"{{"text": "t{at}", "id": {at}5, "tokens": [1, 2], "embedding": [{line}]}}"#).replace(": 05", ": 5")
    });
    assert_eq!(same("rows.txt", &objects), ["#5", "#15", "#25"]);
    assert_eq!(same_with(&Reader::new().id_column("text"), "a.jsonl", &objects), ["t0", "t1", "t2"]);
    let nested = lines(|_, line| format!(r#"{{"a": [0], "data": [{{"b": [{line}]}}]}}"#));
    refused("a.jsonl", &nested, &["--column", "data.0.b"]);
    same_with(&Reader::new().column("data.0.b"), "a.jsonl", &nested);
    refused("a.jsonl", "[1, 2]\n\n[1]\n", &["line 3", "1 values"]);
    refused("a.jsonl", "[1, 2]\n[1, NaN]\n", &["line 2"]);
    refused("a.jsonl", format!("[1]\n{}", "[".repeat(100_000)), &["line 2", "recursion"]);
}

fn fvecs() -> Vec<u8> {
    ROWS.iter().flat_map(|row| [&3i32.to_le_bytes(), bytemuck::bytes_of(row)].concat()).collect()
}

/// Returns [`ROWS`] as an fbin file whose header says that it has `claimed` rows.
fn fbin(claimed: u32) -> Vec<u8> {
    [bytemuck::bytes_of(&[claimed, 3]), bytemuck::bytes_of(&ROWS)].concat()
}

#[test]
fn flat_files_by_name_and_by_content() {
    for (name, content) in [("a.fvecs", fvecs()), ("a.FBIN", fbin(3)), ("unnamed", fvecs()), ("a.bin", fbin(3))] {
        same(name, content);
    }
    same_with(&Reader::new().limit(3), "head.fbin", fbin(1_000_000_000));
    refused("head.fbin", fbin(1_000_000_000), &["--limit 3"]);
    refused("a.fbin", fbin(2), &["2 rows"]);
    refused("a.fbin", fvecs(), &["fvecs", "--input-format"]);
    refused("a.fvecs", bytemuck::bytes_of(&[2, 70, 80, 2, 5, 6]), &["ivecs"]);
    refused("a.fvecs", CSV, &["text"]);
    refused("a.bin", [2, 0, 0, 0, 3, 0, 0, 0, 1, 2, 3, 4, 5, 6], &["u8bin or i8bin"]);
    refused("a.fvecs", &fvecs()[..40], &["cut off in row 2"]);
    refused("a.fvecs", [&fvecs()[..16], &[9, 0, 0, 0], &fvecs()[20..]].concat(), &["row 1 has dimension 9"]);
    refused("a.fvecs", [0xff, 0xff, 0xff, 0x7f, 0, 0, 0, 0], &["65536"]);
}

#[test]
fn an_npy_header_that_claims_too_much_is_refused_at_once() {
    let npy = |shape: &str| {
        let header = format!("{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}, }}\n");
        [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), bytemuck::bytes_of(&ROWS)]
            .concat()
    };
    same("a.data", npy("(3, 1, 3)"));
    refused("a.npy", npy("(1000000000000, 3)"), &["cut off"]);
    refused("a.npy", npy("(3, 3, 3)"), &["shape"]);
    refused("a.npy", npy(&"(".repeat(5000)), &["header is damaged"]);
}

#[test]
fn shards_join_in_numerical_order() {
    let folder = tempfile::tempdir().unwrap();
    for (name, row) in ["part-2.fvecs", "part-10.fvecs", "part-11.fvecs"].into_iter().zip(fvecs().chunks(16)) {
        std::fs::write(folder.path().join(name), row).unwrap();
    }
    std::fs::write(folder.path().join("README.txt"), "shards").unwrap();
    assert_eq!(values(&Reader::new().read([folder.path()]).unwrap()), ROWS);
    assert_eq!(values(&Reader::new().limit(2).read([folder.path()]).unwrap()), ROWS[..2]);
    std::fs::write(folder.path().join("part-12.fvecs"), bytemuck::bytes_of(&[1, 1f32.to_bits()])).unwrap();
    assert!(
        Reader::new().read([folder.path()]).unwrap_err().to_string().contains("part-12.fvecs: its rows have 1 values")
    );
}
