//! A copy of each mesh asset that a level or an occluder uses. Builds read it on another thread,
//! and it outlives data that moves to the GPU.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

use bevy::{
    platform::collections::{HashMap, HashSet},
    prelude::*,
    tasks::AsyncComputeTaskPool,
};

use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad, merge_coplanar},
    plugin::mesh_data::{MeshData, MeshFault},
};

/// Up to this many triangles, a mesh's own tree is built on the spot: in under a millisecond.
const IMMEDIATE_TRIANGLES: usize = 1024;

pub struct Shape {
    data: MeshData,
    pub bounds: Bounds,
    quads: OnceLock<Vec<Quad>>,
    tree: OnceLock<Bsp>,
    tree_requested: AtomicBool,
}

impl Shape {
    fn new(mesh: &Mesh) -> Result<Self, MeshFault> {
        let data = MeshData::read(mesh)?;
        if data.corners != 3 {
            return Err(MeshFault::LinesOrPoints);
        }
        if data.primitives.is_empty() {
            return Err(data.fault.unwrap_or(MeshFault::NoTriangles));
        }
        let bounds =
            Bounds::of_points(data.positions.iter().copied().filter(|&point| crate::geometry::is_usable(point)));
        Ok(Self { data, bounds, quads: OnceLock::new(), tree: OnceLock::new(), tree_requested: AtomicBool::new(false) })
    }

    pub fn triangle_count(&self) -> usize {
        self.data.primitives.len()
    }

    /// Whether it has every triangle that a GPU might draw.
    pub fn is_complete(&self) -> bool {
        self.data.fault.is_none()
    }

    /// Its triangles as they are, without those that have no area.
    pub fn triangles(&self) -> impl Iterator<Item = Quad> {
        self.data.primitives.iter().filter_map(|triangle| {
            let [a, b, c] = triangle.map(|index| self.data.positions[index as usize]);
            Some(Quad { corners: [a, b, c, c], normal: (b - a).cross(c - a).try_normalize()?, source: 0 })
        })
    }

    /// Its merged polygons. The first call does the merging.
    pub fn quads(&self) -> &[Quad] {
        self.quads.get_or_init(|| merge_coplanar(&self.data.positions, &self.data.primitives))
    }

    /// A tree of this mesh alone, with source 0. A large one is `None` while it is being built.
    pub fn tree(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(IMMEDIATE_TRIANGLES)
    }

    /// The same for when many meshes may ask in one frame.
    pub fn tree_without_stalling(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(IMMEDIATE_TRIANGLES / 16)
    }

    fn tree_or_request(self: &Arc<Self>, immediate_triangles: usize) -> Option<&Bsp> {
        if self.triangle_count() <= immediate_triangles {
            return Some(self.build_tree());
        }
        if !self.tree_requested.swap(true, Ordering::Relaxed) {
            // A mesh that is edited in every frame must not pile up builds of what it once was.
            let shape = Arc::downgrade(self);
            let build = async move {
                if let Some(shape) = shape.upgrade() {
                    shape.build_tree();
                }
            };
            AsyncComputeTaskPool::get_or_init(default).spawn(build).detach();
        }
        self.tree.get()
    }

    fn build_tree(&self) -> &Bsp {
        self.tree.get_or_init(|| Bsp::build(self.quads().to_vec(), &AtomicUsize::new(0)))
    }
}

#[derive(Resource, Default)]
pub struct Shapes {
    by_mesh: HashMap<AssetId<Mesh>, Result<Arc<Shape>, MeshFault>>,
    /// A mesh that is edited in every frame still gets one warning.
    warned: HashSet<AssetId<Mesh>>,
}

impl Shapes {
    pub fn get(&self, mesh: AssetId<Mesh>) -> Option<&Arc<Shape>> {
        self.by_mesh.get(&mesh)?.as_ref().ok()
    }

    /// `None` until the mesh has loaded. `owner` names the entity in a warning.
    pub(super) fn read(
        &mut self,
        id: AssetId<Mesh>,
        meshes: &Assets<Mesh>,
        owner: impl FnOnce() -> String,
    ) -> Option<&Result<Arc<Shape>, MeshFault>> {
        if !self.by_mesh.contains_key(&id) {
            let shape = Shape::new(meshes.get(id)?).map(Arc::new);
            let fault = shape.as_ref().map_or_else(|&fault| Some(fault), |shape| shape.data.fault);
            if let Some(fault) = fault
                && self.warned.insert(id)
            {
                let part = if shape.is_ok() { "Part of the" } else { "The" };
                warn!("{part} mesh of {} cannot occlude: {fault}.", owner());
            }
            self.by_mesh.insert(id, shape);
        }
        self.by_mesh.get(&id)
    }

    /// Forgets a mesh that has changed or gone. Returns it if it was known.
    pub(super) fn forget(&mut self, event: &AssetEvent<Mesh>) -> Option<AssetId<Mesh>> {
        let id = match *event {
            AssetEvent::Modified { id } | AssetEvent::Added { id } => id,
            AssetEvent::Removed { id } => {
                self.warned.remove(&id);
                id
            }
            _ => return None,
        };
        self.by_mesh.remove(&id).map(|_| id)
    }
}
