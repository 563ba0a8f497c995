//! A tile of a flat scene. Sprites and triangles are taken from the top down, each going under what is there, so a
//! block is done as soon as nothing more can show through it.

use glam::{IVec2, Vec4};

use super::{Illumination, Shader};
use crate::{
    raster::{
        scene::{Alpha, Flat, Taps, lanes::*},
        setup::{
            BATCH, BLOCK, BLOCKS, Edge, Layer, NO_TRIANGLE, Patch, Pattern, Quad, Quads, Shifts, Sink, Surfaces, TILE,
            block_at, block_offset, centre_of, cover,
        },
    },
    simd::{eight::EIGHT, *},
};

/// Less light than this changes no pixel by two steps.
const OPAQUE: f32 = 1.0 / 2048.0;

#[derive(Clone, Copy, Default, PartialEq)]
enum Fill {
    #[default]
    Empty,
    /// All of a pixel's samples let the same share through.
    Even,
    Uneven,
    Opaque,
}

/// What is stacked so far.
struct Sheet {
    pattern: Pattern,
    fills: [Fill; BLOCKS],
    open: usize,
    /// Premultiplied.
    colors: Vec<[Lanes<f32>; 3]>,
    /// Sample by sample, for each block: the share of light from below that gets through.
    through: Vec<Lanes<f32>>,
}

/// A block of a sprite on its way through sampling.
#[derive(Clone, Default)]
struct Piece {
    block: usize,
    /// A bit for each sample that it covers, unless it covers all.
    samples: Option<Lanes<u32>>,
    uv: [Lanes<f32>; 2],
    taps: Taps,
}

/// One thread's memory for it.
pub struct Stack {
    sheet: Sheet,
    pieces: Vec<Piece>,
    patches: Vec<Patch>,
}

/// What touches a tile.
pub struct Stacked<'a> {
    pub flat: &'a Flat,
    pub quads: &'a Quads,
    pub triangles: &'a [u32],
    pub index: usize,
    pub origin: IVec2,
    pub pattern: Pattern,
    /// Colours are cut off here before they blend, as a target of bytes does at 1.
    pub brightest: f32,
}

impl Default for Stack {
    fn default() -> Self {
        let sheet = Sheet {
            pattern: Pattern::new(&[]),
            fills: [Fill::Empty; BLOCKS],
            open: 0,
            colors: Vec::new(),
            through: Vec::new(),
        };
        Self { sheet, pieces: Vec::new(), patches: Vec::new() }
    }
}

impl Stack {
    /// Hands `output` all of it as one premultiplied layer.
    pub fn draw(
        &mut self,
        tile: &Stacked,
        surfaces: &mut Surfaces,
        (shader, illumination): (&mut Shader, Illumination),
        layer: &mut Layer,
        output: &mut dyn FnMut(&mut [Patch]),
    ) {
        self.sheet.clear(tile.pattern);
        self.pieces.resize_with(BATCH, Piece::default);
        let (scene, mut quads) = (surfaces.scene, tile.quads.in_tile(tile.index).peekable());
        for id in tile.triangles.iter().rev().copied().map(Some).chain([None]) {
            let instance = id.map(|id| surfaces.triangles.get(id).instance);
            let is_over = |quad: &&Quad| {
                instance.is_none_or(|instance| tile.flat.sprites[quad.sprite as usize].instances_under > instance)
            };
            while let Some(quad) = quads.next_if(is_over).filter(|_| self.sheet.open > 0) {
                dispatch!(level(), simd => self.add_quad(simd, tile, quad));
            }
            let Some(id) = id.filter(|_| self.sheet.open > 0) else { break };
            layer.used = [0; LANES];
            dispatch!(level(), simd => self.sheet.cover(simd, surfaces, id, tile.origin, layer));
            if layer.used != [0; LANES] {
                shader.shade(surfaces, illumination, layer, tile.origin, &mut |patches| {
                    let mode = scene.materials[patches[0].material as usize].alpha;
                    dispatch!(level(), simd => self.sheet.add_patches(simd, (mode, tile.brightest), layer, patches));
                });
            }
        }
        self.patches.resize_with(BATCH, Patch::default);
        let mut blocks = (0..BLOCKS).filter(|&block| self.sheet.fills[block] != Fill::Empty).peekable();
        while blocks.peek().is_some() {
            let count =
                dispatch!(level(), simd => self.sheet.lift(simd, &mut blocks, tile.flat.material, &mut self.patches));
            output(&mut self.patches[..count]);
        }
    }

