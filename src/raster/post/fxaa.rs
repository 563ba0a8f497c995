//! Fast approximate anti-aliasing (Lottes, 2009), which mirrors `bevy_anti_alias/src/fxaa/fxaa.wgsl`.
//!
//! A pixel on an edge takes some of its neighbour across the edge. It takes more, the nearer it is to a stair-step of
//! that edge.

use glam::IVec2;

use super::hdr_image::{ROWS_PER_JOB, load_pixels};
use crate::{
    bevy_compat::post_process::fxaa::{EDGE_END_CONTRAST, EDGE_SEARCH_STEPS, LUMA_WEIGHTS, SUBPIXEL_STRENGTH},
    parallel,
    raster::scene::{Canvas, Pixel, decode_pixel, encode_pixel, simd_math::*, srgb},
    simd::*,
};

/// The settings of FXAA. A pixel is on an edge if the contrast of luma around it reaches both thresholds.
#[derive(Clone, Copy)]
pub struct Fxaa {
    /// An absolute contrast, from 0 to 1.
    pub edge_threshold_min: f32,
    /// A share of the brightest luma around the pixel.
    pub edge_threshold: f32,
}

/// The rows that one job looks at, and what it finds.
struct Band {
    first_row: i32,
    /// The index in the canvas of each pixel that changes, and its new value.
    changes: Vec<(usize, Pixel)>,
}

impl Fxaa {
    /// Smooths the edges of a canvas of sRGB pixels.
    pub fn apply(self, canvas: &mut Canvas, threads: usize) {
        let lumas = LumaImage::new(canvas, threads);

        // Every pixel must read its neighbours as they were, so the changes are written only once all are known.
        let first_rows = (0..lumas.size.y).step_by(ROWS_PER_JOB);
        let mut bands: Vec<_> = first_rows.map(|first_row| Band { first_row, changes: Vec::new() }).collect();
        parallel::for_each_limited(&mut bands, threads, |band| self.find_changes(canvas, &lumas, band));

        for band in bands {
            for (index, pixel) in band.changes {
                canvas.pixels[index] = pixel;
            }
        }
    }

    /// Works out the new colour of each pixel of a band that is on an edge. Its alpha stays as it is.
    fn find_changes(self, canvas: &Canvas, lumas: &LumaImage, band: &mut Band) {
        // A neighbour that is off the canvas is the nearest pixel on it.
        let index_of = |pixel: IVec2| {
            let pixel = pixel.clamp(IVec2::ZERO, lumas.size - 1);
            pixel.y as usize * canvas.stride + pixel.x as usize
        };

        let mut is_edge = vec![0; lumas.size.x as usize];
        let end_row = (band.first_row + ROWS_PER_JOB as i32).min(lumas.size.y);
        for y in band.first_row..end_row {
            dispatch!(detected_level(), _simd => self.find_edges(lumas, y, &mut is_edge));
            for (x, _) in (0..).zip(&is_edge).filter(|(_, is_edge)| **is_edge != 0) {
                let pixel = IVec2::new(x, y);

                // Few pixels are on an edge, so they are done one at a time, and mixed in linear light.
                let EdgeBlend { across, weight } = lumas.edge_blend_at(pixel);
                let own = decode_pixel(canvas.pixels[index_of(pixel)]);
                let neighbor = decode_pixel(canvas.pixels[index_of(pixel + across)]);
                band.changes.push((index_of(pixel), encode_pixel(own.lerp(neighbor, weight).with_w(own.w))));
            }
        }
    }

    /// Sets `is_edge` to 1 for each pixel of a row that is on an edge. The compiler vectorises its loop over bytes.
    #[inline(always)]
    fn find_edges(self, lumas: &LumaImage, y: i32, is_edge: &mut [u8]) {
        // The border moves the lumas down by one, so the offsets count from the row above the pixels' own.
        let width = is_edge.len();
        let stride = lumas.size.x as usize + 2;
        let [above, left, own, right, below] = [1, stride, stride + 1, stride + 2, 2 * stride + 1]
            .map(|offset| &lumas.values[y as usize * stride + offset..][..width]);

        // Lumas are bytes, so the thresholds are turned into integers too.
        let min_contrast = (self.edge_threshold_min * 255.0).ceil() as u16;
        let threshold_256ths = (self.edge_threshold * 256.0) as u16;
        for x in 0..width {
            let brightest = own[x].max(above[x]).max(below[x]).max(left[x]).max(right[x]);
            let darkest = own[x].min(above[x]).min(below[x]).min(left[x]).min(right[x]);
            let threshold = min_contrast.max((u16::from(brightest) * threshold_256ths) >> 8);
            is_edge[x] = u8::from(u16::from(brightest - darkest) >= threshold);
        }
    }
}

/// What a pixel on an edge takes from its neighbour.
struct EdgeBlend {
    /// The step to the neighbour.
    across: IVec2,
    weight: f32,
}

/// Where a search along an edge stopped.
#[derive(Default)]
struct EdgeEnd {
    /// In pixels.
    distance: f32,
    /// By how much the luma on the edge there differs from that at the start.
    luma_change: f32,
}

/// The lumas of the 3x3 pixels around one, row by row.
struct Neighborhood([[f32; 3]; 3]);

impl Neighborhood {
    fn center(&self) -> f32 {
        self.0[1][1]
    }

