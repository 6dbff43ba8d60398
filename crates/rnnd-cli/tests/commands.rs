//! End-to-end tests of the `rnnd` binary, which run it as a user would and check its output, files and exit codes.
//!
//! The tests that need other programs' files or libraries are in Python, in the folder `clients`.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use rnnd_distance::Isa;
use rnnd_support::random;
use serde_json::Value;

/// A temporary folder in which commands run. It starts with random vectors in `base.fvecs`, and 50 more in
/// `query.fvecs`.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new(rows: u64, dim: u64) -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        for (name, rows) in [("base.fvecs", rows), ("query.fvecs", 50)] {
            let row = |row| {
                [dim as u32].into_iter().chain((0..dim).map(move |at| random::normal(rows, row * dim + at).to_bits()))
            };
            desk.put(name, (0..rows).flat_map(row).flat_map(u32::to_le_bytes).collect::<Vec<_>>());
        }
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    fn get(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rnnd"));
        command.args(line.split(' ')).current_dir(&self.0).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Returns the command `line`, set to run in a shell after the shell commands in `limits`, such as `ulimit -f 100`.
    #[cfg(unix)]
    fn limited(&self, limits: &str, line: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{limits}; exec \"$0\" {line}"), env!("CARGO_BIN_EXE_rnnd")]).current_dir(&self.0);
        command
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        let output = self.command(line).output().unwrap();
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json"))).unwrap()
    }

    #[cfg(unix)]
    fn temporary_files(&self) -> Vec<PathBuf> {
        let paths = self.0.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "tmp")).collect()
    }
}

/// Runs `command`, and asserts that it exits with `code` and that its standard error contains `cause`.
#[track_caller]
fn refuses(command: &mut Command, code: i32, cause: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && message.contains(cause), "{:?}: {message}", output.status);
}

#[test]
fn from_a_file_to_answers() {
    let desk = Desk::new(3000, 8);
    let built = desk.json("build base.fvecs -o x.rnnd --metric cosine");
    assert!(
        built["phase_seconds"]["descent"].as_f64() < built["build_seconds"].as_f64()
            && built["distances_per_row"].as_f64() > Some(1.0)
    );
    let info = desk.json("info x.rnnd");
    assert_eq!([&info["vectors"], &info["dim"], &info["unreachable"]], [3000, 8, 0]);
    assert_eq!((&info["metric"], &desk.json("verify x.rnnd")["sound"]), (&"cosine".into(), &true.into()));

    desk.run("truth base.fvecs query.fvecs -o truth.ivecs -k 10 --metric cosine");
    desk.run("search x.rnnd query.fvecs --beam 500 --mmap -o found.ivecs");
    assert_eq!(desk.get("found.ivecs"), desk.get("truth.ivecs"));
    let points = &desk.json("eval x.rnnd query.fvecs --truth truth.ivecs --beam 10,500 --max-degree 4")["points"];
    assert!(
        points[0]["recall"].as_f64() < points[1]["recall"].as_f64()
            && points[0]["distance_evals"].as_f64() < points[1]["distance_evals"].as_f64()
    );

    assert!(info["self_recall"] == 1.0 && info["worst_group"]["recall"] == 1.0, "{info}");
    let [narrow, wide] = [0, 1].map(|at| &points[at]["worst_group"]);
    assert!(narrow["size"] == 10 && narrow["recall"].as_f64() < wide["recall"].as_f64(), "{narrow} {wide}");

    let tuned = desk.json("tune x.rnnd --recall 0.99");
    assert!(tuned["worst_group"]["recall"].as_f64() > Some(0.8), "{tuned}");
    assert_eq!(desk.json("eval x.rnnd query.fvecs")["points"][0]["beam"], tuned["beam"]);
    desk.run("knn base.fvecs -k 5 -o knn.ivecs");
    assert_eq!(desk.get("knn.ivecs").len(), 3000 * 6 * 4);
    assert!(desk.run("demo --rows 2000").contains("recall@10"));
}

