//! What a camera sees and what a ray hits, from every triangle of the world, in `f64`.
//! It shares no code with the crate.

use std::sync::Arc;

use bevy::{
    image::{ImageFilterMode, ImageSampler},
    math::{DMat3, DVec2, DVec3, DVec4},
    mesh::VertexAttributeValues,
    prelude::*,
    render::render_resource::Face,
};

use super::Game;

pub struct Triangle {
    pub entity: Entity,
    pub corners: [DVec3; 3],
    pub material: Arc<StandardMaterial>,
    /// Its corners' coordinates, and an image of 8-bit RGBA with one level that repeats.
    texture: Option<([DVec2; 3], Arc<Image>)>,
}

pub fn triangles(game: &mut Game) -> Vec<Triangle> {
    game.run_system(
        |items: Query<(Entity, &Mesh3d, &MeshMaterial3d<StandardMaterial>, &GlobalTransform, &InheritedVisibility)>,
         meshes: Res<Assets<Mesh>>,
         materials: Res<Assets<StandardMaterial>>,
         images: Res<Assets<Image>>| {
            let mut all = Vec::new();
            for (entity, mesh, material, transform, _) in items.iter().filter(|item| item.4.get()) {
                let (mesh, material) = (meshes.get(mesh).unwrap(), Arc::new(materials.get(material).unwrap().clone()));
                let image =
                    material.base_color_texture.as_ref().and_then(|image| images.get(image)).cloned().map(Arc::new);
                let indices: Vec<_> = mesh.indices().iter().flat_map(|indices| indices.iter()).collect();
                for (number, triangle) in mesh.triangles().unwrap().enumerate() {
                    let texture = image.clone().map(|image| {
                        let Some(VertexAttributeValues::Float32x2(uvs)) = mesh.attribute(Mesh::ATTRIBUTE_UV_0) else {
                            panic!("no coordinates")
                        };
                        let uv = |corner: usize| {
                            material.uv_transform.transform_point2(uvs[indices[number * 3 + corner]].into())
                        };
                        ([0, 1, 2].map(|corner| uv(corner).as_dvec2()), image)
                    });
                    let corners = triangle
                        .vertices
                        .map(|corner| transform.to_matrix().as_dmat4().transform_point3(corner.into()));
                    all.push(Triangle { entity, corners, material: material.clone(), texture });
                }
            }
            all
        },
    )
}

impl Triangle {
    /// At the point with these weights of the corners.
    fn alpha(&self, weights: DVec3) -> f64 {
        let base = f64::from(self.material.base_color.alpha());
        let Some(([a, b, c], image)) = &self.texture else { return base };
        let at = (a * weights.x + b * weights.y + c * weights.z) / weights.element_sum() * image.size().as_dvec2();
        let texel = |at: DVec2| {
            let at = at.floor().as_ivec2().rem_euclid(image.size().as_ivec2()).as_uvec2();
            f64::from(image.data.as_ref().unwrap()[(at.y * image.width() + at.x) as usize * 4 + 3]) / 255.0
        };
        if matches!(&image.sampler, ImageSampler::Descriptor(sampler) if sampler.mag_filter == ImageFilterMode::Nearest)
        {
            return base * texel(at);
        }
        let (at, share) = (at - 0.5, (at - 0.5).fract_gl());
        let row = |at: DVec2| texel(at).lerp(texel(at + DVec2::X), share.x);
        base * row(at).lerp(row(at + DVec2::Y), share.y)
    }

    /// The distance, from either side.
    pub fn hit(&self, origin: DVec3, direction: DVec3) -> Option<f64> {
        let [a, b, c] = self.corners;
        let system = DMat3::from_cols(b - a, c - a, -direction);
        let solution = (system.determinant() != 0.0).then(|| system.inverse() * (origin - a))?;
        (solution.min_element() >= 0.0 && solution.x + solution.y <= 1.0).then_some(solution.z)
    }
}

/// The hits of a ray, the nearest first.
pub fn hits(triangles: &[Triangle], origin: DVec3, direction: DVec3) -> Vec<(&Triangle, f64)> {
    let mut hits: Vec<_> =
        triangles.iter().filter_map(|triangle| Some((triangle, triangle.hit(origin, direction)?))).collect();
    hits.sort_by(|a, b| a.1.total_cmp(&b.1));
    hits
}

