//! Sprites on screen. One is drawn whole, in place of two triangles, and needs no division for its texture.

use glam::{Affine2, Affine3A, IVec2, Mat2, Vec2, Vec3, Vec3Swizzles};

use super::{
    tile::{TILE, tile_grid},
    triangles::{GUARD_BAND, SUBPIXELS},
};
use crate::{
    parallel,
    raster::scene::{Camera, Instance, Map, Material, Mesh, Scene, Sprite, Vertices},
};

/// The sprites that a thread sets up at a time.
const CHUNK: usize = 1024;

#[derive(Clone, Copy)]
pub struct Quad {
    /// In subpixels, clockwise.
    pub corners: [IVec2; 4],
    /// The first and the last pixel that it may touch.
    pub rect: [IVec2; 2],
    /// From pixels past the first one's corner.
    pub to_uv: Affine2,
    pub sprite: u32,
}

#[derive(Default)]
struct Chunk {
    quads: Vec<Quad>,
    tiles: Vec<Vec<u16>>,
}

#[derive(Default)]
pub struct Quads(Vec<Chunk>);

#[inline]
fn on_screen(camera: &Camera, corner: Vec3) -> Vec3 {
    camera.screen_from_scene.transform_point3(corner - Vec3::from(camera.origin))
}

/// One that would need clipping, or is seen in perspective, becomes a mesh.
pub fn add_sprite(scene: &mut Scene, sprite: Sprite) {
    let (Some(flat), camera) = (&mut scene.flat, &scene.camera) else { return };
    let ([a, b, c], [first_uv, second_uv, third_uv]) = (sprite.corners, sprite.uvs);
    let is_near = |corner: Vec3| {
        let point = on_screen(camera, corner);
        (point.xy() - camera.size.as_vec2() * 0.5).abs().max_element() < GUARD_BAND && (0.0..=1.0).contains(&point.z)
    };
    if camera.eye.w == 0.0 && [a, b, c, b + c - a].into_iter().all(is_near) {
        return flat.sprites.push(Sprite { instances_under: scene.instances.len() as u32, ..sprite });
    }
    let positions = vec![Vec3::ZERO, b - a, c - a, b + c - a * 2.0];
    if positions.iter().chain([&a]).copied().all(crate::geometry::is_usable) {
        let base_color_map = Some(Map { texture: flat.textures[sprite.texture as usize].clone(), channel: 0 });
        let material = scene.add_material(Material { base_color_map, ..Material::flat(sprite.color, sprite.alpha) });
        let uvs = [vec![first_uv, second_uv, third_uv, second_uv + third_uv - first_uv], Vec::new()];
        let mesh = Mesh::in_order(Vertices { positions, uvs, ..Vertices::default() }, vec![[0, 1, 2], [2, 1, 3]]);
        scene.instances.push(Instance::overlaid(mesh, material, Affine3A::from_translation(a)));
    }
}

impl Quad {
    fn new(camera: &Camera, sprite: &Sprite, index: u32) -> Option<Self> {
        let ([a, b, c], [first_uv, second_uv, third_uv]) =
            (sprite.corners.map(|corner| on_screen(camera, corner).xy()), sprite.uvs);
        let (sides, d) = (Mat2::from_cols(b - a, c - a), b + (c - a));
        let first = a.min(b).min(c).min(d).as_ivec2().max(IVec2::ZERO);
        let last = (a.max(b).max(c).max(d) - 0.01).floor().as_ivec2().min(camera.size.as_ivec2() - 1);
        let matrix2 = Mat2::from_cols(second_uv - first_uv, third_uv - first_uv) * sides.inverse();
        let snap = |corner: Vec2| (corner * SUBPIXELS + 0.5).floor().as_ivec2();
        (first.cmple(last).all() && matrix2.is_finite()).then(|| Self {
            corners: if sides.determinant() > 0.0 { [a, b, d, c] } else { [a, c, d, b] }.map(snap),
            rect: [first, last],
            to_uv: Affine2 { matrix2, translation: first_uv + matrix2 * (first.as_vec2() - a) },
            sprite: index,
        })
    }
}

impl Quads {
    pub fn set_up(&mut self, scene: &Scene, threads: usize) {
        let (sprites, grid) = (scene.flat.as_ref().map_or(&[][..], |flat| &flat.sprites), tile_grid(scene.camera.size));
        self.0.resize_with(sprites.len().div_ceil(CHUNK), Chunk::default);
        let mut parts: Vec<_> = self.0.iter_mut().zip(sprites.chunks(CHUNK)).zip((0..).step_by(CHUNK)).collect();
        parallel::for_each_limited(&mut parts, threads, |((Chunk { quads, tiles }, sprites), first)| {
            quads.clear();
            quads
                .extend((*first..).zip(*sprites).filter_map(|(index, sprite)| Quad::new(&scene.camera, sprite, index)));
            tiles.iter_mut().for_each(Vec::clear);
            tiles.resize_with(grid.element_product() as usize, Vec::new);
            for (index, quad) in (0..).zip(&*quads) {
                let [first, last] = quad.rect.map(|pixel| pixel.as_uvec2() / TILE as u32);
                for row in first.y..=last.y {
                    (first.x..=last.x).for_each(|column| tiles[(row * grid.x + column) as usize].push(index));
                }
            }
        });
    }

    /// The topmost first.
    pub fn in_tile(&self, tile: usize) -> impl Iterator<Item = &Quad> {
        self.0
            .iter()
            .rev()
            .flat_map(move |chunk| chunk.tiles[tile].iter().rev().map(|&index| &chunk.quads[usize::from(index)]))
    }
}
