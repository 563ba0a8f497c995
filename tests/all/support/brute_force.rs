//! What a camera sees and what a ray hits, worked out from every triangle of the world in `f64`.
//!
//! These are the tests' reference results, so this file shares no code with the crate.

use std::sync::Arc;

use bevy::{
    image::{ImageFilterMode, ImageSampler},
    math::{DMat3, DMat4, DVec2, DVec3, DVec4},
    mesh::VertexAttributeValues,
    prelude::*,
    render::render_resource::Face,
};

use super::{Game, sample_offsets};

/// A triangle of a mesh, in world space.
pub struct Triangle {
    pub entity: Entity,
    pub corners: [DVec3; 3],
    pub material: Arc<StandardMaterial>,
    texture: Option<Texture>,
}

/// A triangle's base colour texture.
struct Texture {
    /// The coordinates of the corners, after the material's `uv_transform`.
    uvs: [DVec2; 3],
    /// It must be 8-bit RGBA, have one mip level and repeat.
    image: Arc<Image>,
}

/// A ray. Distances along it are in lengths of `direction`.
#[derive(Clone, Copy)]
pub struct Ray {
    pub origin: DVec3,
    pub direction: DVec3,
}

/// Where a ray meets a triangle.
#[derive(Clone, Copy)]
pub struct Hit<'a> {
    pub triangle: &'a Triangle,
    pub distance: f64,
}

/// The triangles of every mesh that has a `StandardMaterial` and is not hidden.
pub fn triangles(game: &mut Game) -> Vec<Triangle> {
    game.run_system(collect_triangles)
}

fn collect_triangles(
    instances: Query<(Entity, &Mesh3d, &MeshMaterial3d<StandardMaterial>, &GlobalTransform, &InheritedVisibility)>,
    meshes: Res<Assets<Mesh>>,
    materials: Res<Assets<StandardMaterial>>,
    images: Res<Assets<Image>>,
) -> Vec<Triangle> {
    let mut triangles = Vec::new();
    for (entity, mesh, material, transform, visibility) in &instances {
        if !visibility.get() {
            continue;
        }
        let mesh = meshes.get(mesh).unwrap();
        let material = Arc::new(materials.get(material).unwrap().clone());
        let image = material.base_color_texture.as_ref().and_then(|image| images.get(image)).cloned().map(Arc::new);
        let indices: Vec<_> = mesh.indices().iter().flat_map(|indices| indices.iter()).collect();
        let world_from_local = transform.to_matrix().as_dmat4();

        for (number, triangle) in mesh.triangles().unwrap().enumerate() {
            let corners = triangle.vertices.map(|corner| world_from_local.transform_point3(corner.into()));
            let texture = image.clone().map(|image| {
                let uvs = [0, 1, 2].map(|corner| vertex_uv(mesh, &material, indices[number * 3 + corner]));
                Texture { uvs, image }
            });
            triangles.push(Triangle { entity, corners, material: material.clone(), texture });
        }
    }
    triangles
}

fn vertex_uv(mesh: &Mesh, material: &StandardMaterial, vertex: usize) -> DVec2 {
    let Some(VertexAttributeValues::Float32x2(uvs)) = mesh.attribute(Mesh::ATTRIBUTE_UV_0) else {
        panic!("a textured mesh has no texture coordinates")
    };
    material.uv_transform.transform_point2(uvs[vertex].into()).as_dvec2()
}

impl Texture {
    /// The filtered alpha at the point with these weights of the corners. The weights need not add up to one.
    fn alpha(&self, weights: DVec3) -> f64 {
        let [a, b, c] = self.uvs;
        let uv = (a * weights.x + b * weights.y + c * weights.z) / weights.element_sum();
        let point = uv * self.image.size().as_dvec2();
        if let ImageSampler::Descriptor(sampler) = &self.image.sampler
            && sampler.mag_filter == ImageFilterMode::Nearest
        {
            return self.texel_alpha(point);
        }

        // Blend the four texels whose centres surround the point.
        let top_left = point - 0.5;
        let share = top_left.fract_gl();
        let row = |left: DVec2| self.texel_alpha(left).lerp(self.texel_alpha(left + DVec2::X), share.x);
        row(top_left).lerp(row(top_left + DVec2::Y), share.y)
    }

