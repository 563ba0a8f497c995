//! Short ways to fill a [`Game`] with meshes, cameras, lights and small scenes.

use bevy::{
    camera::visibility::DynamicSkinnedMeshBounds,
    core_pipeline::tonemapping::{DebandDither, Tonemapping},
    mesh::{
        VertexAttributeValues,
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    prelude::*,
};
use bevy_sightline::prelude::*;

use super::Game;

/// The entities of [`Game::walled_off`].
pub struct WalledOff {
    pub camera: Entity,
    pub wall: Entity,
    pub cube: Entity,
}

/// The entities of [`Game::skinned_cube`].
pub struct SkinnedCube {
    pub mesh: Entity,
    pub joint: Entity,
}

// Meshes. Only `wall` and `join_level` put one in the level.
impl Game {
    /// Spawns a mesh with the default material.
    pub fn shape(&mut self, mesh: impl Into<Mesh>, transform: Transform) -> Entity {
        let mesh = self.add(mesh);
        self.spawn((Mesh3d(mesh), MeshMaterial3d(self.opaque.clone()), transform))
    }

    /// Spawns a mesh with a material of any type.
    pub fn shape_with<M: Material>(&mut self, mesh: impl Into<Mesh>, material: M, position: impl Into<Vec3>) -> Entity {
        let mesh = self.add(mesh);
        let material = self.add::<M>(material);
        self.spawn((Mesh3d(mesh), MeshMaterial3d(material), Transform::from_translation(position.into())))
    }

    /// Spawns a box, as a scaled copy of the unit cube.
    pub fn block(&mut self, center: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        let transform = Transform::from_translation(center.into()).with_scale(size.into());
        self.spawn((Mesh3d(self.unit_cube.clone()), MeshMaterial3d(self.opaque.clone()), transform))
    }

    /// Spawns a block that is half a unit wide.
    pub fn cube(&mut self, center: impl Into<Vec3>) -> Entity {
        self.block(center, Vec3::splat(0.5))
    }

    /// Spawns a block in the level.
    pub fn wall(&mut self, center: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        let wall = self.block(center, size);
        self.join_level(wall)
    }

    /// Spawns a square at this depth that faces +Z, and is large enough to fill a view.
    pub fn backdrop(&mut self, z: f32, material: StandardMaterial) -> Entity {
        let backdrop = self.shape(Rectangle::from_length(100.0), Transform::from_xyz(0.0, 0.0, z));
        self.paint(backdrop, material);
        backdrop
    }

    /// Spawns a cube with one joint. Its bounds follow the joint.
    pub fn skinned_cube(&mut self, position: impl Into<Vec3>) -> SkinnedCube {
        let cube = bound_to_first_joint(Cuboid::default().into(), Vec4::X);
        let joint = self.spawn(Transform::from_translation(position.into()));
        let mesh = self.shape(cube.with_generated_skinned_mesh_bounds().unwrap(), default());
        let inverse_bindposes = self.add(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY]));
        self.insert(mesh, (SkinnedMesh { inverse_bindposes, joints: vec![joint] }, DynamicSkinnedMeshBounds));
        SkinnedCube { mesh, joint }
    }

    /// Makes the entity a child of the level, and returns it.
    pub fn join_level(&mut self, entity: Entity) -> Entity {
        self.insert(entity, ChildOf(self.level));
        entity
    }

    /// Makes each mesh of the level a level of its own, and returns the meshes.
    pub fn split_level(&mut self) -> Vec<Entity> {
        let walls = self.get::<Children>(self.level).to_vec();
        for &wall in &walls {
            self.remove::<ChildOf>(wall);
            self.insert(wall, StaticLevel);
        }
        walls
    }

    /// Gives the entity a material of its own.
    pub fn paint(&mut self, entity: Entity, material: StandardMaterial) -> Handle<StandardMaterial> {
        let material = self.add(material);
        self.insert(entity, MeshMaterial3d(material.clone()));
        material
    }

    /// Gives the entity a custom material in place of its `StandardMaterial`.
    pub fn swap_material<M: Material>(&mut self, entity: Entity, material: &Handle<M>) {
        self.remove::<MeshMaterial3d<StandardMaterial>>(entity);
        self.insert(entity, MeshMaterial3d(material.clone()));
    }
}