#[test]
fn words_come_back_through_updates_and_filters() {
    let desk = Desk::new(1, 1);
    desk.put("words.txt", "ant 0.0 0.5\nbee 1.0 0.5\ncat 2.0 0.5\n");
    desk.put("more.txt", "dog 3.0 0.5\n");
    desk.put("moved.txt", "ant 9.0 0.5\n");
    desk.put("list.txt", "bee\n");
    desk.put("q.csv", "0.1,0.5\n");
    let found = |flags: &str| {
        desk.json(&format!("search x.rnnd q.csv{flags}"))["hits"]
            .as_array()
            .unwrap()
            .iter()
            .map(|hit| hit["label"].as_str().unwrap())
            .collect::<String>()
    };
    desk.run("build words.txt -o x.rnnd");
    assert_eq!([found(""), found(" --radius 1"), found(" --among list.txt")], ["antbeecat", "antbee", "bee"]);
    for line in ["add x.rnnd more.txt", "add x.rnnd moved.txt --replace", "remove x.rnnd --ids list.txt"] {
        desk.run(line);
    }
    desk.put("ids.csv", "id,word,x,y\n70,eel,5.5,0.5\n");
    desk.run("build ids.csv -o y.rnnd");
    assert_eq!(found(""), "catdogant");
    assert_eq!(desk.json("merge x.rnnd y.rnnd -o z.rnnd")["vectors"], 4);
}

#[test]
fn keys_are_read_as_the_kind_that_the_index_has() {
    let desk = Desk::new(1, 1);
    desk.put("all.csv", "id,x\n007,0.5\n2,1.5\n-4,2.5\n1,3.5\n");
    desk.put("one.csv", "id,x\n2,9.5\n");
    desk.put("two.csv", "id,x\n1,8.5\n5,7.5\n");
    desk.put("q.csv", "0.0\n");
    let found = |index: &str| {
        let hits = desk.json(&format!("search {index} q.csv"))["hits"].as_array().unwrap().clone();
        Vec::from_iter(hits.iter().map(|hit| hit["label"].as_str().unwrap_or("?").to_owned())).join(" ")
    };
    assert_eq!(desk.json("build all.csv -o x.rnnd")["key_kind"], "text");
    desk.run("add x.rnnd one.csv --replace");
    refuses(&mut desk.command("add x.rnnd one.csv"), 1, "key \"2\" is repeated");
    let upserted = desk.json("add x.rnnd two.csv --upsert");
    assert_eq!([&upserted["added"], &upserted["replaced"]], [1, 1]);
    refuses(&mut desk.command("remove x.rnnd 0"), 1, "--by id");
    desk.run("remove x.rnnd -4 1");
    assert_eq!(found("x.rnnd"), "007 5 2");

    desk.run("build two.csv -o numbers.rnnd");
    refuses(&mut desk.command("add numbers.rnnd all.csv"), 1, "number keys");
    // In this file the words become labels of rows with number keys, so the label "0" could be taken for the id 0.
    // Format version 1 stored all text keys as such labels.
    desk.put("words.csv", "word,x\nant,0.5\nbee,1.5\n0,2.5\ncat,3.5\n");
    desk.put("zero.csv", "id,x\n0,-0.1\n");
    desk.run("build words.csv -o labels.rnnd");
    refuses(&mut desk.command("add labels.rnnd zero.csv --replace"), 1, "--by key");
    desk.run("add labels.rnnd zero.csv --replace --by key");
    desk.run("remove labels.rnnd bee");
    assert_eq!(found("labels.rnnd"), "0 ant cat");
}

#[test]
fn flags_keep_their_released_values() {
    let desk = Desk::new(0, 2);
    desk.put("rows.csv", "1.5;2.5\n3.5;4.5\n");
    desk.put("commas.csv", "1,5;2,5\n3,5;4,5\n");
    let [points, commas] = ["rows.csv --decimal point", "commas.csv --decimal comma"]
        .map(|input| desk.json(&format!("peek {input}"))["rows"].clone());
    assert_eq!((&points[1]["values"][0], &points), (&Value::from(3.5), &commas));
}

#[test]
fn writers_take_turns_and_say_so() {
    let desk = Desk::new(3000, 8);
    desk.run("build base.fvecs -o x.rnnd");
    let lock = rnnd::IndexLock::acquire(desk.path("x.rnnd")).unwrap();
    let mut writers = [(); 5].map(|()| desk.command("add x.rnnd query.fvecs").spawn().unwrap());
    for writer in &mut writers {
        let mut lines = std::io::BufRead::lines(std::io::BufReader::new(writer.stderr.as_mut().unwrap()));
        assert!(lines.next().unwrap().unwrap().contains("waiting"));
    }
    assert_eq!(desk.json("info x.rnnd")["vectors"], 3000);
    drop(lock);
    assert!(writers.into_iter().all(|mut writer| writer.wait().unwrap().success()));
    assert_eq!(desk.json("rebuild x.rnnd --layout fast")["vectors"], 3250);
    let info = desk.json("info x.rnnd");
    assert!(info["layout"] == "fast" && info["recent"] == 0 && info["part_bytes"]["rows"] == 3250 * 32);
}

