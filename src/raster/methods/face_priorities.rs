use glam::Vec3;

use crate::{
    geometry::PlaneSide,
    raster::scene::{FacePriorities, RasterMesh, RasterScene},
};

/// Finding priorities takes the square of the faces, so larger meshes go without.
const MAX_FACES: usize = 1024;

impl FacePriorities {
    /// `None` if some faces can hide each other in a cycle.
    fn compute(mesh: &RasterMesh) -> Option<Self> {
        let count = Some(mesh.triangles.len()).filter(|&count| count <= MAX_FACES)?;
        let thickness = mesh.bounds().max_abs_coordinate() * 1e-5;
        let faces: Vec<_> = (0..count)
            .map(|face| mesh.triangle_positions(face))
            .map(|[a, b, c]| ([a, b, c], (b - a).cross(c - a).normalize_or_zero()))
            .collect();
        let side = |face: usize, plane: usize| {
            let distances = Vec3::from(faces[face].0.map(|corner| faces[plane].1.dot(corner - faces[plane].0[0])));
            PlaneSide::from_distance_range(distances.min_element(), distances.max_element(), thickness)
        };
        // With both fronts in view, a ray must reach the second from behind the first.
        let can_hide = |first, second| {
            matches!(side(first, second), PlaneSide::Front | PlaneSide::Spanning)
                && matches!(side(second, first), PlaneSide::Back | PlaneSide::Spanning)
        };

        let mut hidden_by = vec![Vec::new(); count];
        let mut pending = vec![0; count];
        for (first, second) in (0..count * count)
            .map(|pair| (pair / count, pair % count))
            .filter(|&(first, second)| can_hide(first, second))
        {
            hidden_by[second].push(first);
            pending[first] += 1;
        }
        let mut ready: Vec<usize> = (0..count).filter(|&face| pending[face] == 0).collect();
        let (mut of_face, is_convex) = (vec![0; count], ready.len() == count);
        while let Some(face) = ready.pop() {
            for &hider in &hidden_by[face] {
                of_face[hider] = of_face[hider].max(of_face[face] + 1);
                pending[hider] -= 1;
                ready.extend((pending[hider] == 0).then_some(hider));
            }
        }
        pending.iter().all(|&left| left == 0).then_some(Self { by_face: of_face, is_convex })
    }
}

/// They hold only while just the outsides of faces are drawn.
pub(super) fn face_priorities(scene: &RasterScene, instance: u32) -> Option<&FacePriorities> {
    let instance = &scene.instances[instance as usize];
    let is_mirrored = (instance.world_from_local.matrix3.determinant() < 0.0) != scene.camera.invert_culling;
    let shows_outside = scene.material_for(instance).drawn_faces == [!is_mirrored, is_mirrored];
    shows_outside
        .then(|| instance.mesh.face_priorities.get_or_init(|| FacePriorities::compute(&instance.mesh)).as_ref())?
}

/// Whether none of an instance's faces can ever hide another.
pub(super) fn is_convex(scene: &RasterScene, instance: u32) -> bool {
    face_priorities(scene, instance).is_some_and(|priorities| priorities.is_convex)
}
