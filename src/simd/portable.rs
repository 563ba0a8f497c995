//! Operations whose instructions differ between processors, made to agree.

use fearless_simd::{f32x4, f32x8, f32x16, prelude::*};

const IS_X86: bool = cfg!(any(target_arch = "x86", target_arch = "x86_64"));

pub trait Portable<S: Simd>: SimdFloat<S, Element = f32> {
    /// The reciprocal, to 11 bits or more. NEON's own estimate has 8, which shows in a picture.
    #[cfg(feature = "software")]
    #[inline(always)]
    fn quick_recip(self) -> Self {
        if IS_X86 { self.approximate_recip() } else { Self::splat(self.token(), 1.0) / self }
    }
}

impl<S: Simd> Portable<S> for f32x4<S> {}
impl<S: Simd> Portable<S> for f32x8<S> {}
impl<S: Simd> Portable<S> for f32x16<S> {}
