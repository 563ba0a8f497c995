//! Sets up and bins a 2D scene's sprites. A sprite is drawn whole, in place of two triangles, and its texture
//! coordinates need no perspective division.

use glam::{Affine2, Affine3A, IVec2, Mat2, Vec2, Vec3, Vec3Swizzles};

use super::{
    tile::{TILE_SIZE, tile_grid},
    triangles::{GUARD_BAND, SUBPIXELS},
};
use crate::{
    geometry::is_in_coordinate_range,
    parallel,
    raster::scene::{
        Instance, MaterialTexture, RasterCamera, RasterMaterial, RasterMesh, RasterScene, RasterSprite, Vertices,
    },
};

/// The sprites that a thread sets up at a time.
const SPRITES_PER_CHUNK: usize = 1024;
/// A sprite that reaches no farther than this into its last column or row of pixels does not touch them.
const EDGE_TOLERANCE_PIXELS: f32 = 0.01;

/// A sprite on screen.
#[derive(Clone, Copy)]
pub struct ScreenSprite {
    /// In subpixels, clockwise.
    pub corners: [IVec2; 4],
    /// The top left and the bottom right pixel that it may touch.
    pub first_pixel: IVec2,
    pub last_pixel: IVec2,
    /// To texture coordinates, from pixels past the corner of `first_pixel`.
    pub uv_from_pixel: Affine2,
    /// An index into the 2D scene's sprites.
    pub sprite: u32,
}

/// A run of sprites, with their own bins.
#[derive(Default)]
struct SpriteChunk {
    sprites: Vec<ScreenSprite>,
    /// For each tile, the indices of the sprites that may touch it.
    tile_bins: Vec<Vec<u16>>,
}

/// A frame's sprites, in drawing order.
#[derive(Default)]
pub struct BinnedSprites {
    chunks: Vec<SpriteChunk>,
}

/// From the world to pixels and depth, for an orthographic camera.
#[inline]
fn project_to_screen(camera: &RasterCamera, corner: Vec3) -> Vec3 {
    camera.screen_from_scene.transform_point3(corner - Vec3::from(camera.origin))
}

/// Adds a sprite on top of a 2D scene. One that would need clipping, or is seen in perspective, becomes a mesh.
pub fn add_sprite(scene: &mut RasterScene, sprite: RasterSprite) {
    let Some(scene_2d) = &mut scene.scene_2d else { return };
    let camera = &scene.camera;
    let [a, b, c] = sprite.corners;

    let is_unclipped = |corner: Vec3| {
        let point = project_to_screen(camera, corner);
        let from_center = point.xy() - camera.size.as_vec2() * 0.5;
        from_center.abs().max_element() < GUARD_BAND && (0.0..=1.0).contains(&point.z)
    };
    let is_orthographic = camera.eye.w == 0.0;
    // A sprite is a parallelogram, so its fourth corner follows from the other three.
    if is_orthographic && [a, b, c, b + c - a].into_iter().all(is_unclipped) {
        scene_2d.sprites.push(RasterSprite { instances_before: scene.instances.len() as u32, ..sprite });
        return;
    }

    // The mesh has its origin at the first corner.
    let positions = vec![Vec3::ZERO, b - a, c - a, b + c - a * 2.0];
    if !positions.iter().chain([&a]).copied().all(is_in_coordinate_range) {
        return;
    }
    let texture = scene_2d.textures[sprite.texture as usize].clone();
    let material = scene.add_material(RasterMaterial {
        base_color_map: Some(MaterialTexture { texture, uv_channel: 0 }),
        ..RasterMaterial::unlit(sprite.color, sprite.blend_mode)
    });
    let [uv_a, uv_b, uv_c] = sprite.uvs;
    let uvs = [vec![uv_a, uv_b, uv_c, uv_b + uv_c - uv_a], Vec::new()];
    let mesh = RasterMesh::from_sorted(Vertices { positions, uvs, ..Vertices::default() }, vec![[0, 1, 2], [2, 1, 3]]);
    scene.instances.push(Instance::overlay(mesh, material, Affine3A::from_translation(a)));
}

