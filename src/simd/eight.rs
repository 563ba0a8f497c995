//! Vectors of 8 lanes, for kernels whose items are small, or that hold more values than AVX2 has
//! registers for at 16.

use fearless_simd::{Level, f32x8, i32x8, mask32x8, prelude::*, u32x8};

use super::portable::PortableFloatOps;

pub const LANES8: usize = 8;

pub type Floats8<S> = f32x8<S>;
pub type Ints8<S> = i32x8<S>;
pub type Uints8<S> = u32x8<S>;

/// A vector at rest.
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

#[inline(always)]
pub fn splat8<S: Simd>(simd: S, value: f32) -> Floats8<S> {
    Floats8::splat(simd, value)
}

/// One bit a lane.
#[inline(always)]
pub fn movemask8<S: Simd>(mask: mask32x8<S>) -> u32 {
    mask.to_bitmask() as u32
}

/// For each set of eight bits, the values whose bits are set, in the first lanes.
pub struct LeftPackTable([Lanes8<u32>; 256]);

impl LeftPackTable {
    pub const fn new(values: [u32; LANES8]) -> Self {
        let (mut table, mut bits) = ([Lanes8([0; LANES8]); 256], 0usize);
        while bits < 256 {
            let (mut rest, mut place) = (bits, 0);
            while rest != 0 {
                table[bits].0[place] = values[rest.trailing_zeros() as usize];
                (rest, place) = (rest & (rest - 1), place + 1);
            }
            bits += 1;
        }
        Self(table)
    }

    #[inline(always)]
    pub fn get<S: Simd>(&self, simd: S, bits: u32) -> Uints8<S> {
        self.0[bits as usize % 256].load(simd)
    }
}

/// All bits from the one at `first` on. It is rounded down, and must be over -1.
#[inline(always)]
pub fn ones_from_bit<S: Simd>(simd: S, first: Floats8<S>) -> Uints8<S> {
    let all = Uints8::splat(simd, u32::MAX);
    if oversized_shift_is_zero(simd.level()) {
        return all << first.to_int::<Ints8<S>>().bitcast::<Uints8<S>>();
    }
    let shifted = all << first.at_most(31.0).to_int::<Ints8<S>>().bitcast::<Uints8<S>>();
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