/// The ray through a point of the viewport, in pixels.
pub fn ray(game: &Game, camera: Entity, pixel: DVec2) -> (DVec3, DVec3) {
    let (settings, transform) = (game.get::<Camera>(camera), game.get::<GlobalTransform>(camera));
    let world_from_clip = transform.to_matrix().as_dmat4() * settings.clip_from_view().as_dmat4().inverse();
    let ndc = (pixel / settings.physical_viewport_size().unwrap().as_dvec2() * 2.0 - 1.0) * DVec2::new(1.0, -1.0);
    let [near, farther] = [1.0, 0.5].map(|depth| world_from_clip.project_point3(ndc.extend(depth)));
    (near, (farther - near).normalize())
}

/// The entities that show at any sample of the camera's viewport, sorted.
pub fn seen(game: &mut Game, camera: Entity) -> Vec<Entity> {
    let mut triangles = triangles(game);
    triangles.sort_by_key(|triangle| !matches!(triangle.material.alpha_mode, AlphaMode::Opaque | AlphaMode::Mask(_)));
    let (settings, transform) = (game.get::<Camera>(camera), game.get::<GlobalTransform>(camera));
    let clip_from_world = settings.clip_from_view().as_dmat4() * transform.to_matrix().as_dmat4().inverse();
    let size = settings.physical_viewport_size().unwrap().as_dvec2();
    let pattern: &[(f64, f64)] = match game.get::<Msaa>(camera) {
        Msaa::Off => &[(0.5, 0.5)],
        _ => &[(0.375, 0.125), (0.875, 0.375), (0.125, 0.625), (0.625, 0.875)],
    };

    let mut seen = Vec::new();
    for &(x, y) in pattern {
        let mut nearest = vec![(0.0, None); size.element_product() as usize];
        for triangle in &triangles {
            let clip = triangle.corners.map(|corner| clip_from_world * corner.extend(1.0));
            let screen =
                clip.map(|DVec4 { x, y, w, .. }| DVec3::new((w + x) * size.x * 0.5, (w - y) * size.y * 0.5, w));
            let matrix = DMat3::from_cols(screen[0], screen[1], screen[2]);
            let culled = if matrix.determinant() < 0.0 { Face::Front } else { Face::Back };
            if triangle.material.cull_mode == Some(culled)
                || matrix.determinant() == 0.0
                || clip.iter().all(|corner| corner.w <= 0.0)
            {
                continue;
            }
            let (mut first, mut end) = (DVec2::ZERO, size);
            if clip.iter().all(|corner| corner.w > 0.0) {
                let [a, b, c] = screen.map(|corner| corner.truncate() / corner.z);
                (first, end) = (a.min(b).min(c).floor().max(first), a.max(b).max(c).ceil().min(end));
            }
            let (inverse, depths) = (matrix.inverse(), DVec3::from(clip.map(|corner| corner.z)));
            for (column, row) in (first.y as u32..end.y as u32)
                .flat_map(|row| (first.x as u32..end.x as u32).map(move |column| (column, row)))
            {
                let weights = inverse * DVec3::new(f64::from(column) + x, f64::from(row) + y, 1.0);
                let (depth, sample) = (weights.dot(depths), &mut nearest[(row * size.x as u32 + column) as usize]);
                if weights.min_element() >= 0.0 && depth <= 1.0 && depth >= sample.0 {
                    match triangle.material.alpha_mode {
                        AlphaMode::Mask(cutoff) if triangle.alpha(weights) < f64::from(cutoff) => {}
                        AlphaMode::Opaque | AlphaMode::Mask(_) => *sample = (depth, Some(triangle.entity)),
                        AlphaMode::Blend if triangle.alpha(weights) > 1.0 - 1e-9 => {
                            *sample = (depth, Some(triangle.entity))
                        }
                        _ => seen.push(triangle.entity),
                    }
                }
            }
        }
        seen.extend(nearest.into_iter().filter_map(|sample| sample.1));
    }
    seen.sort_unstable();
    seen.dedup();
    seen
}