// Cameras, and lights that cast shadows.
impl Game {
    /// Spawns a camera with one sample a pixel, which leaves colours as they are.
    pub fn camera(&mut self, eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Entity {
        self.spawn((Camera3d::default(), Msaa::Off, Tonemapping::None, DebandDither::Disabled, looking(eye, target)))
    }

    pub fn directional_light(&mut self, direction_to_light: impl Into<Vec3>) -> Entity {
        let light = DirectionalLight { shadow_maps_enabled: true, ..default() };
        self.spawn((light, looking(direction_to_light, Vec3::ZERO)))
    }

    pub fn point_light(&mut self, position: impl Into<Vec3>, range: f32) -> Entity {
        let light = PointLight { range, intensity: 200_000.0, shadow_maps_enabled: true, ..default() };
        self.spawn((light, Transform::from_translation(position.into())))
    }

    pub fn spot_light(&mut self, position: impl Into<Vec3>, target: impl Into<Vec3>, range: f32) -> Entity {
        self.spawn((SpotLight { range, shadow_maps_enabled: true, ..default() }, looking(position, target)))
    }
}

// Scenes.
impl Game {
    /// Spawns a camera at z = 8, a wall that fills its view at z = 0, and a cube at z = -3. Then settles, and checks
    /// that the cube is culled.
    pub fn walled_off(&mut self) -> WalledOff {
        let camera = self.camera([0.0, 0.0, 8.0], Vec3::ZERO);
        let wall = self.wall(Vec3::ZERO, [20.0, 20.0, 0.2]);
        let cube = self.cube([0.0, 0.0, -3.0]);
        self.settle();
        self.expect(camera, &[wall], &[cube]);
        WalledOff { camera, wall, cube }
    }

    /// Fills the level with a square grid of closed rooms, and returns the middle of each one's floor. The first of
    /// those is the origin. The level's first child is the floor.
    pub fn closed_rooms(&mut self, rooms_per_side: u8, wall_thickness: f32) -> Vec<Vec3> {
        const WIDTH: f32 = 8.0;
        const HEIGHT: f32 = 3.0;
        let room_center = |index: u8| f32::from(index) * WIDTH;

        // One floor and one ceiling span all of the rooms.
        let length = f32::from(rooms_per_side) * WIDTH + wall_thickness;
        let middle = room_center(rooms_per_side - 1) / 2.0;
        for y in [-wall_thickness * 0.5, HEIGHT + wall_thickness * 0.5] {
            self.wall([middle, y, middle], [length, wall_thickness, length]);
        }

        for grid_line in 0..=rooms_per_side {
            for room in 0..rooms_per_side {
                let across = room_center(grid_line) - WIDTH / 2.0;
                let along = room_center(room);
                self.wall([across, HEIGHT / 2.0, along], [wall_thickness, HEIGHT, WIDTH]);
                self.wall([along, HEIGHT / 2.0, across], [WIDTH, HEIGHT, wall_thickness]);
            }
        }

        let row = |x| (0..rooms_per_side).map(move |z| vec3(room_center(x), 0.0, room_center(z)));
        (0..rooms_per_side).flat_map(row).collect()
    }
}

/// The transform of something at `eye` that faces `target`, with +Y up.
pub fn looking(eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Transform {
    Transform::from_translation(eye.into()).looking_at(target.into(), Vec3::Y)
}

/// An orthographic projection in which a pixel is `scale` units wide.
pub fn orthographic(scale: f32) -> Projection {
    OrthographicProjection { scale, ..OrthographicProjection::default_3d() }.into()
}

/// A perspective projection with this vertical field of view, in radians.
pub fn perspective(fov: f32) -> Projection {
    PerspectiveProjection { fov, ..default() }.into()
}

/// One mesh of several boxes, each given as its centre and its size.
pub fn merged_boxes(boxes: impl IntoIterator<Item = (Vec3, Vec3)>) -> Mesh {
    let mut parts = boxes.into_iter().map(|(center, size)| Mesh::from(Cuboid::from_size(size)).translated_by(center));
    let mut mesh = parts.next().unwrap();
    for part in parts {
        mesh.merge(&part).unwrap();
    }
    mesh
}

/// Gives every vertex these four weights, all for joint 0.
pub fn bound_to_first_joint(mesh: Mesh, weights: Vec4) -> Mesh {
    let count = mesh.count_vertices();
    mesh.with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(vec![[0; 4]; count]))
        .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![weights; count])
}

/// Copies the mesh's texture coordinates to the second channel, which lightmaps read.
pub fn with_lightmap_uvs(mesh: Mesh) -> Mesh {
    let uvs = mesh.attribute(Mesh::ATTRIBUTE_UV_0).unwrap().clone();
    mesh.with_inserted_attribute(Mesh::ATTRIBUTE_UV_1, uvs)
}