impl ScreenSprite {
    /// `None` if the sprite is off screen or has no area.
    fn new(camera: &RasterCamera, sprite: &RasterSprite, index: u32) -> Option<Self> {
        let [a, b, c] = sprite.corners.map(|corner| project_to_screen(camera, corner).xy());
        let d = b + (c - a);
        let min = a.min(b).min(c).min(d);
        let max = a.max(b).max(c).max(d);
        // The cast rounds towards zero, which differs from rounding down only where the result is clamped anyway.
        let first_pixel = min.as_ivec2().max(IVec2::ZERO);
        let last_pixel = (max - EDGE_TOLERANCE_PIXELS).floor().as_ivec2().min(camera.size.as_ivec2() - 1);

        let [uv_a, uv_b, uv_c] = sprite.uvs;
        // The inverse of `sides` takes a step on screen to shares of the two sides. It is not finite if the sprite has
        // no area.
        let sides = Mat2::from_cols(b - a, c - a);
        let uv_per_pixel = Mat2::from_cols(uv_b - uv_a, uv_c - uv_a) * sides.inverse();
        if !(first_pixel.cmple(last_pixel).all() && uv_per_pixel.is_finite()) {
            return None;
        }

        // With y down, a positive determinant means that `a`, `b` and `c` run clockwise.
        let clockwise = if sides.determinant() > 0.0 { [a, b, d, c] } else { [a, c, d, b] };
        let first_uv = uv_a + uv_per_pixel * (first_pixel.as_vec2() - a);
        Some(Self {
            corners: clockwise.map(|corner: Vec2| (corner * SUBPIXELS + 0.5).floor().as_ivec2()),
            first_pixel,
            last_pixel,
            uv_from_pixel: Affine2 { matrix2: uv_per_pixel, translation: first_uv },
            sprite: index,
        })
    }
}

impl SpriteChunk {
    /// Replaces its contents with `sprites`, of which the first is number `first_index` of the scene's.
    fn set_up(&mut self, camera: &RasterCamera, sprites: &[RasterSprite], first_index: u32) {
        // A sprite keeps its number in the scene, though those that are off screen are left out.
        let numbered = (first_index..).zip(sprites);
        self.sprites.clear();
        self.sprites.extend(numbered.filter_map(|(index, sprite)| ScreenSprite::new(camera, sprite, index)));

        // Put each sprite in the bin of every tile that its bounds touch.
        let grid = tile_grid(camera.size);
        for bin in &mut self.tile_bins {
            bin.clear();
        }
        self.tile_bins.resize_with(grid.element_product() as usize, Vec::new);
        for (index, sprite) in (0..).zip(&self.sprites) {
            let first_tile = sprite.first_pixel.as_uvec2() / TILE_SIZE as u32;
            let last_tile = sprite.last_pixel.as_uvec2() / TILE_SIZE as u32;
            for row in first_tile.y..=last_tile.y {
                for column in first_tile.x..last_tile.x + 1 {
                    self.tile_bins[(row * grid.x + column) as usize].push(index);
                }
            }
        }
    }
}

impl BinnedSprites {
    /// Replaces the sprites with the scene's. A 3D scene has none.
    pub fn set_up(&mut self, scene: &RasterScene, threads: usize) {
        let sprites = scene.scene_2d.as_ref().map_or(&[][..], |scene_2d| &scene_2d.sprites);
        self.chunks.resize_with(sprites.len().div_ceil(SPRITES_PER_CHUNK), SpriteChunk::default);

        let runs = sprites.chunks(SPRITES_PER_CHUNK).zip((0..).step_by(SPRITES_PER_CHUNK));
        let mut jobs: Vec<_> = self.chunks.iter_mut().zip(runs).collect();
        parallel::for_each_limited(&mut jobs, threads, |(chunk, (sprites, first_index))| {
            chunk.set_up(&scene.camera, sprites, *first_index);
        });
    }

    /// The sprites that may touch a tile, the topmost first.
    pub fn in_tile(&self, tile: usize) -> impl Iterator<Item = &ScreenSprite> {
        let chunks = self.chunks.iter().rev();
        chunks
            .flat_map(move |chunk| chunk.tile_bins[tile].iter().rev().map(|&index| &chunk.sprites[usize::from(index)]))
    }
}
