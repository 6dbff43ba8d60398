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
    (neon_dot, $function:item) => {
        #[target_feature(enable = "neon,dotprod")]
        $function
    };
    (scalar, $function:item) => {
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
            $crate::internal::Level::NeonDot(token) => $crate::dispatch!(@vector neon_dot, token, |$simd| $body),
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

/// For each function that is generic over a back end and over the `Formula` in scope, makes a module of the same name.
/// Its `resolve` looks up the copy for an [`Isa`](crate::Isa) once, and a call of that copy then needs no dispatch.
macro_rules! resolvable {
    ($($name:ident: fn($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {$(
        mod $name {
            use super::Formula;
            use $crate::isa::Level;
            use $crate::simd::Simd;

            /// A copy for a back end that this CPU has.
            #[derive(Clone, Copy)]
            pub(super) struct Function(unsafe fn($($ty),*) -> $out);

            impl Function {
                #[inline(always)]
                pub fn call(self, $($arg: $ty),*) -> $out {
                    // SAFETY: `resolve` chose this copy by a token, which proved that the CPU has its features.
                    unsafe { (self.0)($($arg),*) }
                }
            }

            macro_rules! copy {
                ($copy:ident, $token:ident) => {{
                    $crate::compiled_for!($copy, unsafe fn $copy<S: Simd, F: Formula>($($arg: $ty),*) -> $out {
                        // SAFETY: the caller has had a token of this type, and tokens have no fields of any size.
                        super::$name::<S, F>(unsafe { std::mem::zeroed() }, $($arg),*)
                    });
                    fn proven_by<S: Simd, F: Formula>(_token: S) -> Function {
                        const { assert!(size_of::<S>() == 0) };
                        Function($copy::<S, F>)
                    }
                    proven_by::<_, F>($token)
                }};
            }

            pub(super) fn resolve<F: Formula>(isa: $crate::Isa) -> Function {
                match isa.level() {
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx512(token) => copy!(avx512, token),
                    #[cfg(target_arch = "x86_64")]
                    Level::Avx2(token) => copy!(avx2, token),
                    #[cfg(target_arch = "aarch64")]
                    Level::NeonDot(token) => copy!(neon_dot, token),
                    #[cfg(target_arch = "aarch64")]
                    Level::Neon(token) => copy!(neon, token),
                    #[cfg(feature = "wide-model")]
                    Level::WideModel(token) => copy!(scalar, token),
                    Level::Scalar(token) => copy!(scalar, token),
                }
            }
        }
    )*};
}
