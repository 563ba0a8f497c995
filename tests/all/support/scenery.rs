//! Short ways to fill a game.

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

impl Game {
    /// Outside the level.
    pub fn shape(&mut self, mesh: impl Into<Mesh>, transform: Transform) -> Entity {
        let mesh = self.add(mesh);
        self.spawn((Mesh3d(mesh), MeshMaterial3d(self.opaque.clone()), transform))
    }

    /// Outside the level.
    pub fn block(&mut self, centre: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        self.spawn((
            Mesh3d(self.cube.clone()),
            MeshMaterial3d(self.opaque.clone()),
            Transform::from_translation(centre.into()).with_scale(size.into()),
        ))
    }

    pub fn cube(&mut self, centre: impl Into<Vec3>) -> Entity {
        self.block(centre, Vec3::splat(0.5))
    }

    /// A cube with one joint, whose box follows it. Returns the mesh and the joint.
    pub fn skinned_cube(&mut self, at: impl Into<Vec3>) -> [Entity; 2] {
        let mesh = Mesh::from(Cuboid::default());
        let count = mesh.count_vertices();
        let mesh = mesh
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_INDEX, VertexAttributeValues::Uint16x4(vec![[0; 4]; count]))
            .with_inserted_attribute(Mesh::ATTRIBUTE_JOINT_WEIGHT, vec![Vec4::X; count]);
        let joint = self.spawn(Transform::from_translation(at.into()));
        let skinned = self.shape(mesh.with_generated_skinned_mesh_bounds().unwrap(), default());
        let inverse_bindposes = self.add(SkinnedMeshInverseBindposes::from(vec![Mat4::IDENTITY]));
        self.insert(skinned, (SkinnedMesh { inverse_bindposes, joints: vec![joint] }, DynamicSkinnedMeshBounds));
        [skinned, joint]
    }

    pub fn join_level(&mut self, entity: Entity) -> Entity {
        self.insert(entity, ChildOf(self.level));
        entity
    }

    /// A block in the level.
    pub fn wall(&mut self, centre: impl Into<Vec3>, size: impl Into<Vec3>) -> Entity {
        let wall = self.block(centre, size);
        self.join_level(wall)
    }

    pub fn paint(&mut self, entity: Entity, material: StandardMaterial) -> Handle<StandardMaterial> {
        let material = self.add(material);
        self.insert(entity, MeshMaterial3d(material.clone()));
        material
    }

    /// With one sample a pixel, and colours as they are.
    pub fn camera(&mut self, eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Entity {
        self.spawn((Camera3d::default(), Msaa::Off, Tonemapping::None, DebandDither::Disabled, looking(eye, target)))
    }

    /// Closed rooms of 8 by 3 by 8, this many to a side, with the first one's middle above the origin.
    /// Returns the middle of each one's floor.
    pub fn closed_rooms(&mut self, side: u8, thickness: f32) -> Vec<Vec3> {
        let (length, middle) = (f32::from(side) * 8.0 + thickness, f32::from(side - 1) * 4.0);
        for y in [-thickness * 0.5, 3.0 + thickness * 0.5] {
            self.wall([middle, y, middle], [length, thickness, length]);
        }
        let place = |index: u8| f32::from(index) * 8.0;
        for (line, along) in (0..=side).flat_map(|line| (0..side).map(move |along| (place(line) - 4.0, place(along)))) {
            self.wall([line, 1.5, along], [thickness, 3.0, 8.0]);
            self.wall([along, 1.5, line], [8.0, 3.0, thickness]);
        }
        (0..side).flat_map(|x| (0..side).map(move |z| vec3(place(x), 0.0, place(z)))).collect()
    }

    pub fn directional_light(&mut self, from: impl Into<Vec3>) -> Entity {
        self.spawn((DirectionalLight { shadow_maps_enabled: true, ..default() }, looking(from, Vec3::ZERO)))
    }

    /// A point light with shadows.
    pub fn point_light(&mut self, at: impl Into<Vec3>, range: f32) -> Entity {
        let light = PointLight { range, intensity: 200_000.0, shadow_maps_enabled: true, ..default() };
        self.spawn((light, Transform::from_translation(at.into())))
    }

    /// With shadows.
    pub fn spot_light(&mut self, at: impl Into<Vec3>, target: impl Into<Vec3>, range: f32) -> Entity {
        self.spawn((SpotLight { range, shadow_maps_enabled: true, ..default() }, looking(at, target)))
    }

    /// A settled scene: a camera at z = 8, a wall that fills its view at z = 0, and a cube behind.
    pub fn walled_off(&mut self) -> [Entity; 3] {
        let scene = [
            self.camera([0.0, 0.0, 8.0], Vec3::ZERO),
            self.wall(Vec3::ZERO, [20.0, 20.0, 0.2]),
            self.cube([0.0, 0.0, -3.0]),
        ];
        self.settle();
        self.expect(scene[0], &[scene[1]], &[scene[2]]);
        scene
    }

    /// Makes each mesh of the level a level of its own.
    pub fn split_level(&mut self) -> Vec<Entity> {
        let walls = self.get::<Children>(self.level).to_vec();
        for &wall in &walls {
            self.remove::<ChildOf>(wall);
            self.insert(wall, StaticLevel);
        }
        walls
    }
}

pub fn looking(eye: impl Into<Vec3>, target: impl Into<Vec3>) -> Transform {
    Transform::from_translation(eye.into()).looking_at(target.into(), Vec3::Y)
}

pub fn merged(parts: impl IntoIterator<Item = (Vec3, Vec3)>) -> Mesh {
    let mut parts = parts.into_iter().map(|(centre, size)| Mesh::from(Cuboid::from_size(size)).translated_by(centre));
    let mut mesh = parts.next().unwrap();
    parts.for_each(|part| mesh.merge(&part).unwrap());
    mesh
}

pub fn backdrop(game: &mut Game, z: f32, material: StandardMaterial) -> Entity {
    let entity = game.shape(Rectangle::from_length(100.0), Transform::from_xyz(0.0, 0.0, z));
    game.paint(entity, material);
    entity
}
