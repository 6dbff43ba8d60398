//! The library's messages name an option in words. The command line names it by its flag.

/// Each phrase of the library's, and the same with the flag.
const PHRASES: [(&str, &str); 6] = [
    ("build with the exact store", "build with --store exact"),
    ("measure the hits again on the original rows", "search with --originals"),
    ("search with a wider beam, or give", "search with a wider --beam, or give"),
    ("and the memory limit is", "and --memory is"),
    ("build in parts as shards", "build in parts with --shards"),
    ("choose another store", "choose another with --store"),
];

/// A `message` of the library's, with its options named by their flags.
#[doc(hidden)]
pub fn with_flags(message: &str) -> String {
    PHRASES.iter().fold(message.into(), |message: String, (words, flag)| message.replace(words, flag))
}