    /// The alpha of the texel that holds this point, which is in texels.
    fn texel_alpha(&self, point: DVec2) -> f64 {
        let texel = point.floor().as_ivec2().rem_euclid(self.image.size().as_ivec2()).as_uvec2();
        let index = (texel.y * self.image.width() + texel.x) as usize;
        f64::from(self.image.data.as_ref().unwrap()[index * 4 + 3]) / 255.0
    }
}

impl Triangle {
    /// The unit normal of the front face.
    pub fn normal(&self) -> DVec3 {
        let [a, b, c] = self.corners;
        (b - a).cross(c - a).normalize()
    }

    /// The distance at which the ray meets either side of the triangle.
    pub fn hit(&self, ray: Ray) -> Option<f64> {
        // Solve a + x (b - a) + y (c - a) = origin + z direction.
        let [a, b, c] = self.corners;
        let system = DMat3::from_cols(b - a, c - a, -ray.direction);
        if system.determinant() == 0.0 {
            return None;
        }
        let solution = system.inverse() * (ray.origin - a);
        (solution.min_element() >= 0.0 && solution.x + solution.y <= 1.0).then_some(solution.z)
    }

    /// The material's alpha at the point with these weights of the corners.
    fn alpha(&self, weights: DVec3) -> f64 {
        let texture_alpha = self.texture.as_ref().map_or(1.0, |texture| texture.alpha(weights));
        f64::from(self.material.base_color.alpha()) * texture_alpha
    }
}

impl Ray {
    /// The camera's ray through a point of its viewport, in pixels. It starts on the near plane, and has unit length.
    pub fn through_pixel(game: &Game, camera: Entity, pixel: DVec2) -> Self {
        let world_from_view = game.get::<GlobalTransform>(camera).to_matrix().as_dmat4();
        let camera = game.get::<Camera>(camera);
        let world_from_clip = world_from_view * camera.clip_from_view().as_dmat4().inverse();
        let viewport_size = camera.physical_viewport_size().unwrap().as_dvec2();
        let ndc = (pixel / viewport_size * 2.0 - 1.0) * DVec2::new(1.0, -1.0);

        // Depth is reversed, so the near plane is at 1.
        let origin = world_from_clip.project_point3(ndc.extend(1.0));
        let farther = world_from_clip.project_point3(ndc.extend(0.5));
        Self { origin, direction: (farther - origin).normalize() }
    }

    pub fn point_at(self, distance: f64) -> DVec3 {
        self.origin + self.direction * distance
    }

    /// All of the ray's hits, the nearest first.
    pub fn hits(self, triangles: &[Triangle]) -> Vec<Hit<'_>> {
        let hit = |triangle| Some(Hit { triangle, distance: Triangle::hit(triangle, self)? });
        let mut hits: Vec<_> = triangles.iter().filter_map(hit).collect();
        hits.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        hits
    }

    /// The base colours of the ray's hits, blended far to near over black. It is what unlit materials show.
    pub fn blended_color(self, triangles: &[Triangle]) -> LinearRgba {
        let mut color = LinearRgba::BLACK;
        for hit in self.hits(triangles).iter().rev() {
            let layer = hit.triangle.material.base_color.to_linear();
            color = color.mix(&layer, layer.alpha);
        }
        color
    }
}

/// A triangle that is set up for rasterizing in homogeneous coordinates, which needs no clipping.
struct Projected {
    /// Gives the weights of the corners at a point (x, y, 1) of the viewport. They are all positive inside.
    weights_from_pixel: DMat3,
    /// The corners' z in clip space.
    depths: DVec3,
    /// The first pixel of its bounding box.
    start: UVec2,
    /// The pixel past the last one of its bounding box.
    end: UVec2,
}

