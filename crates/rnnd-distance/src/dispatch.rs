//! Macros that compile a kernel once for each back end, and run the copy that an [`Isa`](crate::Isa) names.
//!
//! A *kernel* is an inner loop written over the [`Simd`](crate::simd::Simd) trait, and a *back end* implements that
//! trait for one instruction set. A *token* is a zero-sized value of the back end's type, which exists only if the CPU
//! has those instructions. `dispatch!` picks the copy at every call. `resolvable!` picks it once, as a function
//! pointer.
//!
//! Only code that is inlined into a copy is compiled with that copy's instructions. So mark every function that takes a
//! token `#[inline(always)]`, and put vector operations in `for` loops: an adapter such as `for_each` may stay out of
//! line, where each instruction becomes a function call.

/// Compiles `$function` with the CPU features of the named back end. Each list must hold only features that the back
/// end's token has detected.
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
/// Each copy of the body is a function nested in the caller, so that a profile shows it under the caller's name, as in
/// `caller::avx512`. With `|_|` the body is plain Rust, which the compiler vectorises for each back end.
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
                // If the scalar copy were inlined, the caller would set up its stack frame for every back end.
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

/// The arm of [`dispatch`] for `WideModel`, the plain-Rust model of 64-byte registers that only tests compile.
#[cfg(feature = "wide-model")]
#[doc(hidden)]
#[macro_export]
macro_rules! on_wide_model {
    ($token:ident, |$simd:pat_param| $body:expr) => {
        $crate::internal::called_once($token, |$simd| $body)($token)
    };
}

/// The arm of [`dispatch`] for `WideModel` outside tests. The token is then `Infallible`, so the arm cannot be reached.
#[cfg(not(feature = "wide-model"))]
#[doc(hidden)]
#[macro_export]
macro_rules! on_wide_model {
    ($token:ident, |$simd:pat_param| $body:expr) => {
        match $token {}
    };
}

/// Returns `body` unchanged, but makes the compiler infer the closure as `FnOnce`. A closure that is inferred as `Fn`
/// is called through a shim, which may not be inlined and would then lack the back end's instructions.
#[inline(always)]
pub fn called_once<S, R, F: FnOnce(S) -> R>(_simd: S, body: F) -> F {
    body
}

/// Makes a module for each listed function, with the function's name. The function must be generic over a back end and
/// over the `Formula` trait that is in scope, which supplies a metric's arithmetic. The module's `resolve` returns a
/// pointer to the copy that is compiled for an [`Isa`](crate::Isa), so calls through that pointer need no further
/// dispatch.
macro_rules! resolvable {
    ($($name:ident: fn($($arg:ident: $ty:ty),*) -> $out:ty;)*) => {$(
        mod $name {
            use super::Formula;
            use $crate::isa::Level;
            use $crate::simd::Simd;

            /// A pointer to the copy of the function for a back end that this CPU supports.
            #[derive(Clone, Copy)]
            pub(super) struct Function(unsafe fn($($ty),*) -> $out);

            impl Function {
                #[inline(always)]
                pub fn call(self, $($arg: $ty),*) -> $out {
                    // SAFETY: the copy needs its back end's CPU features. Only `resolve` makes a `Function`, and it
                    // held that back end's token, which proves that the CPU has them.
                    unsafe { (self.0)($($arg),*) }
                }
            }

            macro_rules! copy {
                ($copy:ident, $token:ident) => {{
                    $crate::compiled_for!($copy, unsafe fn $copy<S: Simd, F: Formula>($($arg: $ty),*) -> $out {
                        // SAFETY: `S` is zero-sized, as `proven_by` asserts, so `zeroed` makes a valid value. The token
                        // is truthful too, because `proven_by` was given a real token of this type.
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