#[test]
fn peek_and_build_say_what_they_take() {
    let desk = Desk::new(1, 1);
    desk.put("a.jsonl", "{\"id\": \"a\", \"n\": 3, \"v\": [1.5, 2]}\n{\"id\": \"b\", \"n\": 3, \"v\": [3, 4]}\n");
    let summary = "2 rows of 2 f32 values; vectors from the field \"v\"; text keys from the field \"id\"";
    assert_eq!(desk.run("peek a.jsonl -n 1"), format!("{summary}\n     0  \"a\"  [1.5, 2]\n"));
    let piped =
        desk.command("build - -o x.rnnd").stdin(std::fs::File::open(desk.path("a.jsonl")).unwrap()).output().unwrap();
    let said = String::from_utf8_lossy(&piped.stderr);
    assert!(piped.status.success() && said.contains(summary) && said.contains("left out the field \"n\""), "{said}");
}

#[test]
fn a_truth_of_other_data_and_an_output_among_the_shards_are_refused() {
    let desk = Desk::new(3000, 8);
    desk.run("build base.fvecs -o x.rnnd");
    desk.run("truth query.fvecs query.fvecs -k 10 -o other.ivecs");
    refuses(&mut desk.command("eval x.rnnd query.fvecs --truth other.ivecs"), 1, "belongs to other rows");
    std::fs::create_dir(desk.path("shards")).unwrap();
    desk.put("shards/0.ivecs", desk.get("other.ivecs"));
    refuses(&mut desk.command("knn shards -o shards/0.ivecs"), 1, "also an input");
    refuses(&mut desk.command("knn shards -o shards/1.ivecs"), 1, "one more shard");
}

#[test]
fn refusals_name_the_file_and_the_cause() {
    let desk = Desk::new(100, 8);
    desk.run("build base.fvecs -o x.rnnd");
    desk.put("short.csv", "1.5,2\n");
    desk.put("cut.rnnd", &desk.get("x.rnnd")[..900]);
    for (line, code, cause) in [
        ("build missing.fvecs -o y.rnnd", 1, "missing.fvecs: "),
        ("build base.fvecs -o base.fvecs", 1, "also an input"),
        ("build base.fvecs -o y.rnnd --repeats 2", 2, "--preset paper"),
        ("build x.rnnd -o y.rnnd", 1, "it is an rnnd index"),
        ("search x.rnnd short.csv", 1, "short.csv: wrong dimension: expected 8 values in a row, found 2"),
        ("search x.rnnd query.fvecs -k 0", 2, "-k"),
        ("search x.rnnd query.fvecs -o out.xyz", 2, "--format"),
        ("truth base.fvecs short.csv", 1, "short.csv: wrong dimension"),
        ("verify cut.rnnd", 1, "cut.rnnd: not a sound rnnd index: it is cut off"),
    ] {
        refuses(&mut desk.command(line), code, cause);
    }
    refuses(
        desk.command("info x.rnnd").env("RNND_ISA", if cfg!(target_arch = "aarch64") { "avx2" } else { "neon" }),
        1,
        "lacks",
    );
}

#[test]
fn every_instruction_set_can_be_forced_and_builds_the_same_bytes() {
    let desk = Desk::new(5000, 70);
    desk.run("build base.fvecs -o best.rnnd");
    for isa in Isa::available() {
        let output = desk.command("build base.fvecs -o x.rnnd --json").env("RNND_ISA", isa.name()).output().unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&output.stdout).unwrap()["isa"], isa.name());
        assert!(desk.get("x.rnnd") == desk.get("best.rnnd"));
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let desk = Desk::new(3000, 8);
    desk.run("build base.fvecs -o x.rnnd");
    let mut child = desk.command("search x.rnnd base.fvecs").spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[cfg(unix)]
