//! The trait `Searchable`, which has some of the read-only methods that `Index` and `ShardedIndex` share. It lets this
//! crate, the command line and Python handle both with the same code. Each method but `parts` is documented on `Index`.

#![allow(missing_docs, clippy::missing_errors_doc, reason = "it is hidden from the crate's users")]

use crate::{Answers, Hit, Index, Key, KeyKind, Metric, Result, Rows, Search};

/// Declares the trait, and implements each of its methods by calling the inherent method of the same name.
macro_rules! shared_methods {
    ($($name:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {
        pub trait Searchable: Send + Sync {
            $(fn $name(&self, $($arg: $ty),*) -> $out;)*
            /// Returns a slice of the one index itself, or of all the shards of a sharded index.
            fn parts(&self) -> &[Index];
            /// Returns whether this is a sharded index, even one of a single shard.
            fn is_sharded(&self) -> bool;
        }

        impl Searchable for Index {
            $(#[inline] fn $name(&self, $($arg: $ty),*) -> $out { Self::$name(self, $($arg),*) })*
            fn parts(&self) -> &[Index] { std::slice::from_ref(self) }
            fn is_sharded(&self) -> bool { false }
        }

        #[cfg(feature = "files")]
        impl Searchable for crate::ShardedIndex {
            $(fn $name(&self, $($arg: $ty),*) -> $out { Self::$name(self, $($arg),*) })*
            fn parts(&self) -> &[Index] { self.shards() }
            fn is_sharded(&self) -> bool { true }
        }
    };
}

shared_methods! {
    len() -> usize;
    is_empty() -> bool;
    dim() -> usize;
    metric() -> Metric;
    key_kind() -> KeyKind;
    default_beam(k: usize) -> usize;
    verify() -> Result<()>;
    contains(id: u64) -> bool;
    get(id: u64) -> Option<Vec<f32>>;
    label(id: u64) -> Option<&str>;
    key(id: u64) -> Option<Key<'_>>;
    id_of(key: Key<'_>) -> Result<Option<u64>>;
    search_with(query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()>;
    neighbors(ids: &[u64], search: &Search<'_>) -> Result<Answers>;
    search_batch(queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers>;
}
