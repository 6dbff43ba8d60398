//! Detects the CPU's instruction sets, and chooses one at run time.
//!
//! A *back end* is the implementation of the vector operations for one instruction set, and each inner loop is compiled
//! once for each back end. The public [`Isa`] wraps a [`Level`], on which the `dispatch!` macro matches to run the
//! right copy.

use std::sync::OnceLock;

use crate::{ErrorKind, Result};

/// The environment variable that forces an instruction set.
const VARIABLE: &str = "RNND_ISA";
const NAMES: [&str; 4] = ["avx512", "avx2", "neon", "scalar"];

/// A back end. Each variant holds a zero-sized token, which can be made only if the CPU has the back end's
/// instructions.
#[derive(Clone, Copy, Debug)]
pub enum Level {
    /// AVX-512 with VNNI.
    #[cfg(target_arch = "x86_64")]
    Avx512(crate::simd::avx512::Avx512),
    /// AVX2 with FMA and F16C.
    #[cfg(target_arch = "x86_64")]
    Avx2(crate::simd::avx2::Avx2),
    /// NEON with the dot-product instructions.
    #[cfg(target_arch = "aarch64")]
    NeonDot(crate::simd::neon::Neon<true>),
    /// NEON without the dot-product instructions.
    #[cfg(target_arch = "aarch64")]
    Neon(crate::simd::neon::Neon<false>),
    /// A plain-Rust model of 64-byte registers, for tests.
    #[cfg(feature = "wide-model")]
    WideModel(crate::simd::portable::WideModel),
    /// The model of 64-byte registers, which cannot be constructed outside tests.
    #[cfg(not(feature = "wide-model"))]
    WideModel(std::convert::Infallible),
    /// Plain Rust, for any CPU.
    Scalar(crate::simd::portable::Scalar),
}

/// An instruction set that this CPU supports. Every instruction set gives the same results, bit for bit.
///
/// Most programs need only [`Isa::current`], which [`Distance::new`](crate::Distance::new) calls for them.
///
/// | Name | Needs | Also uses, where the CPU has them |
/// |---|---|---|
/// | `avx512` | AVX-512 F, BW, DQ, VL and VNNI, and all that `avx2` needs | VPOPCNTDQ |
/// | `avx2` | AVX2, FMA, F16C, BMI1, BMI2, LZCNT and POPCNT | |
/// | `neon` | 64-bit ARM | the dot-product instructions |
/// | `scalar` | nothing | |
///
/// ```
/// use rnnd_distance::{Isa, Matrix, Metric};
///
/// // Measure an `f32` query against rows 2 and 0 of a matrix of bytes.
/// let (rows, mut out) = (Matrix::new(&[1u8, 0, 0, 2, 3, 3], 2)?, [0.0; 2]);
/// Isa::current()?.distances(Metric::L2, &[0.0, 0.0], rows, &[2, 0], &mut out)?;
/// assert_eq!(out, [18.0, 1.0]);
/// # Ok::<(), rnnd_distance::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Isa(pub(crate) Level);

impl Isa {
    /// Returns every instruction set that this CPU supports, best first.
    pub fn available() -> Vec<Self> {
        let mut best_of_each = Self::with_variants();
        best_of_each.dedup_by_key(|isa| isa.name());
        best_of_each
    }

    /// Returns [`Self::available`] and also, after NEON with dot products, NEON without them. Tests use this list to
    /// cover every back end.
    #[doc(hidden)]
    pub fn with_variants() -> Vec<Self> {
        let levels = [
            #[cfg(target_arch = "x86_64")]
            crate::simd::avx512::Avx512::try_new().map(Level::Avx512),
            #[cfg(target_arch = "x86_64")]
            crate::simd::avx2::Avx2::try_new().map(Level::Avx2),
            #[cfg(target_arch = "aarch64")]
            crate::simd::neon::Neon::try_new().map(Level::NeonDot),
            #[cfg(target_arch = "aarch64")]
            crate::simd::neon::Neon::try_new().map(Level::Neon),
            Some(Level::Scalar(crate::simd::portable::Scalar)),
            #[cfg(feature = "wide-model")]
            Some(Level::WideModel(crate::simd::portable::WideModel)),
        ];
        levels.into_iter().flatten().map(Self).collect()
    }

    /// Returns the instruction set that the environment variable `RNND_ISA` names, or the best available one if the
    /// variable is unset or empty. The variable is read only once in a process.
    ///
    /// # Errors
    ///
    /// Fails with [`ErrorKind::OutOfRange`] if the variable holds an unknown name, or names an instruction set that
    /// this CPU lacks.
    pub fn current() -> Result<Self> {
        static CURRENT: OnceLock<Result<Isa>> = OnceLock::new();
        let choose = || Self::named(&std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy());
        CURRENT.get_or_init(choose).clone()
    }

    /// Returns [`Self::current`], or the scalar back end if `RNND_ISA` is invalid, for a caller that cannot return an
    /// error. The fallback changes no result.
    #[doc(hidden)]
    pub fn current_or_scalar() -> Self {
        Self::current().unwrap_or(Self(Level::Scalar(crate::simd::portable::Scalar)))
    }

    fn named(name: &str) -> Result<Self> {
        let wanted = name.trim().to_ascii_lowercase().replace('-', "");
        let available = Self::available();
        available.iter().copied().find(|isa| wanted.is_empty() || isa.name() == wanted).ok_or_else(|| {
            let problem = if NAMES.contains(&&*wanted) { "this CPU lacks it" } else { "there is no such level" };
            let names: Vec<_> = available.iter().map(|isa| isa.name()).collect();
            ErrorKind::OutOfRange
                .invalid(format!("{VARIABLE} is '{name}', but {problem}; this CPU has {}", names.join(", ")))
        })
    }

    /// The name of the instruction set: `avx512`, `avx2`, `neon` or `scalar`.
    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Level::NeonDot(_) | Level::Neon(_) => "neon",
            Level::WideModel(_) => "model",
            Level::Scalar(_) => "scalar",
        }
    }

    /// Like [`Self::name`], but tells NEON without dot products apart, as `neon-without-dot`.
    #[doc(hidden)]
    pub fn variant_name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "aarch64")]
            Level::Neon(_) => "neon-without-dot",
            _ => self.name(),
        }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn level(self) -> Level {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_levels_that_the_cpu_has_can_be_named() {
        let available: Vec<_> = Isa::available().into_iter().map(Isa::name).collect();
        for name in NAMES {
            match Isa::named(&name.to_uppercase()) {
                Ok(isa) => assert_eq!(isa.name(), name),
                Err(error) => assert!(!available.contains(&name) && error.to_string().contains("lacks")),
            }
        }
        assert!(Isa::named("mmx").unwrap_err().to_string().contains("no such level"));
        assert_eq!(Isa::named("").unwrap().name(), available[0]);
    }
}
