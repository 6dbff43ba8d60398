//! Tests files that could easily be read wrongly without an error, and the less common forms of input: binary word2vec,
//! raw rows, files of keys, folders and compressed text.

use base64::prelude::{BASE64_STANDARD, Engine};
use rnnd::KeyKind;
use rnnd_formats::Reader;

use crate::support::{CSV, ROWS, lines, read, refused, same, same_with, values};

#[test]
fn a_key_may_start_like_a_comment() {
    let keys = ["#rust", "plain", "#2"];
    for separator in [",", "\t", " "] {
        assert_eq!(same("a.txt", lines(|at, line| format!("{},{line}", keys[at]).replace(',', separator))), keys);
    }
}

#[test]
fn a_row_of_missing_values_is_named() {
    let vectors = read(&Reader::new(), "a.csv", format!("x,y,z\n{CSV},,\n{CSV}")).unwrap();
    assert!(vectors.notes.concat().contains("line 5"));
}

#[test]
fn a_cell_that_looks_like_a_vector_is_read_or_refused_and_never_left_out() {
    let table = |cell: &dyn Fn(&str) -> String| {
        format!("score,embedding\n{}", lines(|at, line| format!("0.{at}5,\"{}\"", cell(line))))
    };
    same("a.csv", table(&|line| format!("[np.float32({})]", line.replace(',', "), np.float32("))));
    same("a.csv", table(&|line| format!("[{}]", line.replace(',', " "))));
    refused("a.csv", table(&|line| format!("[{line} ... 4,5,6]")), &["line 2"]);
    refused("a.txt", lines(|at, line| format!("{at} 1:{}", line.replacen(',', " 2:", 1).replace(',', " 3:"))), &[]);
}

#[test]
fn a_key_joined_by_another_separator_costs_no_dimension() {
    assert_eq!(
        same("a.txt", lines(|at, line| format!("doc{at}\t{}", line.replace(',', " ")))),
        ["doc0", "doc1", "doc2"]
    );
    for joint in ["\t", ":", " "] {
        refused("a.txt", lines(|at, line| format!("doc{at}{joint}{line}")), &["column 1", "joined"]);
    }
}

#[test]
fn token_numbers_are_not_taken_for_the_embedding() {
    let encoded = |at: usize| BASE64_STANDARD.encode(bytemuck::bytes_of(&ROWS[at]));
    let objects = lines(|at, _| {
        format!(r#"{{"custom_id": "r{at}", "tokens": [101, 7, 9, 102], "embedding": "{}"}}"#, encoded(at))
    });
    assert_eq!(same("a.jsonl", objects), ["r0", "r1", "r2"]);
}

#[test]
fn a_database_dump_keeps_its_keys() {
    assert_eq!(same("dump.tsv", lines(|at, line| format!("{}\t[{line}]", 40 + 3 * at))), ["#40", "#43", "#46"]);
}

#[test]
fn words_may_all_be_numbers() {
    let text = format!("3 3\n{}", lines(|at, line| format!("{} {}", 9 - at, line.replace(',', " "))));
    assert_eq!(Vec::from_iter(same("nodes.emb", text).iter().map(|key| key.trim_start_matches('#'))), ["9", "8", "7"]);
}

#[test]
fn word2vec_in_binary() {
    let entry = |(word, row): (&str, &[f32; 3])| [word.as_bytes(), b" ", bytemuck::bytes_of(row), b"\n"].concat();
    let file = [b"3 3\n".to_vec(), ["the", "café", "7"].into_iter().zip(&ROWS).flat_map(entry).collect()].concat();
    assert_eq!(same("words.bin", &file), ["the", "café", "7"]);
    refused("words.bin", &file[..file.len() - 4], &[]);
}

#[test]
fn a_json_object_from_keys_to_vectors() {
    let members = lines(|at, line| format!(r#"{} "k{at}": [{line}]"#, if at == 0 { "{" } else { "," }));
    assert_eq!(same("a.json", members + "}"), ["k0", "k1", "k2"]);
    let many = Vec::from_iter((0..9).map(|at| format!(r#""k{at}": ["{at}", 0.5]"#))).join(",");
    for form in [format!("{{{many}}}"), format!("// nine rows\n{{{many}}}")] {
        let rows = read(&Reader::new(), "a.json", form).unwrap().rows;
        assert_eq!((rows.label(8), rows.get(8)), (Some("k8"), Some(vec![8.0, 0.5])));
    }
}

#[test]
fn raw_rows_need_their_dimension() {
    same_with(&Reader::new().dim(3), "a.f32", bytemuck::bytes_of(&ROWS));
    same_with(&Reader::new().dim(3), "a.f16", bytemuck::bytes_of(&ROWS.map(|row| row.map(rnnd::f16::from_f32))));
    refused("a.f32", bytemuck::bytes_of(&ROWS), &["--dim"]);
    assert!(read(&Reader::new().dim(2), "a.f32", bytemuck::bytes_of(&ROWS)).is_err());
}

#[test]
fn keys_from_a_file_beside_the_vectors() {
    let with = |keys: &str, kind: Option<KeyKind>| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, keys).unwrap();
        let vectors = read(&kind.into_iter().fold(Reader::new().keys(file.path()), Reader::key_kind), "a.csv", CSV);
        vectors.map(|vectors| (vectors.key_kind, vectors.rows.id(2), vectors.rows.label(2).map(String::from)))
    };
    assert_eq!(with("5\r\n6\r\n150\r\n", None).unwrap(), (Some(KeyKind::Number), Some(150), None));
    for (keys, kind) in [("007\n6\n150", None), ("5\n6\n150\n", Some(KeyKind::Text))] {
        assert_eq!(with(keys, kind).unwrap(), (Some(KeyKind::Text), None, Some("150".into())));
    }
    for keys in ["a\nb\n", "a\nb\na\n", "a\nb\nc\nd\ne\n"] {
        assert!(with(keys, None).is_err(), "{keys}");
    }
}

#[test]
fn a_folder_as_spark_writes_it() {
    let folder = tempfile::tempdir().unwrap();
    let rows = Vec::from_iter(CSV.split_inclusive('\n'));
    let files = [
        ("day=2/part-0.csv", rows[0]),
        ("day=2/part-1.csv", ""),
        ("day=10/part-0.csv", &rows[1..].concat()),
        ("day=2/.part-0.csv.crc", "crc"),
        ("_SUCCESS", ""),
    ];
    for (name, content) in files {
        std::fs::create_dir_all(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), content).unwrap();
    }
    assert_eq!(values(&Reader::new().read([folder.path()]).unwrap()), ROWS);
    assert_eq!(values(&Reader::new().spool(std::env::temp_dir()).read([folder.path()]).unwrap()), ROWS);
    let peeked = Reader::new().peek([folder.path()], 1).unwrap();
    assert_eq!((peeked.rows_read, values(&peeked)), (3, vec![ROWS[0].to_vec()]));
}

#[cfg(feature = "compression")]
#[test]
fn compressed_text_is_read_up_to_a_limit() {
    use std::io::Write;
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap()
    };
    let (head, tail) = CSV.split_at(15);
    same("a.csv.gz", [gzip(head), gzip(tail)].concat());
    same("a.csv.zst", zstd::encode_all(CSV.as_bytes(), 0).unwrap());
    refused("a.csv.gz", &gzip(CSV)[..30], &[]);
    let bomb = zstd::encode_all(&[0; 1 << 20][..], 0).unwrap().repeat(4000);
    refused("a.fvecs.zst", bomb, &["times"]);
}