    #[inline(always)]
    fn add_quad<S: Simd>(&mut self, simd: S, tile: &Stacked, quad: &Quad) {
        let sprite = &tile.flat.sprites[quad.sprite as usize];
        let (texture, pattern) = (&*tile.flat.textures[sprite.texture as usize], &tile.pattern);
        let first: IVec2 = (quad.rect[0] - tile.origin).max(IVec2::ZERO) >> 2;
        let last: IVec2 = (quad.rect[1] - tile.origin).min(IVec2::splat(TILE as i32 - 1)) >> 2;
        let (outline, matrix) = (Outline::new(simd, quad, tile.origin, pattern), quad.to_uv.matrix2);
        let (x, y) = (LANE_X.load(simd), LANE_Y.load(simd));
        let uv_steps =
            [x.mul_add(matrix.x_axis.x, y * matrix.y_axis.x), x.mul_add(matrix.x_axis.y, y * matrix.y_axis.y)];
        let (mut count, is_too_bright) = (0, sprite.color.max_element() > tile.brightest);
        for row in first.y..last.y + 1 {
            for column in first.x..last.x + 1 {
                let (block, corner) = (block_at(column, row), IVec2::new(column, row) * BLOCK);
                if self.sheet.fills[block] == Fill::Opaque {
                    continue;
                }
                let piece = &mut self.pieces[count];
                if !outline.covers(simd, corner, pattern.count, &mut piece.samples) {
                    continue;
                }
                let uv = quad.to_uv.transform_point2((tile.origin + corner - quad.rect[0]).as_vec2() + 0.5);
                (piece.block, piece.uv) =
                    (block, [Lanes((uv_steps[0] + uv.x).to_array()), Lanes((uv_steps[1] + uv.y).to_array())]);
                texture.choose_level(Vec4::from((matrix.x_axis, matrix.y_axis)), &mut piece.taps);
                texture.locate(simd, &piece.uv, &mut piece.taps);
                count += 1;
            }
            // A row has no more blocks than a batch.
            if count + (last.x - first.x) as usize >= BATCH || row == last.y {
                let pieces = &mut self.pieces[..std::mem::take(&mut count)];
                for piece in pieces.iter_mut() {
                    texture.fetch(simd, &mut piece.taps);
                }
                for piece in pieces {
                    let (texel, texel_alpha) = texture.filter(simd, &piece.uv, &piece.taps, true);
                    let (color, alpha) =
                        (texel * Vectors::splat(simd, sprite.color.truncate()), texel_alpha * sprite.color.w);
                    let color =
                        if is_too_bright { color.min(Vectors::uniform(splat(simd, tile.brightest))) } else { color };
                    let alpha = match sprite.alpha {
                        Alpha::Opaque => splat(simd, 1.0),
                        Alpha::Mask(cutoff) => alpha.simd_ge(cutoff).select(splat(simd, 1.0), splat(simd, 0.0)),
                        _ => saturate(alpha),
                    };
                    self.sheet.add(simd, piece.block, color * alpha, alpha, piece.samples.as_ref());
                }
            }
        }
    }
}

/// A quad's edges in a tile.
struct Outline<S: Simd> {
    origins: glam::IVec4,
    per_x: glam::IVec4,
    per_y: glam::IVec4,
    /// The least that each gains from a block's first centre to any of its samples.
    least: glam::IVec4,
    steps: [Ints<S>; 4],
    shifts: [[i32; EIGHT]; 4],
}

