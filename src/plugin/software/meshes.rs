//! Prepares each mesh asset once, and poses the ones that deform.

use std::sync::Arc;

use bevy::{
    ecs::system::SystemParam,
    math::Affine3A,
    mesh::{
        MeshVertexAttribute, VertexAttributeValues,
        morph::{MeshMorphWeights, MorphWeights},
        skinning::{SkinnedMesh, SkinnedMeshInverseBindposes},
    },
    platform::collections::{HashMap, HashSet},
    prelude::*,
};

use crate::{
    plugin::{
        mesh_data::{MeshData, MeshFault},
        names::Names,
    },
    raster::{self, MorphTarget, Skin, Stroke, Vertices, deform, ribbons},
};

struct Prepared {
    /// For lines and points it has vertices only.
    mesh: Arc<raster::Mesh>,
    segments: Vec<[u32; 2]>,
    skin: Skin,
    targets: Vec<MorphTarget>,
}

#[derive(Default)]
pub struct MeshCache {
    /// `None` for a mesh that cannot be drawn.
    prepared: HashMap<AssetId<Mesh>, Option<Prepared>>,
    warned: HashSet<AssetId<Mesh>>,
}

#[derive(SystemParam)]
pub struct Meshes<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    bind_poses: Res<'w, Assets<SkinnedMeshInverseBindposes>>,
    deformers: Query<'w, 's, AnyOf<(&'static SkinnedMesh, &'static MeshMorphWeights)>>,
    joints: Query<'w, 's, &'static GlobalTransform>,
    shared_weights: Query<'w, 's, &'static MorphWeights>,
    names: Names<'w, 's>,
    cache: Local<'s, MeshCache>,
}

/// A mesh as it is drawn in this frame.
pub struct Posed {
    pub mesh: Arc<raster::Mesh>,
    pub world_from_local: Affine3A,
    /// It was made of lines or points, and has no back.
    pub is_ribbons: bool,
    /// Its asset has not been drawn as it is now before.
    pub is_new: bool,
}

/// An attribute as vectors, or nothing if it is missing or of the wrong length.
fn attribute<T>(mesh: &Mesh, attribute: MeshVertexAttribute, count: usize, convert: impl Fn(Vec4) -> T) -> Vec<T> {
    let values: Vec<T> = match mesh.try_attribute(attribute) {
        Ok(VertexAttributeValues::Float32x2(values)) => {
            values.iter().map(|&[x, y]| convert(Vec4::new(x, y, 0.0, 1.0))).collect()
        }
        Ok(VertexAttributeValues::Float32x3(values)) => {
            values.iter().map(|&value| convert(Vec3::from(value).extend(1.0))).collect()
        }
        Ok(VertexAttributeValues::Float32x4(values)) => values.iter().map(|&value| convert(value.into())).collect(),
        _ => Vec::new(),
    };
    if values.len() >= count { values } else { Vec::new() }
}

fn prepare(mesh: &Mesh, data: MeshData) -> Prepared {
    let count = data.positions.len();
    let vertices = Vertices {
        positions: data.positions,
        normals: attribute(mesh, Mesh::ATTRIBUTE_NORMAL, count, Vec4::truncate),
        tangents: attribute(mesh, Mesh::ATTRIBUTE_TANGENT, count, |tangent| tangent),
        uvs: [Mesh::ATTRIBUTE_UV_0, Mesh::ATTRIBUTE_UV_1].map(|set| attribute(mesh, set, count, Vec4::xy)),
        colors: attribute(mesh, Mesh::ATTRIBUTE_COLOR, count, |color| color),
    };
    let skin = match mesh.try_attribute(Mesh::ATTRIBUTE_JOINT_INDEX) {
        Ok(VertexAttributeValues::Uint16x4(joints)) => joints
            .iter()
            .copied()
            .zip(attribute(mesh, Mesh::ATTRIBUTE_JOINT_WEIGHT, count, |weights| weights))
            .collect(),
        _ => Vec::new(),
    };
    let targets = mesh.get_morph_targets().unwrap_or_default().chunks(count.max(1));
    let targets = targets
        .map(|target| target.iter().map(|offsets| [offsets.position, offsets.normal, offsets.tangent]).collect())
        .collect();
    let (triangles, segments) =
        if data.corners == 3 { (&data.primitives[..], &[][..]) } else { (&[][..], &data.primitives[..]) };
    Prepared {
        mesh: Arc::new(raster::Mesh::new(vertices, triangles)),
        segments: segments.iter().map(|&[a, b, _]| [a, b]).collect(),
        skin,
        targets,
    }
}

