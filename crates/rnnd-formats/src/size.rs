//! Parses a number of bytes written with a unit, such as a memory limit that a user gives as `2GB`.

use crate::Result;
use crate::error::{quoted, refuse};

/// Parses a size such as `1.5GiB`, `800 MB` or `2G`, and returns its number of bytes.
///
/// The prefixes are `k`, `M`, `G` and `T`, in any letter case. `GB` counts in powers of 1,000, while `GiB`, `Gi` and
/// `G` count in powers of 1,024. A number without a unit is in bytes.
///
/// ```
/// assert_eq!(rnnd_formats::parse_size("1.5 KiB")?, 1536);
/// assert_eq!(rnnd_formats::parse_size("2mb")?, 2_000_000);
/// assert!(rnnd_formats::parse_size("lots").is_err());
/// # Ok::<(), rnnd_formats::Error>(())
/// ```
///
/// # Errors
///
/// Fails if `text` is not a number with one of those units, or if the size is less than one byte.
pub fn parse_size(text: &str) -> Result<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let power = unit.chars().next().and_then(|prefix| "kmgt".find(prefix)).map_or(0, |at| at as i32 + 1);
    let base: f64 = match (power, &unit[usize::from(power > 0)..]) {
        (1.., "" | "i" | "ib") => 1024.0,
        (_, "" | "b") => 1000.0,
        _ => f64::NAN,
    };
    match number.trim().parse::<f64>().map(|number| number * base.powi(power)) {
        Ok(bytes) if bytes >= 1.0 && !base.is_nan() => Ok(bytes as u64),
        _ => refuse!("{} is not a size; write one as 800MiB or 2GB", quoted(text)),
    }
}
