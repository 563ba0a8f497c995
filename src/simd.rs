//! The SIMD vocabulary that every kernel shares.
//!
//! A kernel is written once, over 16 lanes: one AVX-512 register, two of AVX2, or four of SSE, NEON or WebAssembly.
//! [`eight`] has vectors of 8 lanes, `portable` makes processors agree, and `dispatch` chooses the instruction set.
//!
//! Whatever takes an `S: Simd` or handles its vectors, closures too, must be `#[inline(always)]` all the way down from
//! a `dispatch!`. Otherwise it is compiled without the instructions that it needs, and is many times slower with no
//! warning. For the same reason, kernels use plain loops over vectors, and not `array::map` or iterator adaptors.
//!
//! A `u32` that is called a *mask* has one bit for each lane, with lane 0 in the lowest.

mod dispatch;
pub mod eight;
mod portable;

use std::sync::LazyLock;

pub(crate) use dispatch::*;
pub use fearless_simd::prelude::*;
use fearless_simd::{Level, f32x16, i32x16, mask32x16, u32x16};
pub use portable::PortableFloatOps;

/// The number of lanes in a vector.
pub const LANES: usize = 16;

pub type Floats<S> = f32x16<S>;
pub type Ints<S> = i32x16<S>;
pub type Uints<S> = u32x16<S>;
/// The result of comparing two vectors. [`movemask`] turns it into bits.
pub type Mask<S> = mask32x16<S>;

/// A vector in memory, on a cache line of its own. Its type does not depend on the instruction set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(64))]
pub struct Lanes<T>(pub [T; LANES]);

impl<T: Copy> Lanes<T> {
    pub const fn splat(value: T) -> Self {
        Self([value; LANES])
    }
}

impl Lanes<f32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Floats<S> {
        Floats::load_array_ref(simd, &self.0)
    }
}

impl Lanes<u32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Uints<S> {
        Uints::load_array_ref(simd, &self.0)
    }
}

/// Each lane's column when the lanes form a 4x4 square.
#[cfg(feature = "software")]
pub const LANE_X: Lanes<f32> = Lanes([0., 1., 2., 3., 0., 1., 2., 3., 0., 1., 2., 3., 0., 1., 2., 3.]);
/// Each lane's row when the lanes form a 4x4 square.
#[cfg(feature = "software")]
pub const LANE_Y: Lanes<f32> = Lanes([0., 0., 0., 0., 1., 1., 1., 1., 2., 2., 2., 2., 3., 3., 3., 3.]);

/// The best instruction set of this processor, or a lower one named by `SIGHTLINE_SIMD`.
pub fn detected_level() -> Level {
    static LEVEL: LazyLock<Level> = LazyLock::new(|| {
        let best = Level::new();
        // A level that is unknown, or that the processor lacks, is ignored.
        match std::env::var("SIGHTLINE_SIMD").as_deref() {
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Ok("avx2") => best.as_avx2().map_or(best, Level::Avx2),
            #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
            Ok("sse4.2") => best.as_sse4_2().map_or(best, Level::Sse4_2),
            Ok("baseline") => Level::baseline(),
            _ => best,
        }
    });
    *LEVEL
}

/// Asks for a value to be brought into the cache, without waiting for it. Culling reads a little from many places in
/// memory, so most of its time would otherwise go to waiting. This does nothing except on x86-64.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        const CACHE_LINE_BYTES: usize = 64;

        for offset in (0..size_of::<T>()).step_by(CACHE_LINE_BYTES) {
            let address = std::ptr::from_ref(value).cast::<i8>().wrapping_add(offset);
            // SAFETY: every x86-64 processor has SSE, and a prefetch reads nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(address) };
        }
    }
    // On other targets the argument would be unused.
    _ = value;
}

/// A vector with `value` in every lane.
#[inline(always)]
pub fn splat<S: Simd>(simd: S, value: f32) -> Floats<S> {
    Floats::splat(simd, value)
}

