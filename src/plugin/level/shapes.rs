//! A copy of each mesh asset that a level or an occluder uses. Builds read it on another thread,
//! and it outlives data that moves to the GPU.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, AtomicUsize, Ordering},
};

use bevy::{
    asset::RenderAssetUsages,
    mesh::VertexAttributeValues,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};

use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad, merge_coplanar},
    plugin::{
        assets::mesh_data::{MeshData, MeshDataError},
        common::change_detection::changed_asset,
    },
    time_slicing::{self, run_to_completion, yield_if_expired},
};

/// Up to this many triangles, a mesh's own tree is built on the spot: in under a millisecond.
const MAX_SYNC_BUILD_TRIANGLES: usize = 1024;

/// Of a mesh that is too large to copy for each instance, a level's tree gets at most this many polygons,
/// each with at least this share of its area.
const MAX_LARGEST_QUADS: usize = 32;
const MIN_QUAD_AREA_FRACTION: f32 = 1.0 / 200.0;

/// Tells shapes apart for as long as both exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ShapeId(usize);

pub struct OccluderShape {
    data: MeshData,
    pub alpha_attributes: AlphaAttributes,
    pub bounds: Bounds,
    pub area: f32,
    largest_triangle_area: f32,
    /// It has every triangle that a GPU might draw.
    pub is_complete: bool,
    quads: OnceLock<Vec<Quad>>,
    largest_quads: OnceLock<Vec<Quad>>,
    tree: OnceLock<Bsp>,
    tree_requested: AtomicBool,
}

/// What of its vertices decides a mesh's alpha. Each list is empty, or has an entry for every vertex.
#[derive(Default)]
pub struct AlphaAttributes {
    pub uvs: [Vec<Vec2>; 2],
    pub alphas: Vec<f32>,
}

impl AlphaAttributes {
    fn from_mesh(mesh: &Mesh, vertices: usize) -> Self {
        let uvs = [Mesh::ATTRIBUTE_UV_0, Mesh::ATTRIBUTE_UV_1].map(|attribute| match mesh.try_attribute(attribute) {
            Ok(VertexAttributeValues::Float32x2(uvs)) if uvs.len() >= vertices => {
                uvs.iter().copied().map(Vec2::from).collect()
            }
            _ => Vec::new(),
        });
        let alphas = match mesh.try_attribute(Mesh::ATTRIBUTE_COLOR) {
            Ok(VertexAttributeValues::Float32x4(colors)) if colors.iter().all(|color| color[3] == 1.0) => Vec::new(),
            Ok(VertexAttributeValues::Float32x4(colors)) if colors.len() >= vertices => {
                colors.iter().map(|color| color[3]).collect()
            }
            Ok(_) => vec![0.0; vertices],
            Err(_) => Vec::new(),
        };
        Self { uvs, alphas }
    }
}

impl OccluderShape {
    fn from_mesh(mesh: &Mesh) -> Result<Self, MeshDataError> {
        let data = MeshData::from_mesh(mesh)?;
        if data.vertices_per_primitive != 3 {
            return Err(MeshDataError::LinesOrPoints);
        }
        if data.primitives.is_empty() {
            return Err(data.error.unwrap_or(MeshDataError::NoTriangles));
        }
        let bounds = Bounds::from_points(
            data.positions.iter().copied().filter(|&point| crate::geometry::is_in_coordinate_range(point)),
        );
        Ok(Self::new(AlphaAttributes::from_mesh(mesh, data.positions.len()), bounds, data.error.is_none(), data))
    }

    fn new(paint: AlphaAttributes, bounds: Bounds, is_complete: bool, data: MeshData) -> Self {
        let areas = data.primitives.iter().map(|triangle| {
            let [a, b, c] = triangle.map(|index| Vec3A::from(data.positions[index as usize]));
            (b - a).cross(c - a).length() * 0.5
        });
        let (area, largest_triangle) =
            areas.fold((0.0, 0.0f32), |(sum, most), area| (sum + f64::from(area), most.max(area)));
        let (quads, largest, tree, tree_requested) = default();
        Self {
            data,
            alpha_attributes: paint,
            bounds,
            area: area as f32,
            largest_triangle_area: largest_triangle,
            is_complete,
            quads,
            largest_quads: largest,
            tree,
            tree_requested,
        }
    }

    /// The triangles that pass a test, given their vertices' indices. It keeps the bounds of the whole.
    pub async fn filter_triangles(&self, keeps: impl Fn([u32; 3]) -> bool) -> Self {
        let mut primitives = Vec::new();
        for &triangle in &self.data.primitives {
            primitives.extend(keeps(triangle).then_some(triangle));
            yield_if_expired().await;
        }
        let data = MeshData { positions: self.data.positions.clone(), primitives, ..self.data };
        Self::new(default(), self.bounds, false, data)
    }

    pub fn id(&self) -> ShapeId {
        ShapeId(std::ptr::from_ref(self).addr())
    }

    /// Whether it has flat sides that could join with its neighbours' into a wall.
    pub fn has_large_faces(&self) -> bool {
        self.largest_triangle_area * 64.0 >= self.area
    }

    /// Whether it is about one layer of many small triangles, as terrain is.
    pub fn is_tessellated_surface(&self) -> bool {
        let size = self.bounds.half_size() * 2.0;
        let largest_side = (size * size.yzx()).max_element();
        self.largest_triangle_area * 128.0 <= self.area && (0.6..2.5).contains(&(self.area / largest_side))
    }

    /// Whether it is six flat sides around a volume.
    pub fn is_box(&self) -> bool {
        let is_side = |quad: &Quad| {
            let depths = self.data.positions.iter().map(|&corner| quad.normal.dot(quad.corners[0] - corner));
            let (least, most) =
                depths.fold((0.0f32, 0.0f32), |(least, most), depth| (least.min(depth), most.max(depth)));
            most > 0.0 && least >= most * -1e-3
        };
        self.quads().len() == 6 && self.quads().iter().all(is_side)
    }

