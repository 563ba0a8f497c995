//! Vectors of 8 lanes, for kernels whose items are small, or that hold more values than AVX2 has registers for at 16.

use fearless_simd::{Level, f32x8, i32x8, mask32x8, prelude::*, u32x8};

use super::portable::PortableFloatOps;

/// The number of lanes in these vectors.
pub const LANES8: usize = 8;

pub type Floats8<S> = f32x8<S>;
pub type Ints8<S> = i32x8<S>;
pub type Uints8<S> = u32x8<S>;

/// A vector in memory. Its type does not depend on the instruction set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(32))]
pub struct Lanes8<T>(pub [T; LANES8]);

impl Lanes8<f32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Floats8<S> {
        Floats8::load_array_ref(simd, &self.0)
    }
}

impl Lanes8<u32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Uints8<S> {
        Uints8::load_array_ref(simd, &self.0)
    }
}

/// Each lane's index.
pub const LANE_INDICES8: Lanes8<f32> = Lanes8([0., 1., 2., 3., 4., 5., 6., 7.]);

/// A vector with `value` in every lane.
#[inline(always)]
pub fn splat8<S: Simd>(simd: S, value: f32) -> Floats8<S> {
    Floats8::splat(simd, value)
}

/// A bit for each lane that is true.
#[inline(always)]
pub fn movemask8<S: Simd>(mask: mask32x8<S>) -> u32 {
    mask.to_bitmask() as u32
}

/// The number of different masks of eight lanes.
const MASK_COUNT: usize = 1 << LANES8;

/// Left-packs eight fixed values: for each mask, it has the values whose bits are set, in the first lanes.
pub struct LeftPackTable([Lanes8<u32>; MASK_COUNT]);

impl LeftPackTable {
    pub const fn new(values: [u32; LANES8]) -> Self {
        let mut table = [Lanes8([0; LANES8]); MASK_COUNT];
        let mut mask = 0;
        while mask < MASK_COUNT {
            let mut bits_left = mask;
            let mut lane = 0;
            while bits_left != 0 {
                // Move the value of the lowest set bit into the next free lane, and clear that bit.
                table[mask].0[lane] = values[bits_left.trailing_zeros() as usize];
                bits_left &= bits_left - 1;
                lane += 1;
            }
            mask += 1;
        }
        Self(table)
    }

    /// The values whose bits are set in `mask`, followed by zeros.
    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, mask: u32) -> Uints8<S> {
        // The modulo spares a bounds check.
        self.0[mask as usize % MASK_COUNT].load(simd)
    }
}

/// In each lane, a word with every bit set from bit `first` upwards. `first` must be over -1, and loses its fraction.
/// From 32 on, it gives no bits.
#[inline(always)]
pub fn ones_from_bit<S: Simd>(simd: S, first: Floats8<S>) -> Uints8<S> {
    let all_ones = Uints8::splat(simd, u32::MAX);
    if oversized_shift_is_zero(simd.level()) {
        return all_ones << first.to_int::<Ints8<S>>().bitcast::<Uints8<S>>();
    }

    // Elsewhere a shift by 32 or more may wrap round, so it is limited, and those lanes are cleared afterwards.
    let shifted = all_ones << first.at_most(31.0).to_int::<Ints8<S>>().bitcast::<Uints8<S>>();
    first.simd_lt(32.0).select(shifted, Uints8::splat(simd, 0))
}

/// Whether a shift by 32 or more gives zero, as does one by a float that is too large to convert.
#[inline(always)]
fn oversized_shift_is_zero(level: Level) -> bool {
    match level {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Level::Avx2(_) | Level::Avx512(_) => true,
        _ => false,
    }
}
