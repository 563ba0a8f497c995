//! Sprites on screen. One is drawn whole, in place of two triangles, and needs no division for its texture.

use glam::{Affine2, Affine3A, IVec2, Mat2, Vec2, Vec3, Vec3Swizzles};

use super::{
    tile::{TILE_SIZE, tile_grid},
    triangles::{GUARD_BAND, SUBPIXELS},
};
use crate::{
    parallel,
    raster::scene::{
        Instance, MaterialTexture, RasterCamera, RasterMaterial, RasterMesh, RasterScene, RasterSprite, Vertices,
    },
};

/// The sprites that a thread sets up at a time.
const SPRITES_PER_CHUNK: usize = 1024;

#[derive(Clone, Copy)]
pub struct ScreenSprite {
    /// In subpixels, clockwise.
    pub corners: [IVec2; 4],
    /// The first and the last pixel that it may touch.
    pub pixel_bounds: [IVec2; 2],
    /// From pixels past the first one's corner.
    pub uv_from_pixel: Affine2,
    pub sprite: u32,
}

#[derive(Default)]
struct SpriteChunk {
    quads: Vec<ScreenSprite>,
    tile_bins: Vec<Vec<u16>>,
}

#[derive(Default)]
pub struct BinnedSprites(Vec<SpriteChunk>);

#[inline]
fn project_to_screen(camera: &RasterCamera, corner: Vec3) -> Vec3 {
    camera.screen_from_scene.transform_point3(corner - Vec3::from(camera.origin))
}

/// One that would need clipping, or is seen in perspective, becomes a mesh.
pub fn add_sprite(scene: &mut RasterScene, sprite: RasterSprite) {
    let (Some(flat), camera) = (&mut scene.scene_2d, &scene.camera) else { return };
    let ([a, b, c], [first_uv, second_uv, third_uv]) = (sprite.corners, sprite.uvs);
    let is_near = |corner: Vec3| {
        let point = project_to_screen(camera, corner);
        (point.xy() - camera.size.as_vec2() * 0.5).abs().max_element() < GUARD_BAND && (0.0..=1.0).contains(&point.z)
    };
    if camera.eye.w == 0.0 && [a, b, c, b + c - a].into_iter().all(is_near) {
        return flat.sprites.push(RasterSprite { instances_before: scene.instances.len() as u32, ..sprite });
    }
    let positions = vec![Vec3::ZERO, b - a, c - a, b + c - a * 2.0];
    if positions.iter().chain([&a]).copied().all(crate::geometry::is_in_coordinate_range) {
        let base_color_map =
            Some(MaterialTexture { texture: flat.textures[sprite.texture as usize].clone(), uv_channel: 0 });
        let material = scene
            .add_material(RasterMaterial { base_color_map, ..RasterMaterial::unlit(sprite.color, sprite.blend_mode) });
        let uvs = [vec![first_uv, second_uv, third_uv, second_uv + third_uv - first_uv], Vec::new()];
        let mesh =
            RasterMesh::from_sorted(Vertices { positions, uvs, ..Vertices::default() }, vec![[0, 1, 2], [2, 1, 3]]);
        scene.instances.push(Instance::overlay(mesh, material, Affine3A::from_translation(a)));
    }
}

impl ScreenSprite {
    fn new(camera: &RasterCamera, sprite: &RasterSprite, index: u32) -> Option<Self> {
        let ([a, b, c], [first_uv, second_uv, third_uv]) =
            (sprite.corners.map(|corner| project_to_screen(camera, corner).xy()), sprite.uvs);
        let (sides, d) = (Mat2::from_cols(b - a, c - a), b + (c - a));
        let first = a.min(b).min(c).min(d).as_ivec2().max(IVec2::ZERO);
        let last = (a.max(b).max(c).max(d) - 0.01).floor().as_ivec2().min(camera.size.as_ivec2() - 1);
        let matrix2 = Mat2::from_cols(second_uv - first_uv, third_uv - first_uv) * sides.inverse();
        let snap = |corner: Vec2| (corner * SUBPIXELS + 0.5).floor().as_ivec2();
        (first.cmple(last).all() && matrix2.is_finite()).then(|| Self {
            corners: if sides.determinant() > 0.0 { [a, b, d, c] } else { [a, c, d, b] }.map(snap),
            pixel_bounds: [first, last],
            uv_from_pixel: Affine2 { matrix2, translation: first_uv + matrix2 * (first.as_vec2() - a) },
            sprite: index,
        })
    }
}

impl BinnedSprites {
    pub fn set_up(&mut self, scene: &RasterScene, threads: usize) {
        let (sprites, grid) =
            (scene.scene_2d.as_ref().map_or(&[][..], |flat| &flat.sprites), tile_grid(scene.camera.size));
        self.0.resize_with(sprites.len().div_ceil(SPRITES_PER_CHUNK), SpriteChunk::default);
        let mut parts: Vec<_> =
            self.0.iter_mut().zip(sprites.chunks(SPRITES_PER_CHUNK)).zip((0..).step_by(SPRITES_PER_CHUNK)).collect();
        parallel::for_each_limited(
            &mut parts,
            threads,
            |((SpriteChunk { quads, tile_bins: tiles }, sprites), first)| {
                quads.clear();
                quads.extend(
                    (*first..)
                        .zip(*sprites)
                        .filter_map(|(index, sprite)| ScreenSprite::new(&scene.camera, sprite, index)),
                );
                tiles.iter_mut().for_each(Vec::clear);
                tiles.resize_with(grid.element_product() as usize, Vec::new);
                for (index, quad) in (0..).zip(&*quads) {
                    let [first, last] = quad.pixel_bounds.map(|pixel| pixel.as_uvec2() / TILE_SIZE as u32);
                    for row in first.y..=last.y {
                        (first.x..=last.x).for_each(|column| tiles[(row * grid.x + column) as usize].push(index));
                    }
                }
            },
        );
    }

    /// The topmost first.
    pub fn in_tile(&self, tile: usize) -> impl Iterator<Item = &ScreenSprite> {
        self.0
            .iter()
            .rev()
            .flat_map(move |chunk| chunk.tile_bins[tile].iter().rev().map(|&index| &chunk.quads[usize::from(index)]))
    }
}
