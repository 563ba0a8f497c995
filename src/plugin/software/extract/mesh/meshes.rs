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
    raster::{LineStyle, RasterCamera, RasterMesh, expand_lines},
};

/// What is cached for one version of a mesh asset.
struct PreparedMesh {
    /// `None` for a mesh that cannot be drawn at all.
    rest_mesh: Option<Arc<RestMesh>>,
    /// Why all or part of the mesh cannot be drawn.
    error: Option<MeshDataError>,
    /// It is atomic only because the cache lends its entries as shared references.
    was_drawn: AtomicBool,
}

impl PreparedMesh {
    fn new(mesh: &Mesh) -> Self {
        let was_drawn = AtomicBool::new(false);
        match MeshData::from_mesh(mesh) {
            Ok(data) => Self { error: data.error, rest_mesh: Some(Arc::new(RestMesh::new(mesh, data))), was_drawn },
            Err(error) => Self { error: Some(error), rest_mesh: None, was_drawn },
        }
    }
}

/// What [`MeshExtractor`] keeps from frame to frame.
#[derive(Default)]
pub struct MeshCache {
    prepared: PreparedAssets<Mesh, PreparedMesh>,
    /// The meshes whose errors have been logged. An edit does not log them again.
    warned: HashSet<AssetId<Mesh>>,
}

/// A mesh as it is drawn in this frame.
pub struct PosedMesh {
    pub mesh: Arc<RasterMesh>,
    pub world_from_local: Affine3A,
    /// Whether it was expanded from lines or points, and so has no back.
    pub is_lines_or_points: bool,
    /// Whether this version of its asset is drawn for the first time.
    pub is_first_draw: bool,
}

impl PosedMesh {
    /// An empty mesh, in the place of one that a vertex shader is yet to make.
    #[cfg(feature = "shaders")]
    pub fn placeholder(world_from_local: Affine3A) -> Self {
        Self {
            mesh: Arc::new(RasterMesh::from_sorted(default(), Vec::new())),
            world_from_local,
            is_lines_or_points: false,
            is_first_draw: false,
        }
    }
}

/// Reads mesh assets, and poses them.
#[derive(SystemParam)]
pub struct MeshExtractor<'w, 's> {
    assets: Res<'w, Assets<Mesh>>,
    events: MessageReader<'w, 's, AssetEvent<Mesh>>,
    poses: PoseCache<'w, 's>,
    names: EntityNames<'w, 's>,
    cache: Local<'s, MeshCache>,
}

impl MeshExtractor<'_, '_> {
    /// Takes in the meshes that were added, edited or removed since the last frame.
    pub fn refresh(&mut self) {
        self.poses.next_frame();
        for event in self.events.read() {
            self.cache.prepared.handle_event(event);
            match *event {
                // Every new mesh is prepared ahead, so that its first frame need not wait for it.
                AssetEvent::Added { id } => self.cache.prepared.queue(id),
                AssetEvent::Removed { id } => {
                    self.cache.warned.remove(&id);
                }
                _ => {}
            }
        }
    }

    /// Begins on the meshes that have not been drawn yet.
    pub fn prepare_in_background(&mut self) {
        self.cache.prepared.spawn_queued(&self.assets, PreparedMesh::new);
    }

    /// Poses the skinned and morphed meshes among these entities, side by side. Such a mesh cannot be drawn until it
    /// has been passed to this.
    pub fn pose_all(&mut self, entities: impl Iterator<Item = Entity>, max_threads: usize) {
        let rest_mesh_of =
            |id| self.cache.prepared.get_or_prepare(id, &self.assets, PreparedMesh::new)?.rest_mesh.clone();
        self.poses.update(entities, rest_mesh_of, max_threads);
    }

    /// An entity's mesh for one camera. Returns `None` if it has not loaded, has nothing to draw, or is out of the
    /// range of coordinates.
    pub fn posed_mesh(
        &mut self,
        entity: Entity,
        id: AssetId<Mesh>,
        transform: Affine3A,
        is_deformed: bool,
        camera: &RasterCamera,
    ) -> Option<PosedMesh> {
        let MeshCache { prepared, warned } = &mut *self.cache;
        let prepared = prepared.get_or_prepare(id, &self.assets, PreparedMesh::new)?;
        let is_first_draw = !prepared.was_drawn.load(Ordering::Relaxed);
        prepared.was_drawn.store(true, Ordering::Relaxed);

        // The warning waits for the first draw, so that it can name an entity.
        if let Some(error) = prepared.error
            && is_first_draw
            && warned.insert(id)
        {
            let part = if prepared.rest_mesh.is_some() { "part of " } else { "" };
            warn!("The software renderer skips {part}the mesh of {}: {error}.", self.names.describe(entity));
        }

        let rest = prepared.rest_mesh.as_ref()?;
        // A deformed mesh was posed by `pose_all`, and comes with a transform of its own.
        let (mut mesh, mut world_from_local) =
            if is_deformed { self.poses.get(entity)? } else { (rest.mesh.clone(), transform) };

        let is_lines_or_points = !rest.line_segments.is_empty();
        if is_lines_or_points {
            // The expanded lines are in scene space.
            let segments = rest.line_segments.iter().copied();
            mesh = Arc::new(expand_lines(&mesh.vertices, segments, &world_from_local, camera, LineStyle::HAIRLINE));
            world_from_local = Affine3A::from_translation(camera.origin.into());
        }

        let is_in_range = mesh.bounds().transformed(&world_from_local).is_in_coordinate_range();
        is_in_range.then_some(PosedMesh { mesh, world_from_local, is_lines_or_points, is_first_draw })
    }
}
