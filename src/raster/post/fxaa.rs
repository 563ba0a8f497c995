//! Fast approximate anti-aliasing (Lottes, 2009): a pixel on an edge takes some of its neighbour across it, the more the
//! nearer it is to a step of that edge.

use glam::IVec2;

use super::hdr_image::{ROWS_PER_JOB, load_pixels};
use crate::{
    parallel,
    raster::scene::{Canvas, Pixel, decode_pixel, encode_pixel, simd_math::*, srgb},
    simd::*,
};

/// How far from the pixel an edge is looked at, in turn.
const EDGE_SEARCH_STEPS: [i32; 11] = [1, 2, 3, 4, 5, 7, 9, 11, 13, 15, 19];
const SUBPIXEL_STRENGTH: f32 = 0.75;

/// An edge's contrast must be this much, and this share of its brighter side.
#[derive(Clone, Copy)]
pub struct Fxaa {
    pub edge_threshold_min: f32,
    pub edge_threshold: f32,
}

/// In 255ths, with a border of one pixel.
struct LumaImage {
    size: IVec2,
    values: Vec<u8>,
}

impl Fxaa {
    pub fn apply(self, canvas: &mut Canvas, threads: usize) {
        let lumas = LumaImage::new(canvas, threads);
        let mut bands: Vec<(i32, Vec<(usize, Pixel)>)> =
            (0..lumas.size.y).step_by(ROWS_PER_JOB).map(|first| (first, Vec::new())).collect();
        let index = |at: IVec2| {
            let at = at.clamp(IVec2::ZERO, lumas.size - 1);
            at.y as usize * canvas.stride + at.x as usize
        };
        parallel::for_each_limited(&mut bands, threads, |(first, changes)| {
            let mut is_edge = vec![0; lumas.size.x as usize];
            for y in *first..(*first + ROWS_PER_JOB as i32).min(lumas.size.y) {
                dispatch!(detected_level(), _simd => self.find_edges(&lumas, y, &mut is_edge));
                for at in (0..).zip(&is_edge).filter(|(_, is_edge)| **is_edge != 0).map(|(x, _)| IVec2::new(x, y)) {
                    let (across, share) = lumas.edge_blend_at(at);
                    let [own, other] = [at, at + across].map(|at| decode_pixel(canvas.pixels[index(at)]));
                    changes.push((index(at), encode_pixel(own.lerp(other, share).with_w(own.w))));
                }
            }
        });
        bands.into_iter().flat_map(|(_, changes)| changes).for_each(|(index, pixel)| canvas.pixels[index] = pixel);
    }

    #[inline(always)]
    fn find_edges(self, lumas: &LumaImage, y: i32, is_edge: &mut [u8]) {
        let (stride, len) = (lumas.size.x as usize + 2, is_edge.len());
        let [above, left, own, right, below] = [1, stride, stride + 1, stride + 2, 2 * stride + 1]
            .map(|offset| &lumas.values[y as usize * stride + offset..][..len]);
        let (least, share) = ((self.edge_threshold_min * 255.0).ceil() as u16, (self.edge_threshold * 256.0) as u16);
        for x in 0..len {
            let most = own[x].max(above[x]).max(below[x]).max(left[x]).max(right[x]);
            let contrast = most - own[x].min(above[x]).min(below[x]).min(left[x]).min(right[x]);
            is_edge[x] = u8::from(u16::from(contrast) >= least.max((u16::from(most) * share) >> 8));
        }
    }
}

impl LumaImage {
    fn new(canvas: &Canvas, threads: usize) -> Self {
        let (width, height) = (canvas.size.x as usize, canvas.size.y as usize);
        let mut values = vec![0; (width + 2) * (height + 2)];
        let mut rows: Vec<_> = values.chunks_mut(width + 2).enumerate().collect();
        parallel::for_each_limited(&mut rows, threads, |(y, row)| {
            let pixels = &canvas.pixels[((*y).clamp(1, height) - 1) * canvas.stride..][..width];
            dispatch!(detected_level(), simd => compute_luma_row(simd, pixels, &mut row[1..=width]));
            (row[0], row[width + 1]) = (row[1], row[width]);
        });
        Self { size: canvas.size.as_ivec2(), values }
    }

    fn at(&self, at: IVec2) -> f32 {
        let at = at.clamp(IVec2::ZERO, self.size - 1) + 1;
        self.values[(at.y * (self.size.x + 2) + at.x) as usize].into()
    }

    /// The step to the neighbour to take from, and its share.
    fn edge_blend_at(&self, at: IVec2) -> (IVec2, f32) {
        let around = [-1, 0, 1].map(|y| [-1, 0, 1].map(|x| self.at(at + IVec2::new(x, y))));
        let bend = |value: &dyn Fn(usize, usize) -> f32| {
            (0..3)
                .map(|line| (value(line, 0) + value(line, 2) - 2.0 * value(line, 1)).abs() * [1.0, 2.0, 1.0][line])
                .sum::<f32>()
        };
        let is_level = bend(&|x, y| around[y][x]) >= bend(&|y, x| around[y][x]);
        let (along, forward, own) =
            if is_level { (IVec2::X, IVec2::Y, around[1][1]) } else { (IVec2::Y, IVec2::X, around[1][1]) };
        let across =
            if (self.at(at - forward) - own).abs() >= (self.at(at + forward) - own).abs() { -forward } else { forward };
        let (middle, tolerance) = ((own + self.at(at + across)) * 0.5, (own - self.at(at + across)).abs() * 0.25);

        let ends = [-along, along].map(|way| {
            let mut gaps = EDGE_SEARCH_STEPS
                .iter()
                .map(|&far| (far as f32, (self.at(at + way * far) + self.at(at + way * far + across)) * 0.5 - middle));
            gaps.clone().find(|(_, gap)| gap.abs() >= tolerance).or_else(|| gaps.next_back()).unwrap_or_default()
        });
        let (distance, gap) = ends[usize::from(ends[1].0 <= ends[0].0)];
        let by_step = if (gap < 0.0) != (own < middle) { 0.5 - distance / (ends[0].0 + ends[1].0) } else { 0.0 };

        let cross = [around[0][1], around[1][0], around[1][2], around[2][1]];
        let contrast = cross.into_iter().fold(own, f32::max) - cross.into_iter().fold(own, f32::min);
        let mean = (around.as_flattened().iter().sum::<f32>() - own + cross.iter().sum::<f32>()) / 12.0;
        let oddness = ((mean - own).abs() / contrast).min(1.0);
        (across, by_step.max((oddness * oddness * (3.0 - 2.0 * oddness)).powi(2) * SUBPIXEL_STRENGTH))
    }
}

#[inline(always)]
fn compute_luma_row<S: Simd>(simd: S, pixels: &[Pixel], lumas: &mut [u8]) {
    for (pixels, lumas) in pixels.chunks(LANES).zip(lumas.chunks_mut(LANES)) {
        let light =
            srgb::decode(simd, load_pixels(simd, pixels)).dot(Vec3x16::splat(simd, glam::vec3(0.299, 0.587, 0.114)));
        let values = truncate_to_u32(saturate(light).sqrt().mul_add(255.0, 0.5)).to_array().map(|value| value as u8);
        lumas.copy_from_slice(&values[..lumas.len()]);
    }
}
