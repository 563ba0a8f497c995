//! Operations whose instructions differ between processors, made to agree.

use fearless_simd::{f32x4, f32x8, f32x16, prelude::*};

const IS_X86: bool = cfg!(any(target_arch = "x86", target_arch = "x86_64"));

/// Float operations for vectors of any width, which behave as on x86 wherever they run.
pub trait PortableFloatOps<S: Simd>: SimdFloat<S, Element = f32> {
    /// The lesser of the two, or `limit` if either is NaN. The `min` of NEON and WebAssembly would give NaN.
    #[inline(always)]
    fn at_most(self, limit: impl SimdInto<Self, S>) -> Self {
        let limit = limit.simd_into(self.token());
        if IS_X86 { self.min(limit) } else { self.simd_lt(limit).select(self, limit) }
    }

    /// The greater of the two, or `limit` if either is NaN.
    #[inline(always)]
    fn at_least(self, limit: impl SimdInto<Self, S>) -> Self {
        let limit = limit.simd_into(self.token());
        if IS_X86 { self.max(limit) } else { self.simd_gt(limit).select(self, limit) }
    }

    /// The reciprocal, to 11 bits or more. NEON's own estimate has 8, which shows in an image.
    #[cfg(feature = "software")]
    #[inline(always)]
    fn fast_recip(self) -> Self {
        if IS_X86 { self.approximate_recip() } else { Self::splat(self.token(), 1.0) / self }
    }
}

impl<S: Simd> PortableFloatOps<S> for f32x4<S> {}
impl<S: Simd> PortableFloatOps<S> for f32x8<S> {}
impl<S: Simd> PortableFloatOps<S> for f32x16<S> {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::{Lanes, detected_level, dispatch};

    #[test]
    fn what_is_not_a_number_becomes_the_limit() {
        let values = Lanes(std::array::from_fn(|lane| [f32::NAN, -1.0, 3.0, f32::INFINITY][lane % 4]));
        let at_most = dispatch!(detected_level(), simd => values.load(simd).at_most(2.0).to_array());
        let at_least = dispatch!(detected_level(), simd => values.load(simd).at_least(2.0).to_array());
        assert_eq!(at_most[..4], [2.0, -1.0, 2.0, 2.0]);
        assert_eq!(at_least[..4], [2.0, 2.0, 3.0, f32::INFINITY]);
    }
}
