//! Compiling a kernel once for each instruction set, and running the copy that an [`Isa`](crate::Isa) names.
//!
//! Only code that is inlined into a copy gets that copy's instructions. So mark every function that takes a
//! [`Simd`](crate::simd::Simd) token `#[inline(always)]`, and put vector operations in `for` loops: an adapter such as
//! `for_each` may stay out of line, where each instruction becomes a call.

/// Gives a function the CPU features that one back end's token proves.
#[doc(hidden)]
#[macro_export]
macro_rules! compiled_for {
    (avx512, $function:item) => {
        #[target_feature(enable = "avx2,bmi1,bmi2,f16c,fma,lzcnt,popcnt,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")]
        $function
    };
    (avx2, $function:item) => {
        #[target_feature(enable = "avx2,bmi1,bmi2,f16c,fma,lzcnt,popcnt")]
        $function
    };
    (neon, $function:item) => {
        #[target_feature(enable = "neon")]
        $function
    };
}

/// Evaluates `$body` with `$simd` bound to the token of `$isa`'s back end.
///
/// Each copy is a function inside the caller, so that a profile shows it under the caller's name, as in
/// `Tile::fill::avx512`. With `|_|` the body is plain Rust, which the compiler vectorises for each back end.
#[doc(hidden)]
#[macro_export]
macro_rules! dispatch {
    ($isa:expr, |$simd:pat_param| $body:expr) => {
        match $isa.level() {
            #[cfg(target_arch = "x86_64")]
            $crate::internal::Level::Avx512(token) => $crate::dispatch!(@vector avx512, token, |$simd| $body),
            #[cfg(target_arch = "x86_64")]
            $crate::internal::Level::Avx2(token) => $crate::dispatch!(@vector avx2, token, |$simd| $body),
            #[cfg(target_arch = "aarch64")]
            $crate::internal::Level::Neon(token) => $crate::dispatch!(@vector neon, token, |$simd| $body),
            $crate::internal::Level::WideModel(token) => $crate::on_wide_model!(token, |$simd| $body),
            $crate::internal::Level::Scalar(token) => {
                // Out of line, the scalar copy's stack frame is not paid for by the other back ends.
                #[inline(never)]
                fn scalar<S, R>(simd: S, body: impl FnOnce(S) -> R) -> R {
                    body(simd)
                }
                scalar(token, #[inline(always)] |$simd| $body)
            }
        }
    };
    (@vector $name:ident, $token:ident, |$simd:pat_param| $body:expr) => {{
        $crate::compiled_for!($name, fn $name<S, R>(simd: S, body: impl FnOnce(S) -> R) -> R { body(simd) });
        let body = $crate::internal::called_once($token, #[inline(always)] |$simd| $body);
        // SAFETY: the token proves that the CPU has the features which the function is compiled for.
        unsafe { $name($token, body) }
    }};
}

/// The arm of [`dispatch`] for the model of wide registers, which only tests compile.
#[cfg(feature = "wide-model")]
#[doc(hidden)]
#[macro_export]
macro_rules! on_wide_model {
    ($token:ident, |$simd:pat_param| $body:expr) => {
        $crate::internal::called_once($token, |$simd| $body)($token)
    };
}

/// The arm of [`dispatch`] for the model of wide registers, whose token has no values outside tests.
#[cfg(not(feature = "wide-model"))]
#[doc(hidden)]
#[macro_export]
macro_rules! on_wide_model {
    ($token:ident, |$simd:pat_param| $body:expr) => {
        match $token {}
    };
}

/// Makes a closure `FnOnce` from the start. A closure that is inferred as `Fn` gets a shim, which may not be inlined.
#[inline(always)]
pub fn called_once<S, R, F: FnOnce(S) -> R>(_simd: S, body: F) -> F {
    body
}