impl Projected {
    /// Returns `None` if the triangle is culled by its facing, has no area, or is behind the eye.
    fn new(triangle: &Triangle, clip_from_world: DMat4, viewport_size: DVec2) -> Option<Self> {
        let clip = triangle.corners.map(|corner| clip_from_world * corner.extend(1.0));
        let screen = clip.map(|DVec4 { x, y, w, .. }| {
            DVec3::new((w + x) * viewport_size.x * 0.5, (w - y) * viewport_size.y * 0.5, w)
        });
        let pixel_from_weights = DMat3::from_cols(screen[0], screen[1], screen[2]);

        let determinant = pixel_from_weights.determinant();
        let facing = if determinant < 0.0 { Face::Front } else { Face::Back };
        let is_behind_eye = clip.iter().all(|corner| corner.w <= 0.0);
        if triangle.material.cull_mode == Some(facing) || determinant == 0.0 || is_behind_eye {
            return None;
        }

        // A triangle that reaches behind the eye may cover any pixel.
        let mut start = DVec2::ZERO;
        let mut end = viewport_size;
        if clip.iter().all(|corner| corner.w > 0.0) {
            let [a, b, c] = screen.map(|corner| corner.truncate() / corner.z);
            start = a.min(b).min(c).floor().max(start);
            end = a.max(b).max(c).ceil().min(end);
        }
        Some(Self {
            weights_from_pixel: pixel_from_weights.inverse(),
            depths: DVec3::from(clip.map(|corner| corner.z)),
            start: start.as_uvec2(),
            end: end.as_uvec2(),
        })
    }
}

/// The nearest opaque surface at a sample. Depth is reversed, so the default is infinitely far.
#[derive(Clone, Default)]
struct Sample {
    depth: f64,
    entity: Option<Entity>,
}

/// The entities that show at any sample of the camera's viewport, sorted.
pub fn visible_entities(game: &mut Game, camera: Entity) -> Vec<Entity> {
    // Transparent triangles go last, so that they are tested against the depths of all opaque ones.
    let mut triangles = triangles(game);
    triangles.sort_by_key(|triangle| !matches!(triangle.material.alpha_mode, AlphaMode::Opaque | AlphaMode::Mask(_)));

    let view_from_world = game.get::<GlobalTransform>(camera).to_matrix().as_dmat4().inverse();
    let clip_from_world = game.get::<Camera>(camera).clip_from_view().as_dmat4() * view_from_world;
    let viewport_size = game.get::<Camera>(camera).physical_viewport_size().unwrap();

    let mut visible = Vec::new();
    for offset in sample_offsets(*game.get::<Msaa>(camera)) {
        visible.extend(visible_at_offset(&triangles, clip_from_world, viewport_size, offset.as_dvec2()));
    }
    visible.sort_unstable();
    visible.dedup();
    visible
}

/// Draws the triangles into a Z-buffer with one sample at this offset in each pixel. Returns the entities that show,
/// with repeats.
fn visible_at_offset(triangles: &[Triangle], clip_from_world: DMat4, size: UVec2, offset: DVec2) -> Vec<Entity> {
    let mut samples = vec![Sample::default(); size.element_product() as usize];
    let mut translucent = Vec::new();
    for triangle in triangles {
        let Some(projected) = Projected::new(triangle, clip_from_world, size.as_dvec2()) else { continue };
        for row in projected.start.y..projected.end.y {
            for column in projected.start.x..projected.end.x {
                let point = UVec2::new(column, row).as_dvec2() + offset;
                let weights = projected.weights_from_pixel * point.extend(1.0);
                let depth = weights.dot(projected.depths);
                let index = (row * size.x + column) as usize;
                let sample = &mut samples[index];
                let is_drawn = weights.min_element() >= 0.0 && depth <= 1.0 && depth >= sample.depth;
                if !is_drawn {
                    continue;
                }

                let covered = Sample { depth, entity: Some(triangle.entity) };
                match triangle.material.alpha_mode {
                    AlphaMode::Mask(cutoff) if triangle.alpha(weights) < f64::from(cutoff) => {}
                    AlphaMode::Opaque | AlphaMode::Mask(_) => *sample = covered,
                    // A blend with full alpha lets nothing through.
                    AlphaMode::Blend if triangle.alpha(weights) > 1.0 - 1e-9 => *sample = covered,
                    _ => translucent.push((index, covered)),
                }
            }
        }
    }

    // A blend with full alpha may have been drawn over one of these since.
    translucent.retain(|(index, fragment)| fragment.depth >= samples[*index].depth);
    let fragments = translucent.into_iter().map(|(_, fragment)| fragment);
    fragments.chain(samples).filter_map(|sample| sample.entity).collect()
}