    /// Whether the luma bends at least as much down the columns as along the rows.
    fn has_horizontal_edge(&self) -> bool {
        let Self(lumas) = self;

        // A bend is a second difference: it is zero on a smooth ramp, and large beside a step.
        let bend = |[before, middle, after]: [f32; 3]| (before + after - 2.0 * middle).abs();
        let in_column = |x: usize| bend([lumas[0][x], lumas[1][x], lumas[2][x]]);
        let in_row = |y: usize| bend(lumas[y]);
        in_column(0) + in_column(1) * 2.0 + in_column(2) >= in_row(0) + in_row(1) * 2.0 + in_row(2)
    }

    /// The weight that blurs a detail of about one pixel. It grows as the centre stands out from its neighbours.
    fn subpixel_weight(&self) -> f32 {
        let Self(lumas) = self;
        let center = self.center();
        let sides = [lumas[0][1], lumas[1][0], lumas[1][2], lumas[2][1]];
        let contrast = sides.into_iter().fold(center, f32::max) - sides.into_iter().fold(center, f32::min);

        // The four sides count twice, and the four corners once.
        let mean = (lumas.as_flattened().iter().sum::<f32>() - center + sides.iter().sum::<f32>()) / 12.0;
        let prominence = ((mean - center).abs() / contrast).min(1.0);

        // This is `smoothstep`.
        let smoothed = prominence * prominence * (3.0 - 2.0 * prominence);
        smoothed.powi(2) * SUBPIXEL_STRENGTH
    }
}

/// The luma of each pixel of a canvas.
struct LumaImage {
    /// The size of the canvas.
    size: IVec2,
    /// In 255ths, with a border of one pixel that repeats the outermost ones.
    values: Vec<u8>,
}

impl LumaImage {
    fn new(canvas: &Canvas, threads: usize) -> Self {
        let width = canvas.size.x as usize;
        let height = canvas.size.y as usize;
        let mut values = vec![0; (width + 2) * (height + 2)];
        let mut rows: Vec<_> = values.chunks_mut(width + 2).enumerate().collect();
        parallel::for_each_limited(&mut rows, threads, |(y, row)| {
            // The rows of the border repeat the canvas's first and last.
            let canvas_y = (*y).clamp(1, height) - 1;
            let pixels = &canvas.pixels[canvas_y * canvas.stride..][..width];
            dispatch!(detected_level(), simd => compute_luma_row(simd, pixels, &mut row[1..=width]));
            row[0] = row[1];
            row[width + 1] = row[width];
        });
        Self { size: canvas.size.as_ivec2(), values }
    }

    /// The luma of the pixel of the canvas that is nearest to `pixel`.
    fn at(&self, pixel: IVec2) -> f32 {
        let bordered = pixel.clamp(IVec2::ZERO, self.size - 1) + 1;
        self.values[(bordered.y * (self.size.x + 2) + bordered.x) as usize].into()
    }

    /// Decides how a pixel that is on an edge is blended.
    fn edge_blend_at(&self, pixel: IVec2) -> EdgeBlend {
        let neighborhood = Neighborhood([-1, 0, 1].map(|y| [-1, 0, 1].map(|x| self.at(pixel + IVec2::new(x, y)))));
        let own = neighborhood.center();

        // The edge runs between the pixel and the neighbour that differs more from it.
        let (along, normal) =
            if neighborhood.has_horizontal_edge() { (IVec2::X, IVec2::Y) } else { (IVec2::Y, IVec2::X) };
        let contrast_with = |step: IVec2| (self.at(pixel + step) - own).abs();
        let across = if contrast_with(-normal) >= contrast_with(normal) { -normal } else { normal };

        // Follow the edge both ways, until the luma on it changes.
        let luma_on_edge = |at: IVec2| (self.at(at) + self.at(at + across)) * 0.5;
        let start_luma = luma_on_edge(pixel);
        let min_change = contrast_with(across) * EDGE_END_CONTRAST;
        let find_end = |direction: IVec2| {
            let mut end = EdgeEnd::default();
            for distance in EDGE_SEARCH_STEPS {
                let luma_change = luma_on_edge(pixel + direction * distance) - start_luma;
                end = EdgeEnd { distance: distance as f32, luma_change };
                if luma_change.abs() >= min_change {
                    break;
                }
            }
            end
        };
        let backward = find_end(-along);
        let forward = find_end(along);

        // The pixel is blended only if, at the nearer end, the edge steps over to the pixel's side.
        let edge_length = backward.distance + forward.distance;
        let nearer = if forward.distance <= backward.distance { forward } else { backward };
        let steps_over_pixel = (nearer.luma_change < 0.0) != (own < start_luma);

        // The weight falls from nearly a half beside the step to zero at the middle of the edge.
        let step_weight = if steps_over_pixel { 0.5 - nearer.distance / edge_length } else { 0.0 };
        EdgeBlend { across, weight: step_weight.max(neighborhood.subpixel_weight()) }
    }
}

#[inline(always)]
fn compute_luma_row<S: Simd>(simd: S, pixels: &[Pixel], lumas: &mut [u8]) {
    for (pixels, lumas) in pixels.chunks(LANES).zip(lumas.chunks_mut(LANES)) {
        let color = srgb::decode(simd, load_pixels(simd, pixels));

        // The square root makes equal steps of luma look about equally large.
        let luma = saturate(color.dot(Vec3x16::splat(simd, LUMA_WEIGHTS))).sqrt();
        let bytes = truncate_to_u32(luma.mul_add(255.0, 0.5)).to_array().map(|value| value as u8);
        lumas.copy_from_slice(&bytes[..lumas.len()]);
    }
}