impl Meshes<'_, '_> {
    pub fn refresh(&mut self) {
        for event in self.events.read() {
            if let AssetEvent::Modified { id } | AssetEvent::Removed { id } = event {
                self.cache.prepared.remove(id);
            }
            if let AssetEvent::Removed { id } = event {
                self.cache.warned.remove(id);
            }
        }
    }

    /// `None` if it has not loaded or has nothing to draw.
    pub fn pose(
        &mut self,
        entity: Entity,
        id: AssetId<Mesh>,
        transform: Affine3A,
        may_deform: bool,
        camera: &raster::Camera,
    ) -> Option<Posed> {
        let MeshCache { prepared, warned } = &mut *self.cache;
        let is_new = !prepared.contains_key(&id);
        let prepared = match prepared.entry(id) {
            bevy::platform::collections::hash_map::Entry::Occupied(entry) => entry.into_mut(),
            bevy::platform::collections::hash_map::Entry::Vacant(entry) => {
                let mesh = self.assets.get(id)?;
                let data = MeshData::read(mesh);
                let fault: Option<MeshFault> = data.as_ref().map_or_else(|&fault| Some(fault), |data| data.fault);
                if let Some(fault) = fault.filter(|_| warned.insert(id)) {
                    let part = if data.is_ok() { "part of " } else { "" };
                    warn!("The software renderer skips {part}the mesh of {}: {fault}.", self.names.describe(entity));
                }
                entry.insert(data.ok().map(|data| prepare(mesh, data)))
            }
        };
        let prepared = prepared.as_ref()?;

        let mut posed = Posed {
            mesh: prepared.mesh.clone(),
            world_from_local: transform,
            is_new,
            is_ribbons: !prepared.segments.is_empty(),
        };
        if let Some((skin, morph)) = may_deform.then(|| self.deformers.get(entity).ok()).flatten() {
            let weights = match morph {
                Some(MeshMorphWeights::Value { weights }) => weights,
                Some(MeshMorphWeights::Reference(owner)) => {
                    self.shared_weights.get(*owner).map_or(&[][..], MorphWeights::weights)
                }
                None => &[],
            };
            let mut joints = Vec::new();
            if let Some(skin) = skin.filter(|_| !prepared.skin.is_empty()) {
                // Skinning gives world space. Less the entity's position, it keeps its precision.
                posed.world_from_local = Affine3A::from_translation(transform.translation.into());
                for (&joint, bind_pose) in skin.joints.iter().zip(self.bind_poses.get(&skin.inverse_bindposes)?.iter())
                {
                    joints.push(
                        Mat4::from(posed.world_from_local.inverse() * self.joints.get(joint).ok()?.affine())
                            * *bind_pose,
                    );
                }
            }
            let skin = (!joints.is_empty()).then_some((&prepared.skin, &joints[..]));
            posed.mesh = Arc::new(deform(&prepared.mesh, prepared.targets.iter().zip(weights.iter().copied()), skin));
        }
        if posed.is_ribbons {
            posed.mesh = Arc::new(ribbons(
                &posed.mesh.vertices,
                prepared.segments.iter().copied(),
                &posed.world_from_local,
                camera,
                Stroke::HAIRLINE,
            ));
            posed.world_from_local = Affine3A::from_translation(camera.origin.into());
        }
        Some(posed).filter(|posed| posed.mesh.bounds().transformed(&posed.world_from_local).is_usable())
    }
}