    pub fn triangle_count(&self) -> usize {
        self.data.primitives.len()
    }

    /// Its triangles as they are, without those that have no area.
    pub fn triangles(&self) -> impl Iterator<Item = Quad> {
        self.data.primitives.iter().filter_map(|triangle| {
            let [a, b, c] = triangle.map(|index| self.data.positions[index as usize]);
            Some(Quad { corners: [a, b, c, c], normal: (b - a).cross(c - a).try_normalize()?, source: 0 })
        })
    }

    /// Its merged polygons. The first call does the merging.
    pub async fn merged_quads(&self) -> &[Quad] {
        if let Some(quads) = self.quads.get() {
            return quads;
        }
        let quads = merge_coplanar(&self.data.positions, &self.data.primitives).await;
        self.quads.get_or_init(|| quads)
    }

    fn quads(&self) -> &[Quad] {
        run_to_completion(self.merged_quads())
    }

    /// Those of its merged polygons that hide most.
    pub fn largest_quads(&self) -> &[Quad] {
        self.largest_quads.get_or_init(|| {
            let is_large = |quad: &&Quad| quad.area() >= self.area * MIN_QUAD_AREA_FRACTION;
            let mut quads: Vec<_> = self.quads().iter().filter(is_large).copied().collect();
            quads.sort_by(|a, b| b.area().total_cmp(&a.area()));
            quads.truncate(MAX_LARGEST_QUADS);
            quads
        })
    }

    /// Whether those are less than half of it, as with a rock.
    pub fn is_mostly_small_faces(&self) -> bool {
        self.largest_quads().iter().map(Quad::area).sum::<f32>() < self.area * 0.5
    }

    /// A tree of this mesh alone, with source 0. A large one is `None` while it is being built.
    pub fn tree(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(MAX_SYNC_BUILD_TRIANGLES)
    }

    /// The same for when many meshes may ask in one frame.
    pub fn tree_without_stalling(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(MAX_SYNC_BUILD_TRIANGLES / 16)
    }

    fn tree_or_request(self: &Arc<Self>, immediate_triangles: usize) -> Option<&Bsp> {
        if let Some(tree) = self.tree.get() {
            return Some(tree);
        } else if self.triangle_count() <= immediate_triangles {
            return Some(run_to_completion(self.build_tree()));
        }
        if !self.tree_requested.swap(true, Ordering::Relaxed) {
            // A mesh that is edited in every frame must not pile up builds of what it once was.
            let shape = Arc::downgrade(self);
            let build = async move {
                if let Some(shape) = shape.upgrade() {
                    shape.build_tree().await;
                }
            };
            time_slicing::spawn_detached(build);
        }
        self.tree.get()
    }

    pub(super) async fn build_tree(&self) -> &Bsp {
        if let Some(tree) = self.tree.get() {
            return tree;
        }
        let tree = Bsp::build(self.merged_quads().await.to_vec(), &AtomicUsize::new(0)).await;
        self.tree.get_or_init(|| tree)
    }
}

#[derive(Resource, Default)]
pub struct ShapeCache {
    by_mesh: HashMap<AssetId<Mesh>, Result<Arc<OccluderShape>, MeshDataError>>,
    /// A mesh that is edited in every frame still gets one warning.
    warned: HashSet<AssetId<Mesh>>,
}

impl ShapeCache {
    pub fn get(&self, mesh: AssetId<Mesh>) -> Option<&Arc<OccluderShape>> {
        self.by_mesh.get(&mesh)?.as_ref().ok()
    }

    /// `None` until the mesh has loaded. `owner` names the entity in a warning.
    pub(super) fn get_or_read(
        &mut self,
        id: AssetId<Mesh>,
        meshes: &Assets<Mesh>,
        owner: impl FnOnce() -> String,
    ) -> Option<&Result<Arc<OccluderShape>, MeshDataError>> {
        if !self.by_mesh.contains_key(&id) {
            self.by_mesh.insert(id, OccluderShape::from_mesh(meshes.get(id)?).map(Arc::new));
        }
        let shape = self.by_mesh.get(&id)?;
        let fault = shape.as_ref().map_or_else(|&fault| Some(fault), |shape| shape.data.error);
        if let Some(fault) = fault
            && self.warned.insert(id)
        {
            let part = if shape.is_ok() { "Part of the" } else { "The" };
            warn!("{part} mesh of {} cannot occlude: {fault}.", owner());
        }
        Some(shape)
    }

    /// The event's mesh, if its data is about to leave for the GPU and a level could come to use it.
    pub(super) fn pending_extraction(event: &AssetEvent<Mesh>, meshes: &Assets<Mesh>) -> Option<AssetId<Mesh>> {
        let id = changed_asset(event)?;
        let mesh = meshes.get(id)?;
        let is_skinned = mesh.try_attribute(Mesh::ATTRIBUTE_JOINT_INDEX).is_ok();
        (mesh.asset_usage == RenderAssetUsages::RENDER_WORLD && !is_skinned).then_some(id)
    }

    /// Copies a mesh while its data is there.
    pub(super) fn copy_before_extraction(&mut self, id: AssetId<Mesh>, meshes: &Assets<Mesh>) {
        if let Some(mesh) = meshes.get(id) {
            self.by_mesh.insert(id, OccluderShape::from_mesh(mesh).map(Arc::new));
        }
    }

    /// Forgets a mesh that has changed or gone. Returns it if it was known.
    pub(super) fn invalidate(&mut self, event: &AssetEvent<Mesh>) -> Option<AssetId<Mesh>> {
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
