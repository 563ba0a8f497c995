//! Shapes: our copies of the mesh assets that levels and occluders use.
//!
//! A copy is needed because builds read it on another thread, and because it must outlive data that moves to the GPU.

use std::{
    ops::Range,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use bevy::{
    asset::RenderAssetUsages,
    mesh::VertexAttributeValues,
    platform::collections::{HashMap, HashSet},
    prelude::*,
};

use crate::{
    bsp::Bsp,
    geometry::{Bounds, Quad, is_in_coordinate_range, merge_coplanar},
    plugin::{
        assets::mesh_data::{MeshData, MeshDataError},
        common::change_detection::changed_asset,
    },
    time_slicing::{self, run_to_completion, yield_if_expired},
};

/// Up to this many triangles, a shape's own tree is built on the spot: in under a millisecond.
const MAX_SYNC_BUILD_TRIANGLES: usize = 1024;
/// The limit in place of that one where many shapes may ask in one frame.
const MAX_SYNC_BUILD_TRIANGLES_IN_CROWD: usize = MAX_SYNC_BUILD_TRIANGLES / 16;

/// Of a mesh that is too large to copy for each instance, a level's tree gets at most this many polygons.
const MAX_LARGEST_QUADS: usize = 32;
/// Each of those has at least this share of the mesh's area.
const MIN_QUAD_AREA_FRACTION: f32 = 1.0 / 200.0;

/// A shape has large faces if its area is at most this many times that of its largest triangle.
const MAX_AREA_RATIO_OF_LARGE_FACES: f32 = 64.0;
/// A shape is tessellated if its area is at least this many times that of its largest triangle.
const MIN_AREA_RATIO_OF_TESSELLATION: f32 = 128.0;
/// A shape is about one layer if its area over that of its box's largest side is in this range.
const SINGLE_LAYER_COVERAGE: Range<f32> = 0.6..2.5;

/// A vertex may be in front of a box's side by this share of the box's depth.
const BOX_SIDE_TOLERANCE: f32 = 1e-3;

/// Tells shapes apart for as long as both exist. It is the shape's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ShapeId(usize);

/// The triangles of a mesh, or of its solid part, in the mesh's own space. What is made from them is kept once it has
/// been asked for.
pub struct OccluderShape {
    data: MeshData,
    pub alpha_attributes: AlphaAttributes,
    pub bounds: Bounds,
    pub area: f32,
    largest_triangle_area: f32,
    /// It has every triangle that a GPU might draw.
    pub is_complete: bool,
    /// The triangles, merged into larger polygons.
    quads: OnceLock<Vec<Quad>>,
    largest_quads: OnceLock<Vec<Quad>>,
    tree: OnceLock<Bsp>,
    /// A task has been started to build `tree`.
    tree_requested: AtomicBool,
}

/// The vertex attributes that decide a mesh's alpha. Each list is empty, or has an entry for every vertex.
#[derive(Default)]
pub struct AlphaAttributes {
    /// The texture coordinates, by channel.
    pub uvs: [Vec<Vec2>; 2],
    /// The alphas of the vertex colours. It is empty if all are 1.
    pub alphas: Vec<f32>,
}

impl AlphaAttributes {
    fn from_mesh(mesh: &Mesh, vertex_count: usize) -> Self {
        let uvs = [Mesh::ATTRIBUTE_UV_0, Mesh::ATTRIBUTE_UV_1].map(|attribute| match mesh.try_attribute(attribute) {
            Ok(VertexAttributeValues::Float32x2(uvs)) if uvs.len() >= vertex_count => {
                uvs.iter().copied().map(Vec2::from).collect()
            }
            _ => Vec::new(),
        });

        let alpha_of = |&[_, _, _, alpha]: &[f32; 4]| alpha;
        let alphas = match mesh.try_attribute(Mesh::ATTRIBUTE_COLOR) {
            Ok(VertexAttributeValues::Float32x4(colors)) if colors.iter().all(|color| alpha_of(color) == 1.0) => {
                Vec::new()
            }
            Ok(VertexAttributeValues::Float32x4(colors)) if colors.len() >= vertex_count => {
                colors.iter().map(alpha_of).collect()
            }
            // Colours that cannot be read may be transparent.
            Ok(_) => vec![0.0; vertex_count],
            // A mesh with no colours has an alpha of 1.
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

        // The primitives that use a bad vertex have been left out, so that must not stretch the bounds.
        let usable_positions = data.positions.iter().copied().filter(|&point| is_in_coordinate_range(point));
        let bounds = Bounds::from_points(usable_positions);
        let alpha_attributes = AlphaAttributes::from_mesh(mesh, data.positions.len());
        let is_complete = data.error.is_none();
        Ok(Self::new(data, alpha_attributes, bounds, is_complete))
    }

    fn new(data: MeshData, alpha_attributes: AlphaAttributes, bounds: Bounds, is_complete: bool) -> Self {
        // In single precision, a sum of millions of small areas would stop growing.
        let mut area = 0.0f64;
        let mut largest_triangle_area = 0.0f32;
        for triangle in &data.primitives {
            let [a, b, c] = triangle.map(|index| Vec3A::from(data.positions[index as usize]));
            let triangle_area = (b - a).cross(c - a).length() * 0.5;
            area += f64::from(triangle_area);
            largest_triangle_area = largest_triangle_area.max(triangle_area);
        }

        Self {
            data,
            alpha_attributes,
            bounds,
            area: area as f32,
            largest_triangle_area,
            is_complete,
            quads: OnceLock::new(),
            largest_quads: OnceLock::new(),
            tree: OnceLock::new(),
            tree_requested: AtomicBool::new(false),
        }
    }

    /// A shape of the triangles that `keep` accepts, given their vertices' indices. It has the bounds of the whole.
    pub async fn filter_triangles(&self, keep: impl Fn([u32; 3]) -> bool) -> Self {
        let mut primitives = Vec::new();
        for &triangle in &self.data.primitives {
            if keep(triangle) {
                primitives.push(triangle);
            }
            yield_if_expired().await;
        }

        let data = MeshData { positions: self.data.positions.clone(), primitives, ..self.data };
        // Nothing reads a part's alpha again, and a part is never all that a GPU draws.
        Self::new(data, AlphaAttributes::default(), self.bounds, false)
    }

    pub fn id(&self) -> ShapeId {
        ShapeId(std::ptr::from_ref(self).addr())
    }

    /// Whether the shape has flat sides that could join with its neighbours' into one large occluder.
    pub fn has_large_faces(&self) -> bool {
        self.largest_triangle_area * MAX_AREA_RATIO_OF_LARGE_FACES >= self.area
    }

    /// Whether the shape is about one layer of many small triangles, as terrain is.
    pub fn is_tessellated_surface(&self) -> bool {
        let size = self.bounds.half_size() * 2.0;
        // The product holds the areas of the box's three different sides: xy, yz and zx.
        let largest_side_area = (size * size.yzx()).max_element();
        let is_tessellated = self.largest_triangle_area * MIN_AREA_RATIO_OF_TESSELLATION <= self.area;
        is_tessellated && SINGLE_LAYER_COVERAGE.contains(&(self.area / largest_side_area))
    }

    /// Whether the shape is six flat sides around a volume.
    pub fn is_box(&self) -> bool {
        // A side has some of the vertices behind it, and none in front.
        let is_side = |quad: &Quad| {
            let mut min_depth = 0.0f32;
            let mut max_depth = 0.0f32;
            for &position in &self.data.positions {
                // The depth is positive behind the side's plane, which is inside the box.
                let depth = quad.normal.dot(quad.corners[0] - position);
                min_depth = min_depth.min(depth);
                max_depth = max_depth.max(depth);
            }
            max_depth > 0.0 && min_depth >= max_depth * -BOX_SIDE_TOLERANCE
        };
        self.quads().len() == 6 && self.quads().iter().all(is_side)
    }

    pub fn triangle_count(&self) -> usize {
        self.data.primitives.len()
    }

    /// The triangles, unmerged, without those that have no area.
    pub fn triangles(&self) -> impl Iterator<Item = Quad> {
        self.data.primitives.iter().filter_map(|triangle| {
            let [a, b, c] = triangle.map(|index| self.data.positions[index as usize]);
            let normal = (b - a).cross(c - a).try_normalize()?;
            // A triangle is a quad whose last corner is repeated.
            Some(Quad { corners: [a, b, c, c], normal, source: 0 })
        })
    }

    /// The triangles, merged into larger polygons. The first call does the merging.
    pub async fn merged_quads(&self) -> &[Quad] {
        if let Some(quads) = self.quads.get() {
            return quads;
        }
        // `get_or_init` cannot pause, so the work is done outside it. If two tasks race, the first result is kept.
        let quads = merge_coplanar(&self.data.positions, &self.data.primitives).await;
        self.quads.get_or_init(|| quads)
    }

    /// The merged polygons, for a caller that cannot pause.
    fn quads(&self) -> &[Quad] {
        run_to_completion(self.merged_quads())
    }

    /// The merged polygons that hide most, with the largest first.
    pub fn largest_quads(&self) -> &[Quad] {
        self.largest_quads.get_or_init(|| {
            let is_large = |quad: &&Quad| quad.area() >= self.area * MIN_QUAD_AREA_FRACTION;
            let mut quads: Vec<_> = self.quads().iter().filter(is_large).copied().collect();
            quads.sort_by(|a, b| b.area().total_cmp(&a.area()));
            quads.truncate(MAX_LARGEST_QUADS);
            quads
        })
    }

    /// Whether the largest polygons are less than half of the area, as with a rock.
    pub fn is_mostly_small_faces(&self) -> bool {
        let largest_area: f32 = self.largest_quads().iter().map(Quad::area).sum();
        largest_area < self.area * 0.5
    }

    /// The shape's own tree, in which every polygon has source 0. A large one is `None` while it is being built.
    pub fn tree(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(MAX_SYNC_BUILD_TRIANGLES)
    }

    /// As [`tree`](Self::tree), for when many shapes may ask in one frame: only the smallest are built on the spot.
    pub fn tree_without_stalling(self: &Arc<Self>) -> Option<&Bsp> {
        self.tree_or_request(MAX_SYNC_BUILD_TRIANGLES_IN_CROWD)
    }

    /// Builds a missing tree on the spot if it is small enough, and otherwise in the background.
    fn tree_or_request(self: &Arc<Self>, max_sync_triangles: usize) -> Option<&Bsp> {
        if let Some(tree) = self.tree.get() {
            return Some(tree);
        }
        if self.triangle_count() <= max_sync_triangles {
            return Some(run_to_completion(self.build_tree()));
        }

        let was_requested = self.tree_requested.swap(true, Ordering::Relaxed);
        if !was_requested {
            // The reference is weak, so that a mesh which is edited in every frame piles up no builds of old shapes.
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

    /// The shape's own tree, which is built first if need be.
    pub(super) async fn build_tree(&self) -> &Bsp {
        if let Some(tree) = self.tree.get() {
            return tree;
        }
        let quads = self.merged_quads().await.to_vec();
        // A build needs a counter, but nothing shows the progress of a shape's own tree.
        let unread_progress = AtomicUsize::new(0);
        let tree = Bsp::build(quads, &unread_progress).await;
        self.tree.get_or_init(|| tree)
    }
}

/// The shape of each mesh asset that has been read, or why it has none.
#[derive(Resource, Default)]
pub struct ShapeCache {
    by_mesh: HashMap<AssetId<Mesh>, Result<Arc<OccluderShape>, MeshDataError>>,
    /// The meshes that have had their warning. One that is edited in every frame still gets only one.
    warned: HashSet<AssetId<Mesh>>,
}

impl ShapeCache {
    /// `None` if the mesh has not been read, or cannot be used.
    pub fn get(&self, mesh: AssetId<Mesh>) -> Option<&Arc<OccluderShape>> {
        self.by_mesh.get(&mesh)?.as_ref().ok()
    }

    /// The mesh's shape, which is read if need be. `None` until the mesh has loaded.
    ///
    /// It warns of a faulty mesh, and `describe_owner` names the entity for that.
    pub(super) fn get_or_read(
        &mut self,
        id: AssetId<Mesh>,
        meshes: &Assets<Mesh>,
        describe_owner: impl FnOnce() -> String,
    ) -> Option<&Result<Arc<OccluderShape>, MeshDataError>> {
        if !self.by_mesh.contains_key(&id) {
            let mesh = meshes.get(id)?;
            self.by_mesh.insert(id, OccluderShape::from_mesh(mesh).map(Arc::new));
        }
        let shape = self.by_mesh.get(&id)?;

        // A shape that was made may still have lost some of its triangles.
        let fault = match shape {
            Ok(shape) => shape.data.error,
            Err(error) => Some(*error),
        };
        if let Some(fault) = fault
            && self.warned.insert(id)
        {
            let part = if shape.is_ok() { "Part of the" } else { "The" };
            warn!("{part} mesh of {} cannot occlude: {fault}.", describe_owner());
        }
        Some(shape)
    }

    /// The event's mesh, if its data is about to leave for the GPU and a level could come to use it.
    pub(super) fn pending_extraction(event: &AssetEvent<Mesh>, meshes: &Assets<Mesh>) -> Option<AssetId<Mesh>> {
        let id = changed_asset(event)?;
        let mesh = meshes.get(id)?;
        // A skinned mesh never occludes, so it is not worth a copy.
        let is_skinned = mesh.try_attribute(Mesh::ATTRIBUTE_JOINT_INDEX).is_ok();
        (mesh.asset_usage == RenderAssetUsages::RENDER_WORLD && !is_skinned).then_some(id)
    }

    /// Reads a mesh that no level uses yet, while its data is still in the main world.
    pub(super) fn copy_before_extraction(&mut self, id: AssetId<Mesh>, meshes: &Assets<Mesh>) {
        if let Some(mesh) = meshes.get(id) {
            self.by_mesh.insert(id, OccluderShape::from_mesh(mesh).map(Arc::new));
        }
    }

    /// Forgets a mesh that has changed or gone. Returns its id if it had been read.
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
