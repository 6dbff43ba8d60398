//! Choosing an instruction set at run time.

use std::sync::OnceLock;

use crate::{ErrorKind, Result};

/// The environment variable that forces a level.
const VARIABLE: &str = "RNND_ISA";
const NAMES: [&str; 4] = ["avx512", "avx2", "neon", "scalar"];

/// A back end, with the token which proves that the CPU has its instructions.
#[derive(Clone, Copy, Debug)]
pub enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512(crate::simd::avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(crate::simd::avx2::Avx2),
    #[cfg(target_arch = "aarch64")]
    NeonDot(crate::simd::neon::Neon<true>),
    #[cfg(target_arch = "aarch64")]
    Neon(crate::simd::neon::Neon<false>),
    #[cfg(feature = "wide-model")]
    WideModel(crate::simd::portable::WideModel),
    #[cfg(not(feature = "wide-model"))]
    WideModel(std::convert::Infallible),
    Scalar(crate::simd::portable::Scalar),
}

/// An instruction set that this CPU has. Every one gives the same results, bit for bit.
///
/// | Name | Needs | Also uses, where the CPU has them |
/// |---|---|---|
/// | `avx512` | AVX-512 F, BW, DQ, VL and VNNI | VPOPCNTDQ |
/// | `avx2` | AVX2, FMA, F16C, BMI1 and BMI2 | |
/// | `neon` | 64-bit ARM | dot products |
/// | `scalar` | nothing | |
#[derive(Clone, Copy, Debug)]
pub struct Isa(pub(crate) Level);

impl Isa {
    /// Every instruction set that this CPU has, best first.
    pub fn available() -> Vec<Self> {
        let mut best_of_each = Self::with_variants();
        best_of_each.dedup_by_key(|isa| isa.name());
        best_of_each
    }

    /// [`Self::available`], with each instruction set followed by its variant that does without optional instructions.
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

    /// The one that the environment variable `RNND_ISA` names, or else the best one. The variable is read once.
    ///
    /// # Errors
    ///
    /// If the variable names an instruction set that this CPU lacks, or none.
    pub fn current() -> Result<Self> {
        static CURRENT: OnceLock<Result<Isa>> = OnceLock::new();
        let choose = || Self::named(&std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy());
        CURRENT.get_or_init(choose).clone()
    }

    /// [`Self::current`], for a caller that cannot fail. Every instruction set gives the same results.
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

    /// `avx512`, `avx2`, `neon` or `scalar`.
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

    /// The name, and for a variant that does without optional instructions, which those are.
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
