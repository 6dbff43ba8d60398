//! Rewrites the error messages and warnings of the `rnnd` library for the command line.
//!
//! The library names an option in words, but a user of the command line needs the option's flag.

/// Each pair is a phrase in one of the library's messages, and its replacement that names the flag.
const PHRASES: [(&str, &str); 6] = [
    ("build with the exact store", "build with --store exact"),
    ("measure the hits again on the original rows", "search with --originals"),
    ("search with a wider beam, or give", "search with a wider --beam, or give"),
    ("and the memory limit is", "and --memory is"),
    ("build in parts as shards", "build in parts with --shards"),
    ("choose another store", "choose another with --store"),
];

/// Returns a `message` from the library, with the phrases in `PHRASES` reworded to name their flags.
#[doc(hidden)]
pub fn with_flags(message: &str) -> String {
    PHRASES.iter().fold(message.into(), |message: String, (words, flag)| message.replace(words, flag))
}