impl<S: Simd> Outline<S> {
    #[inline(always)]
    fn new(simd: S, quad: &Quad, tile: IVec2, pattern: &Pattern) -> Self {
        let (x, y): (Ints<S>, Ints<S>) = (LANE_X.load(simd).to_int(), LANE_Y.load(simd).to_int());
        let [origins, per_x, per_y, least] = Default::default();
        let mut outline = Self { origins, per_x, per_y, least, steps: [x; 4], shifts: [[0; EIGHT]; 4] };
        for index in 0..4 {
            let edge = Edge::between(quad.corners[index], quad.corners[(index + 1) % 4], centre_of(tile));
            // Across a tile a value changes by less than 2^30, so clamping keeps every sign.
            outline.origins[index] = edge.at_origin.clamp(-(1 << 30), 1 << 30) as i32;
            (outline.per_x[index], outline.per_y[index]) = (edge.per_x, edge.per_y);
            (outline.steps[index], outline.shifts[index]) =
                (x * edge.per_x + y * edge.per_y, pattern.shifts(simd, &edge));
            outline.least[index] = (edge.per_x.min(0) + edge.per_y.min(0)) * (BLOCK - 1)
                + outline.shifts[index].into_iter().fold(0, i32::min);
        }
        outline
    }

    /// Whether it has any of the samples of the block at `corner`.
    #[inline(always)]
    fn covers(&self, simd: S, corner: IVec2, count: usize, samples: &mut Option<Lanes<u32>>) -> bool {
        let values = self.origins + self.per_x * corner.x + self.per_y * corner.y;
        let crossing = (values + self.least).is_negative_bitmask();
        if crossing == 0 {
            *samples = None;
            return true;
        }
        let mut inside = Words::splat(simd, (1 << count) - 1);
        for edge in set_bits(crossing).map(|edge| edge % 4) {
            let centres = self.steps[edge] + values[edge];
            for (sample, &shift) in self.shifts[edge].iter().enumerate().take(count) {
                inside &= !((centres + shift).bitcast::<Words<S>>() >> 31 << sample as u32);
            }
        }
        *samples = Some(Lanes(inside.to_array()));
        !inside.simd_eq(0).all_true()
    }
}

/// Puts a triangle's open blocks into a layer.
struct Cover<'a, 'b, S: Simd> {
    simd: S,
    sheet: &'a Sheet,
    surfaces: &'a mut Surfaces<'b>,
    layer: &'a mut Layer,
    shifts: Shifts,
    id: u32,
    tile: IVec2,
}

impl<S: Simd> Sink<S> for Cover<'_, '_, S> {
    const HAS_SAMPLES: bool = true;

    #[inline(always)]
    fn block(&mut self, block: usize, _: Mask<S>, depth: Floats<S>) {
        self.crossed_block(block, [Ints::splat(self.simd, 1 << 30); 3], depth);
    }

    #[inline(always)]
    fn crossed_block(&mut self, block: usize, values: [Ints<S>; 3], depth: Floats<S>) {
        let (simd, mut samples) = (self.simd, Words::splat(self.simd, 0));
        if self.sheet.fills[block] == Fill::Opaque {
            return;
        }
        for sample in 0..self.sheet.pattern.count {
            samples |= (!self.shifts.signs(values, sample)).bitcast::<Words<S>>() >> 31 << sample as u32;
        }
        let mut lanes = bits(!samples.simd_eq(0));
        if lanes != 0 && self.surfaces.triangles.get(self.id).is_masked {
            lanes &= self.surfaces.solid_pixels(self.id, self.tile + block_offset(block));
        }
        if lanes != 0 {
            let (is_drawn, layer) = (mask_of(simd, lanes), &mut *self.layer);
            layer.used[block >> 4] |= 1 << (block & 15);
            layer.ids[block].0 =
                is_drawn.select(Words::splat(simd, self.id), Words::splat(simd, NO_TRIANGLE)).to_array();
            (layer.samples[block].0, layer.depths[block].0) = (samples.to_array(), depth.to_array());
        }
    }
}

impl Sheet {
    fn clear(&mut self, pattern: Pattern) {
        (self.pattern, self.fills, self.open) = (pattern, [Fill::Empty; BLOCKS], BLOCKS);
        self.colors.resize(BLOCKS, Default::default());
        self.through.resize(BLOCKS * pattern.count, Lanes::default());
    }