#[test]
fn a_full_disk_leaves_the_old_index() {
    let desk = Desk::new(3000, 8);
    desk.put("x.rnnd", "old");
    refuses(&mut desk.limited("trap '' XFSZ; ulimit -f 100", "build base.fvecs -o x.rnnd"), 1, "x.rnnd: ");
    assert_eq!((desk.get("x.rnnd"), desk.temporary_files()), (b"old".to_vec(), vec![]));
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_memory_is_an_error() {
    let desk = Desk::new(1, 1);
    desk.put("huge.fbin", [20_000_000u32.to_le_bytes(), 32u32.to_le_bytes()].concat());
    std::fs::File::options()
        .write(true)
        .open(desk.path("huge.fbin"))
        .unwrap()
        .set_len(8 + 20_000_000 * 32 * 4)
        .unwrap();
    refuses(&mut desk.limited("ulimit -v 1000000", "build huge.fbin -o x.rnnd --threads 2"), 1, "out of memory");
}

/// Starts `rounds` commands that each save over an index, and calls `stop` on each at a random moment of its save. It
/// checks that the index is then either the old one or the new one, and returns how many rounds left a temporary file
/// behind.
#[cfg(unix)]
fn stop_saves(rounds: u64, stop: impl Fn(&mut std::process::Child)) -> usize {
    let desk = Desk::new(300, 2048);
    desk.run("build base.fvecs -o x.rnnd");
    let old = desk.get("x.rnnd");
    let start = || {
        desk.put("x.rnnd", &old);
        let mut child = desk.command("remove x.rnnd 7").spawn().unwrap();
        while desk.temporary_files().is_empty() && child.try_wait().unwrap().is_none() {}
        (child, std::time::Instant::now())
    };
    let (mut child, began) = start();
    child.wait().unwrap();
    let (duration, new) = (began.elapsed(), desk.get("x.rnnd"));
    assert!(new != old);
    let round = |&round: &u64| {
        let (mut child, _) = start();
        std::thread::sleep(duration * random::below(1, round, 100) as u32 / 100 * u32::from(round % 4 > 0));
        stop(&mut child);
        child.wait().unwrap();
        assert!([&old, &new].contains(&&desk.get("x.rnnd")), "round {round} lost the index");
        desk.temporary_files().into_iter().map(|path| std::fs::remove_file(path).unwrap()).count() > 0
    };
    (0..rounds).filter(round).count()
}

#[cfg(unix)]
#[test]
fn two_hundred_kills_during_a_save_lose_nothing() {
    assert!(stop_saves(200, |child| child.kill().unwrap()) > 0, "no kill came during the save");
}

#[cfg(unix)]
#[test]
fn ctrl_c_leaves_no_partial_file() {
    let interrupt = |child: &mut std::process::Child| {
        if child.try_wait().unwrap().is_none() {
            Command::new("sh").args(["-c", &format!("kill -INT {}", child.id())]).status().unwrap();
        }
    };
    assert_eq!(stop_saves(20, interrupt), 0);
}

#[test]
fn a_compact_store_says_what_it_costs_and_takes_the_originals() {
    let desk = Desk::new(3000, 64);
    let built = desk.json("build base.fvecs -o small.rnnd --store 8bit");
    let info = desk.json("info small.rnnd");
    assert!(info["store"] == "8bit" && info["rounding_error"] == built["rounding_error"]);
    assert!((0.003..0.007).contains(&info["rounding_error"].as_f64().unwrap()), "{info}");

    desk.run("truth base.fvecs query.fvecs -k 10 -o truth.ivecs");
    let recall =
        desk.json("eval small.rnnd query.fvecs --truth truth.ivecs --beam 3000")["points"][0]["recall"].clone();
    assert!((0.97..1.0).contains(&recall.as_f64().unwrap()), "{recall}");
    desk.run("search small.rnnd query.fvecs --exact --originals base.fvecs -o found.ivecs");
    assert_eq!(desk.get("found.ivecs"), desk.get("truth.ivecs"));
    refuses(&mut desk.command("search small.rnnd query.fvecs --originals query.fvecs"), 1, "query.fvecs: ");

    desk.put("tiny.txt", String::from_iter((0..400).map(|row| format!("{}e-12 {}e-12\n", row % 20, row / 20))));
    refuses(&mut desk.command("build tiny.txt -o tiny.rnnd --store f16"), 0, "warning: rounding the rows costs");
}
