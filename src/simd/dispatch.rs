//! Runs a kernel with the best instruction set, under a name that a profiler can show.
//!
//! `fearless_simd::dispatch!` runs every kernel inside one generic function for each instruction set, so a profile adds
//! them all up as `vectorize_avx2`. This macro declares that function where it is used, which puts the enclosing
//! function's path into its symbol: `hiz::traversal::TreeTraversal::draw_pending::avx2`.

/// Evaluates `$body` with `$simd` bound to the token of `$level`, compiled for that instruction set.
#[cfg(target_arch = "x86_64")]
macro_rules! dispatch {
    ($level:expr, $simd:ident => $body:expr) => {
        match $level {
            fearless_simd::Level::Avx512($simd) => $crate::simd::dispatch!(@run avx512, Avx512, $simd, $body),
            fearless_simd::Level::Avx2($simd) => $crate::simd::dispatch!(@run avx2, Avx2, $simd, $body),
            fearless_simd::Level::Sse4_2($simd) => $crate::simd::dispatch!(@run sse4_2, Sse4_2, $simd, $body),
            fearless_simd::Level::Sse2($simd) => $crate::simd::dispatch!(@run sse2, Sse2, $simd, $body),
            _ => unreachable!("every x86-64 processor has SSE2"),
        }
    };
    (@run $name:ident, $token:ident, $simd:ident, $body:expr) => {{
        fearless_simd::kernel!(
            #[inline(always)]
            fn $name(_simd: $token, run: impl FnOnce()) {
                run()
            }
        );
        // A function made by `kernel!` cannot be generic over its result.
        let mut result = None;
        $name($simd, $crate::simd::storing_into(&mut result, #[inline(always)] || $body));
        result.expect("the kernel has run")
    }};
}

#[cfg(target_arch = "x86_64")]
pub(crate) use dispatch;
/// Other targets have one instruction set, so a kernel is inlined into its caller and has that name.
#[cfg(not(target_arch = "x86_64"))]
pub(crate) use fearless_simd::dispatch;

/// Turns a closure that returns a value into one that stores it.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn storing_into<T>(result: &mut Option<T>, body: impl FnOnce() -> T) -> impl FnOnce() {
    std::convert::identity(
        #[inline(always)]
        || *result = Some(body()),
    )
}
