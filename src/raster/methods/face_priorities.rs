//! An order of a mesh's faces that is right from every viewpoint, once back faces are culled (Schumacker, Brand,
//! Gilliland and Sharp, 1969). It is a topological sort of the relation "can hide".

use glam::Vec3;

use crate::{
    geometry::PlaneSide,
    raster::scene::{FacePriorities, RasterMesh, RasterScene},
};

/// The time to find priorities grows with the square of the faces, so larger meshes go without.
const MAX_FACES: usize = 1024;
/// A corner lies in a plane if it is within this share of the mesh's greatest coordinate.
const PLANE_THICKNESS: f32 = 1e-5;

struct Face {
    corners: [Vec3; 3],
    /// Zero if the face has no area.
    normal: Vec3,
}

impl Face {
    fn new(corners: [Vec3; 3]) -> Self {
        let [a, b, c] = corners;
        Self { corners, normal: (b - a).cross(c - a).normalize_or_zero() }
    }

    /// The side of the other face's plane on which this one lies.
    fn side_of(&self, other: &Self, thickness: f32) -> PlaneSide {
        let distances = Vec3::from(self.corners.map(|corner| other.normal.dot(corner - other.corners[0])));
        PlaneSide::from_distance_range(distances.min_element(), distances.max_element(), thickness)
    }

    /// With both fronts in view, a ray must leave the back of this face and reach the front of the other.
    fn can_hide(&self, other: &Self, thickness: f32) -> bool {
        matches!(self.side_of(other, thickness), PlaneSide::Front | PlaneSide::Spanning)
            && matches!(other.side_of(self, thickness), PlaneSide::Back | PlaneSide::Spanning)
    }
}

impl FacePriorities {
    /// `None` if the mesh is too large, or some faces can hide each other in a cycle.
    fn compute(mesh: &RasterMesh) -> Option<Self> {
        let count = mesh.triangles.len();
        if count > MAX_FACES {
            return None;
        }
        let thickness = mesh.bounds().max_abs_coordinate() * PLANE_THICKNESS;
        let faces: Vec<_> = (0..count).map(|face| Face::new(mesh.triangle_positions(face))).collect();

        // For each face, list those that can hide it, and count those that it can hide.
        let mut occluders_of = vec![Vec::new(); count];
        let mut waiting_for = vec![0; count];
        for (occluder, occluder_face) in faces.iter().enumerate() {
            for (hidden, hidden_face) in faces.iter().enumerate() {
                if occluder_face.can_hide(hidden_face, thickness) {
                    occluders_of[hidden].push(occluder);
                    waiting_for[occluder] += 1;
                }
            }
        }

        // A face's priority is final once those of all the faces that it can hide are.
        let mut ready: Vec<usize> = (0..count).filter(|&face| waiting_for[face] == 0).collect();
        let is_convex = ready.len() == count;
        let mut by_face = vec![0; count];
        while let Some(face) = ready.pop() {
            for &occluder in &occluders_of[face] {
                by_face[occluder] = by_face[occluder].max(by_face[face] + 1);
                waiting_for[occluder] -= 1;
                if waiting_for[occluder] == 0 {
                    ready.push(occluder);
                }
            }
        }

        // The faces of a cycle wait for each other, and so never become ready.
        let has_cycle = waiting_for.iter().any(|&left| left != 0);
        (!has_cycle).then_some(Self { by_face, is_convex })
    }
}

/// The priorities of an instance's faces, which are computed on first use. They hold only while just the outsides of
/// faces are drawn.
pub(super) fn face_priorities(scene: &RasterScene, instance: u32) -> Option<&FacePriorities> {
    let instance = &scene.instances[instance as usize];

    // A mirroring transform reverses the winding, so that the outsides are then the back faces. A camera that inverts
    // culling swaps them again.
    let is_mirrored = (instance.world_from_local.matrix3.determinant() < 0.0) != scene.camera.invert_culling;
    let shows_only_outside = scene.material_for(instance).drawn_faces == [!is_mirrored, is_mirrored];
    if !shows_only_outside {
        return None;
    }
    instance.mesh.face_priorities.get_or_init(|| FacePriorities::compute(&instance.mesh)).as_ref()
}

/// Whether none of an instance's faces can ever hide another.
pub(super) fn is_convex(scene: &RasterScene, instance: u32) -> bool {
    face_priorities(scene, instance).is_some_and(|priorities| priorities.is_convex)
}
