//! Gives each mesh entity the mesh that it is drawn with in this frame.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use bevy::{ecs::system::SystemParam, math::Affine3A, platform::collections::HashSet, prelude::*};

use super::{poses::Poses, preparations::Preparations, rest_mesh::RestMesh};
use crate::{
    plugin::{
        mesh_data::{MeshData, MeshFault},
        names::Names,
    },
    raster::{self, Stroke, ribbons},
};

struct Prepared {
    /// `None` for a mesh that cannot be drawn.
    rest: Option<Arc<RestMesh>>,
    fault: Option<MeshFault>,
    was_drawn: AtomicBool,
}

#[derive(Default)]
pub struct MeshCache {
    prepared: Preparations<Mesh, Prepared>,
    warned: HashSet<AssetId<Mesh>>,
}

#[derive(SystemParam)]
pub struct Meshes<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    poses: Poses<'w, 's>,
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

impl Posed {
    /// For a mesh that a vertex shader is yet to make.
    #[cfg(feature = "shaders")]
    pub fn unmade(world_from_local: Affine3A) -> Self {
        Self {
            mesh: Arc::new(raster::Mesh::in_order(default(), Vec::new())),
            world_from_local,
            is_ribbons: false,
            is_new: false,
        }
    }
}

fn prepare(mesh: &Mesh) -> Prepared {
    let data = MeshData::read(mesh);
    Prepared {
        fault: data.as_ref().map_or_else(|&fault| Some(fault), |data| data.fault),
        rest: data.ok().map(|data| Arc::new(RestMesh::new(mesh, data))),
        was_drawn: AtomicBool::new(false),
    }
}

impl Meshes<'_, '_> {
    pub fn refresh(&mut self) {
        self.poses.next_frame();
        for event in self.events.read() {
            self.cache.prepared.note(event);
            match event {
                AssetEvent::Added { id } => self.cache.prepared.want(*id),
                AssetEvent::Removed { id } => _ = self.cache.warned.remove(id),
                _ => {}
            }
        }
    }

    pub fn prepare_ahead(&mut self) {
        self.cache.prepared.begin(&self.assets, prepare);
    }

    /// Poses those of the entities that deform, side by side. Any that is left out cannot be drawn.
    pub fn pose_all(&mut self, entities: impl Iterator<Item = Entity>, max_threads: usize) {
        let rest_of = |id| self.cache.prepared.get(id, &self.assets, prepare)?.rest.clone();
        self.poses.update(entities, rest_of, max_threads);
    }

    /// `None` if it has not loaded or has nothing to draw.
    pub fn get(
        &mut self,
        entity: Entity,
        id: AssetId<Mesh>,
        transform: Affine3A,
        deforms: bool,
        camera: &raster::Camera,
    ) -> Option<Posed> {
        let MeshCache { prepared, warned } = &mut *self.cache;
        let prepared = prepared.get(id, &self.assets, prepare)?;
        let is_new = !prepared.was_drawn.load(Ordering::Relaxed);
        prepared.was_drawn.store(true, Ordering::Relaxed);
        if let Some(fault) = prepared.fault.filter(|_| is_new && warned.insert(id)) {
            let part = if prepared.rest.is_some() { "part of " } else { "" };
            warn!("The software renderer skips {part}the mesh of {}: {fault}.", self.names.describe(entity));
        }
        let rest = prepared.rest.as_ref()?;
        let (mut mesh, mut world_from_local) =
            if deforms { self.poses.of(entity)? } else { (rest.mesh.clone(), transform) };
        let is_ribbons = !rest.segments.is_empty();
        if is_ribbons {
            let segments = rest.segments.iter().copied();
            mesh = Arc::new(ribbons(&mesh.vertices, segments, &world_from_local, camera, Stroke::HAIRLINE));
            world_from_local = Affine3A::from_translation(camera.origin.into());
        }
        let is_usable = mesh.bounds().transformed(&world_from_local).is_usable();
        is_usable.then_some(Posed { mesh, world_from_local, is_ribbons, is_new })
    }
}
