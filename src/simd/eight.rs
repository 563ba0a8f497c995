//! Vectors of 8 lanes, for kernels whose items are small, or that hold more values than AVX2 has
//! registers for at 16.

use fearless_simd::{Level, f32x8, i32x8, mask32x8, prelude::*, u32x8};

use super::portable::Portable;

pub const EIGHT: usize = 8;

pub type Floats8<S> = f32x8<S>;
pub type Ints8<S> = i32x8<S>;
pub type Words8<S> = u32x8<S>;

/// A vector at rest.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(32))]
pub struct Eight<T>(pub [T; EIGHT]);

impl Eight<f32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Floats8<S> {
        Floats8::load_array_ref(simd, &self.0)
    }
}

impl Eight<u32> {
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S) -> Words8<S> {
        Words8::load_array_ref(simd, &self.0)
    }
}

/// Each lane's index.
pub const LANE8: Eight<f32> = Eight([0., 1., 2., 3., 4., 5., 6., 7.]);

#[inline(always)]
pub fn splat8<S: Simd>(simd: S, value: f32) -> Floats8<S> {
    Floats8::splat(simd, value)
}

/// One bit a lane.
#[inline(always)]
pub fn bits8<S: Simd>(mask: mask32x8<S>) -> u32 {
    mask.to_bitmask() as u32
}

/// For each set of eight bits, the values whose bits are set, in the first lanes.
pub struct Packings([Eight<u32>; 256]);

impl Packings {
    pub const fn of(values: [u32; EIGHT]) -> Self {
        let (mut table, mut bits) = ([Eight([0; EIGHT]); 256], 0usize);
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
    pub fn get<S: Simd>(&self, simd: S, bits: u32) -> Words8<S> {
        self.0[bits as usize % 256].load(simd)
    }
}

/// All bits from the one at `first` on. It is rounded down, and must be over -1.
#[inline(always)]
pub fn bits_from<S: Simd>(simd: S, first: Floats8<S>) -> Words8<S> {
    let all = Words8::splat(simd, u32::MAX);
    if shifts_out(simd.level()) {
        return all << first.to_int::<Ints8<S>>().bitcast::<Words8<S>>();
    }
    let shifted = all << first.at_most(31.0).to_int::<Ints8<S>>().bitcast::<Words8<S>>();
    first.simd_lt(32.0).select(shifted, Words8::splat(simd, 0))
}

/// Whether a shift by 32 or more gives zero, as does one by a float that is too large to convert.
#[inline(always)]
fn shifts_out(level: Level) -> bool {
    match level {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        Level::Avx2(_) | Level::Avx512(_) => true,
        _ => false,
    }
}
