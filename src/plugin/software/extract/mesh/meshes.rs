//! Gives each mesh entity the mesh that it is drawn with in this frame.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use bevy::{ecs::system::SystemParam, math::Affine3A, platform::collections::HashSet, prelude::*};

use super::{poses::PoseCache, rest_mesh::RestMesh};
use crate::{
    plugin::{
        assets::mesh_data::{MeshData, MeshDataError},
        diagnostics::entity_names::EntityNames,
        software::extract::prepared_assets::PreparedAssets,
    },
    raster::{self, LineStyle, expand_lines},
};

struct PreparedMesh {
    /// `None` for a mesh that cannot be drawn.
    rest_mesh: Option<Arc<RestMesh>>,
    fault: Option<MeshDataError>,
    was_drawn: AtomicBool,
}

#[derive(Default)]
pub struct MeshCache {
    prepared: PreparedAssets<Mesh, PreparedMesh>,
    warned: HashSet<AssetId<Mesh>>,
}

#[derive(SystemParam)]
pub struct MeshExtractor<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    poses: PoseCache<'w, 's>,
    names: EntityNames<'w, 's>,
    cache: Local<'s, MeshCache>,
}

/// A mesh as it is drawn in this frame.
pub struct PosedMesh {
    pub mesh: Arc<raster::RasterMesh>,
    pub world_from_local: Affine3A,
    /// It was made of lines or points, and has no back.
    pub is_lines_or_points: bool,
    /// Its asset has not been drawn as it is now before.
    pub is_first_draw: bool,
}

impl PosedMesh {
    /// For a mesh that a vertex shader is yet to make.
    #[cfg(feature = "shaders")]
    pub fn placeholder(world_from_local: Affine3A) -> Self {
        Self {
            mesh: Arc::new(raster::RasterMesh::from_sorted(default(), Vec::new())),
            world_from_local,
            is_lines_or_points: false,
            is_first_draw: false,
        }
    }
}

fn prepare_mesh(mesh: &Mesh) -> PreparedMesh {
    let data = MeshData::from_mesh(mesh);
    PreparedMesh {
        fault: data.as_ref().map_or_else(|&fault| Some(fault), |data| data.error),
        rest_mesh: data.ok().map(|data| Arc::new(RestMesh::new(mesh, data))),
        was_drawn: AtomicBool::new(false),
    }
}

impl MeshExtractor<'_, '_> {
    pub fn refresh(&mut self) {
        self.poses.next_frame();
        for event in self.events.read() {
            self.cache.prepared.handle_event(event);
            match event {
                AssetEvent::Added { id } => self.cache.prepared.queue(*id),
                AssetEvent::Removed { id } => _ = self.cache.warned.remove(id),
                _ => {}
            }
        }
    }

    pub fn prepare_in_background(&mut self) {
        self.cache.prepared.spawn_queued(&self.assets, prepare_mesh);
    }

    /// Poses those of the entities that deform, side by side. Any that is left out cannot be drawn.
    pub fn pose_all(&mut self, entities: impl Iterator<Item = Entity>, max_threads: usize) {
        let rest_of = |id| self.cache.prepared.get_or_prepare(id, &self.assets, prepare_mesh)?.rest_mesh.clone();
        self.poses.update(entities, rest_of, max_threads);
    }

    /// `None` if it has not loaded or has nothing to draw.
    pub fn posed_mesh(
        &mut self,
        entity: Entity,
        id: AssetId<Mesh>,
        transform: Affine3A,
        deforms: bool,
        camera: &raster::RasterCamera,
    ) -> Option<PosedMesh> {
        let MeshCache { prepared, warned } = &mut *self.cache;
        let prepared = prepared.get_or_prepare(id, &self.assets, prepare_mesh)?;
        let is_new = !prepared.was_drawn.load(Ordering::Relaxed);
        prepared.was_drawn.store(true, Ordering::Relaxed);
        if let Some(fault) = prepared.fault.filter(|_| is_new && warned.insert(id)) {
            let part = if prepared.rest_mesh.is_some() { "part of " } else { "" };
            warn!("The software renderer skips {part}the mesh of {}: {fault}.", self.names.describe(entity));
        }
        let rest = prepared.rest_mesh.as_ref()?;
        let (mut mesh, mut world_from_local) =
            if deforms { self.poses.get(entity)? } else { (rest.mesh.clone(), transform) };
        let is_ribbons = !rest.line_segments.is_empty();
        if is_ribbons {
            let segments = rest.line_segments.iter().copied();
            mesh = Arc::new(expand_lines(&mesh.vertices, segments, &world_from_local, camera, LineStyle::HAIRLINE));
            world_from_local = Affine3A::from_translation(camera.origin.into());
        }
        let is_usable = mesh.bounds().transformed(&world_from_local).is_in_coordinate_range();
        is_usable.then_some(PosedMesh { mesh, world_from_local, is_lines_or_points: is_ribbons, is_first_draw: is_new })
    }
}