    #[inline(always)]
    fn cover<S: Simd>(&self, simd: S, surfaces: &mut Surfaces, id: u32, tile: IVec2, layer: &mut Layer) {
        let triangle = surfaces.triangles.get(id);
        let shifts = Shifts::new(simd, &self.pattern, triangle);
        cover(simd, triangle, tile, &mut Cover { simd, sheet: self, surfaces, layer, shifts, id, tile });
    }

    #[inline(always)]
    fn add_patches<S: Simd>(&mut self, simd: S, (mode, brightest): (Alpha, f32), layer: &Layer, patches: &[Patch]) {
        for patch in patches {
            let (is_drawn, zero) = (mask_of(simd, patch.lanes), splat(simd, 0.0));
            let alpha = if mode.is_blended() { saturate(patch.alpha.load(simd)) } else { splat(simd, 1.0) };
            let Vectors { x, y, z } = Vectors::load(simd, &patch.color).min(Vectors::uniform(splat(simd, brightest)))
                * if mode == Alpha::Premultiplied { splat(simd, 1.0) } else { alpha };
            let color = Vectors::new(is_drawn.select(x, zero), is_drawn.select(y, zero), is_drawn.select(z, zero));
            let samples = &layer.samples[patch.block];
            let is_whole = samples.load(simd).simd_eq((1 << self.pattern.count) - 1).all_true();
            let alpha = if mode == Alpha::Add { zero } else { is_drawn.select(alpha, zero) };
            self.add(simd, patch.block, color, alpha, (!is_whole).then_some(samples));
        }
    }

    /// Puts a premultiplied colour under a block.
    #[inline(always)]
    fn add<S: Simd>(
        &mut self,
        simd: S,
        block: usize,
        color: Vectors<S>,
        alpha: Floats<S>,
        samples: Option<&Lanes<u32>>,
    ) {
        let (block, count, zero) = (block % BLOCKS, self.pattern.count, splat(simd, 0.0));
        let (fill, through, sum) =
            (&mut self.fills[block], &mut self.through[block * count..][..count], &mut self.colors[block]);
        if *fill == Fill::Empty {
            (*fill, through[0], *sum) = (Fill::Even, Lanes::splat(1.0), Default::default());
        }
        if samples.is_some() && *fill == Fill::Even {
            *fill = Fill::Uneven;
            through.fill(through[0]);
        }
        let through = if *fill == Fill::Uneven { through } else { &mut through[..1] };
        let (mut shown, mut most) = (zero, zero);
        for (sample, through) in through.iter_mut().enumerate() {
            let own = match samples {
                Some(samples) => (samples.load(simd) & (1 << sample)).simd_eq(0).select(zero, through.load(simd)),
                None => through.load(simd),
            };
            let left = through.load(simd) - own * alpha;
            (through.0, shown, most) = (left.to_array(), shown + own, most.max(left));
        }
        *sum = color.scale_add(shown * (1.0 / through.len() as f32), Vectors::load(simd, sum)).store();
        if most.simd_lt(OPAQUE).all_true() {
            (*fill, self.open) = (Fill::Opaque, self.open - 1);
        }
    }

    /// Makes patches of the next blocks, and returns how many.
    #[inline(always)]
    fn lift<S: Simd>(
        &self,
        simd: S,
        blocks: &mut impl Iterator<Item = usize>,
        material: u32,
        patches: &mut [Patch],
    ) -> usize {
        let mut made = 0;
        for (patch, block) in patches.iter_mut().zip(blocks) {
            let count = match self.fills[block] {
                Fill::Opaque | Fill::Empty => 0,
                Fill::Even => 1,
                Fill::Uneven => self.pattern.count,
            };
            let mut alpha = splat(simd, 1.0);
            for through in &self.through[block * self.pattern.count..][..count] {
                alpha -= through.load(simd) * (1.0 / count as f32);
            }
            (patch.block, patch.lanes, patch.material) = (block, 0xffff, material);
            (patch.color, patch.alpha.0) = (self.colors[block], alpha.to_array());
            made += 1;
        }
        made
    }
}