/// A bit for each lane that is true.
#[inline(always)]
pub fn movemask<S: Simd>(mask: Mask<S>) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if matches!(mask.token().level(), Level::Avx2(_)) {
        let (low, high) = mask.token().split_mask32x16(mask);
        let mut high = high.to_bitmask() as u32;
        // The compiler would join the halves with five shuffles, where two moves and a shift take a third of the time.
        // Passing one half through assembly hides where it came from, which prevents that.
        // SAFETY: the assembly is only a comment.
        unsafe { std::arch::asm!("/* {0:e} */", inout(reg) high, options(pure, nomem, nostack, preserves_flags)) };
        return low.to_bitmask() as u32 | (high & 0xff) << 8;
    }
    mask.to_bitmask() as u32
}

/// Whether a mask has the bit for `lane`.
#[inline(always)]
pub fn has_bit(mask: u32, lane: usize) -> bool {
    mask >> lane & 1 == 1
}

/// The mask of the first `count` lanes.
#[inline(always)]
pub fn first_lanes_mask(count: usize) -> u32 {
    (1 << count) - 1
}

/// The lanes whose bits are set in a mask, lowest first.
#[inline(always)]
pub fn set_bits(bits: u32) -> SetBits {
    SetBits(bits)
}

/// The iterator of [`set_bits`].
pub struct SetBits(u32);

impl Iterator for SetBits {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        if self.0 == 0 {
            return None;
        }
        // The modulo changes nothing, and spares callers a bounds check.
        let lane = self.0.trailing_zeros() as usize % LANES;
        // Clear the lowest set bit.
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// A 3D vector in each lane.
#[derive(Clone, Copy)]
pub struct Vec3x16<S: Simd> {
    pub x: Floats<S>,
    pub y: Floats<S>,
    pub z: Floats<S>,
}

impl<S: Simd> Vec3x16<S> {
    #[inline(always)]
    pub fn new(x: Floats<S>, y: Floats<S>, z: Floats<S>) -> Self {
        Self { x, y, z }
    }

    #[inline(always)]
    pub fn splat(simd: S, vector: glam::Vec3) -> Self {
        Self::new(splat(simd, vector.x), splat(simd, vector.y), splat(simd, vector.z))
    }

    #[inline(always)]
    pub fn load(simd: S, [x, y, z]: &[Lanes<f32>; 3]) -> Self {
        Self::new(x.load(simd), y.load(simd), z.load(simd))
    }

    #[inline(always)]
    pub fn dot(self, other: Self) -> Floats<S> {
        self.x.mul_add(other.x, self.y.mul_add(other.y, self.z * other.z))
    }

    #[inline(always)]
    pub fn cross(self, other: Self) -> Self {
        Self::new(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )
    }

    /// The lesser of each component, or that of `other` if either is NaN.
    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        Self::new(self.x.at_most(other.x), self.y.at_most(other.y), self.z.at_most(other.z))
    }

    /// The greater of each component, or that of `other` if either is NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        Self::new(self.x.at_least(other.x), self.y.at_least(other.y), self.z.at_least(other.z))
    }

    /// The dot product of a matrix row with these vectors as points, whose `w` is 1.
    #[inline(always)]
    pub fn dot_point(self, row: glam::Vec4) -> Floats<S> {
        self.x.mul_add(row.x, self.y.mul_add(row.y, self.z.mul_add(row.z, row.w)))
    }

    /// The dot product of a matrix row with these vectors as directions, whose `w` is 0.
    #[inline(always)]
    pub fn dot_direction(self, row: glam::Vec4) -> Floats<S> {
        self.x.mul_add(row.x, self.y.mul_add(row.y, self.z * row.z))
    }
}

/// Implements operators for [`Vec3x16`], with another of its kind and with a scalar in each lane.
macro_rules! lanewise {
    ($($trait:ident $method:ident),*) => {$(
        impl<S: Simd> std::ops::$trait for Vec3x16<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                Self::new(self.x.$method(other.x), self.y.$method(other.y), self.z.$method(other.z))
            }
        }

        impl<S: Simd> std::ops::$trait<Floats<S>> for Vec3x16<S> {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Floats<S>) -> Self {
                Self::new(self.x.$method(other), self.y.$method(other), self.z.$method(other))
            }
        }
    )*};
}
lanewise!(Add add, Sub sub, Mul mul);
