//! One level's tree, the meshes in it, and the background task that keeps the two in step.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use bevy::{
    platform::{collections::HashMap, time::Instant},
    prelude::*,
};

use super::{
    covered_faces::CoveredFaces,
    job::{TreeBuildJob, TreeBuildOutput, TreeBuildProgress, collect_polygons},
    placement::{LevelPlacement, RootTransform},
    source::{LOW_POLY_TRIANGLES, SourceMesh, SourceStage, TreeInclusion},
};
use crate::{
    bsp::{Bsp, LevelBsp, MAX_DEPTH},
    geometry::Bounds,
    plugin::level::shapes::{OccluderShape, ShapeId},
    time_slicing::{self, BackgroundTask},
};

/// A polygon is small detail if it is no larger than a square of this share of a prop's size.
const DETAIL_FRACTION_OF_PROP: f32 = 0.5;

/// A tree of this many triangles takes several gigabytes. Past it, meshes bring only their largest polygons,
/// and past twice as many, nothing.
pub const MAX_TRIANGLES: usize = 20_000_000;
/// Any other is copied until its further copies have this many.
const MAX_REPEATED_TRIANGLES: usize = 8192;
/// In props' sizes: a rugged mesh must be this large for its own tree to be drawn, and a sheet this large.
const MIN_OWN_TREE_SIZE: f32 = 2.0;
const MIN_LARGE_SURFACE_SIZE: f32 = 16.0;

/// A tree's part of a `LevelStatus`.
#[derive(Default)]
pub struct TreeStats {
    pub progress: f32,
    pub triangles: usize,
    pub polygons: usize,
    pub nodes: usize,
    pub depth: usize,
    pub bytes: usize,
    pub build_time: Duration,
    pub builds: u64,
}

pub struct LevelTree {
    /// From its space to the world's, as of the latest update.
    pub transform: GlobalTransform,
    pub bsp: Arc<LevelBsp>,
    /// It rises, past that of every other level, whenever a polygon comes, goes or moves.
    pub revision: u64,
    /// How far Bevy draws any mesh from where the tree has it, by rounding.
    pub max_drift: f32,
    /// The root, if it has moved in this frame. Whether a mesh has moved with it is then checked when it is used.
    pub moving_root: Option<RootTransform>,
    pub max_error_magnitude: f32,
    /// A box around every mesh that the level has had, in its own space.
    pub bounds: Bounds,
    pub stats: TreeStats,
    /// `None` for a number that is free or whose polygons are stale.
    sources: Vec<Option<SourceMesh>>,
    free_sources: Vec<u32>,
    /// Sources that are new or settled. It may hold ones that have gone since.
    pending_sources: Vec<u32>,
    /// Stale sources whose polygons may still be in the tree.
    stale_sources: Vec<u32>,
    /// Triangles added and removed since the last full build.
    triangles_changed_since_rebuild: usize,
    /// The sum of the sources' weights.
    copied_triangles: usize,
    /// How many sources have each shape whole.
    copies_per_shape: HashMap<ShapeId, usize>,
    /// How many sources may have trees of their own drawn.
    pub own_tree_count: usize,
    pub large_surface_count: usize,
    covered_faces: CoveredFaces,
    job: Option<TreeBuildJob>,
}

impl LevelTree {
    pub fn new(transform: GlobalTransform) -> Self {
        Self {
            transform,
            bsp: default(),
            revision: 0,
            max_drift: 0.0,
            moving_root: None,
            max_error_magnitude: 0.0,
            bounds: Bounds::EMPTY,
            stats: default(),
            sources: default(),
            free_sources: default(),
            pending_sources: default(),
            stale_sources: default(),
            triangles_changed_since_rebuild: 0,
            copied_triangles: 0,
            copies_per_shape: default(),
            own_tree_count: 0,
            large_surface_count: 0,
            covered_faces: default(),
            job: None,
        }
    }

    pub fn bump_revision(&mut self) {
        static LATEST: AtomicU64 = AtomicU64::new(0);
        self.revision = LATEST.fetch_add(1, Ordering::Relaxed) + 1;
    }

    /// One more than the highest source in the tree.
    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// A source whose polygons are in the tree and up to date.
    #[inline]
    pub fn current_source(&self, source: u32, transforms: &Query<&GlobalTransform>) -> Option<&SourceMesh> {
        let is_in_place =
            |source: &SourceMesh| self.moving_root.as_ref().is_none_or(|root| source.drift(root, transforms).is_some());
        self.source(source).filter(|source| source.stage == SourceStage::InTree && is_in_place(source))
    }

    pub fn sources(&self) -> &[Option<SourceMesh>] {
        &self.sources
    }

    #[inline]
    pub fn source(&self, source: u32) -> Option<&SourceMesh> {
        self.sources.get(source as usize)?.as_ref()
    }

    /// The sources that no finished build has taken in.
    pub fn unbuilt_sources(&self) -> impl Iterator<Item = &SourceMesh> {
        let building = self.job.iter().flat_map(|job| &job.added);
        self.pending_sources.iter().chain(building).filter_map(|&index| self.source(index))
    }

    pub fn copied_triangles(&self) -> usize {
        self.copied_triangles
    }

    /// `size` is in props' sizes. A mesh that does not occlude gets in only whole, for the sake of its own culling.
    pub fn add(
        &mut self,
        [entity, level]: [Entity; 2],
        mesh: AssetId<Mesh>,
        shape: Arc<OccluderShape>,
        placement: LevelPlacement,
        occludes: bool,
        size: f32,
    ) -> Option<u32> {
        let triangles = shape.triangle_count();
        let repeated = self.copies_per_shape.get(&shape.id()).unwrap_or(&0) * triangles;
        let is_cheap = repeated <= MAX_REPEATED_TRIANGLES || (occludes && triangles <= LOW_POLY_TRIANGLES);
        let share = if is_cheap && self.copied_triangles + triangles <= MAX_TRIANGLES {
            *self.copies_per_shape.entry(shape.id()).or_default() += 1;
            TreeInclusion::Whole
        } else if !occludes || self.copied_triangles > 2 * MAX_TRIANGLES {
            return None;
        } else if is_cheap || size < MIN_OWN_TREE_SIZE {
            TreeInclusion::LargestPolygons
        } else {
            self.own_tree_count += 1;
            TreeInclusion::LargestPolygonsAndOwnTree
        };
        let (is_complete, is_sheet) = (
            shape.is_complete && share == TreeInclusion::Whole,
            size >= MIN_LARGE_SURFACE_SIZE && shape.is_tessellated_surface(),
        );
        let source = SourceMesh {
            entity,
            level,
            mesh,
            bounds: shape.bounds,
            shape,
            placement,
            inclusion: share,
            is_complete,
            is_large_surface: is_sheet,
            is_small: occludes && size <= MIN_OWN_TREE_SIZE,
            stage: SourceStage::New,
        };

        self.max_error_magnitude = self.max_error_magnitude.max(placement.error_magnitude);
        self.copied_triangles += source.triangle_cost();
        self.large_surface_count += usize::from(is_sheet);
        self.stats.triangles += triangles;
        let index = self.free_sources.pop().unwrap_or_else(|| {
            self.sources.push(None);
            self.sources.len() as u32 - 1
        });
        self.sources[index as usize] = Some(source);
        self.pending_sources.push(index);
        Some(index)
    }

    /// The source stops counting at once.
    pub fn remove(&mut self, index: u32) {
        let Some(source) = self.sources[index as usize].take() else { return };
        self.stats.triangles -= source.shape.triangle_count();
        self.copied_triangles -= source.triangle_cost();
        self.large_surface_count -= usize::from(source.is_large_surface);
        self.own_tree_count -= usize::from(source.inclusion == TreeInclusion::LargestPolygonsAndOwnTree);
        if source.inclusion == TreeInclusion::Whole {
            self.copies_per_shape
                .entry(source.shape.id())
                .and_replace_entry_with(|_, copies| Some(copies - 1).filter(|&left| left > 0));
        }
        if matches!(source.stage, SourceStage::New | SourceStage::Settled) {
            self.free_sources.push(index);
        } else {
            self.triangles_changed_since_rebuild += source.triangle_cost();
            self.stale_sources.push(index);
            self.covered_faces.remove(index);
            self.bump_revision();
        }
    }

    /// Takes a finished build and starts the next. Returns whether there is nothing left to do.
    /// `prop_size` is the size under which a mesh is a prop, in the level's space.
    pub fn advance_build(&mut self, prop_size: f32) -> bool {
        if let Some(built) = self.job.as_ref().and_then(|job| job.task.take_result()) {
            self.finish_build(built);
        }
        self.pending_sources.sort_unstable();
        self.pending_sources.dedup();
        self.pending_sources.retain(|&index| self.sources[index as usize].is_some());
        if self.job.is_none() {
            self.start_build(prop_size);
        }
        let is_idle = self.job.is_none() && self.pending_sources.is_empty();
        for &index in &self.pending_sources {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::Settled;
            }
        }
        self.stats.progress = self.job.as_ref().map_or(1.0, |job| {
            let count = |counter: &AtomicUsize| counter.load(Ordering::Relaxed) as f32;
            let merged = count(&job.progress.merged_triangles) / job.triangles.max(1) as f32;
            (0.5 * (merged + count(&job.progress.placed_polygons) / count(&job.progress.total_polygons).max(1.0)))
                .min(0.99)
        });
        is_idle
    }

    fn start_build(&mut self, prop_size: f32) {
        let is_settled = |index: &mut u32| {
            self.sources[*index as usize].as_ref().is_some_and(|source| source.stage == SourceStage::Settled)
        };
        let added: Vec<u32> = self.pending_sources.extract_if(.., is_settled).collect();
        // A mesh that has moved is taken out and put back by one build.
        if added.is_empty() && (self.stale_sources.is_empty() || !self.pending_sources.is_empty()) {
            return;
        }
        for &index in &added {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::Building;
                self.triangles_changed_since_rebuild += source.triangle_cost();
            }
        }

        // Building anew when as much has changed as there is keeps the tree good, and adds only
        // a constant share to the cost of each edit.
        let rebuild =
            self.triangles_changed_since_rebuild >= self.copied_triangles || self.stats.depth > MAX_DEPTH * 2 / 3;
        let copy = |index: u32| {
            Some((
                index,
                self.source(index)
                    .filter(|source| matches!(source.stage, SourceStage::Building | SourceStage::InTree))?
                    .clone(),
            ))
        };
        let (base, input): (_, Vec<_>) = if rebuild {
            (Arc::default(), (0..self.sources.len() as u32).filter_map(copy).collect())
        } else {
            (self.bsp.clone(), added.iter().copied().filter_map(copy).collect())
        };
        if rebuild {
            (self.triangles_changed_since_rebuild, self.covered_faces) = default();
        }
        let uncovered = self.covered_faces.take_uncovered(|index| self.sources[index as usize].is_some());

        let detail_area = (prop_size * DETAIL_FRACTION_OF_PROP).powi(2);
        let removed = std::mem::take(&mut self.stale_sources);
        let progress = Arc::new(TreeBuildProgress::default());
        let triangles = input.iter().map(|(_, source)| source.shape.triangle_count()).sum();
        let (to_remove, source_count, shared) = (removed.clone(), self.sources.len(), progress.clone());
        let task = BackgroundTask::spawn(async move {
            let start = Instant::now();
            let mut is_removed = vec![false; source_count];
            for index in to_remove {
                is_removed[index as usize] = true;
            }
            let (mut polygons, facing) = collect_polygons(&input, &shared).await;
            polygons.extend(uncovered);
            let bsp = base
                .updated(&|source| is_removed[source as usize], &polygons, detail_area, &shared.placed_polygons)
                .await;
            let bytes = bsp.trees().map(Bsp::size_in_bytes).iter().sum();
            TreeBuildOutput { bsp, bytes, time: start.elapsed(), covered_faces: facing }
        });
        self.job = Some(TreeBuildJob { task, added, removed, triangles, progress });
    }

    fn finish_build(
        &mut self,
        TreeBuildOutput { bsp, bytes, time: build_time, covered_faces: facing }: TreeBuildOutput,
    ) {
        let Some(job) = self.job.take() else { return };
        for index in job.added {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::InTree;
            }
        }
        for pair in facing {
            for face in pair {
                self.sources[face.source as usize].iter_mut().for_each(|source| source.is_complete = false);
            }
            self.covered_faces.add(pair, |index| self.sources[index as usize].is_some());
        }
        self.bump_revision();
        self.free_sources.extend(job.removed);
        if self.free_sources.len() == self.sources.len() {
            (self.sources, self.free_sources, self.pending_sources, self.covered_faces) = default();
        }
        let [polygons, nodes] = [Bsp::polygon_count, Bsp::node_count].map(|count| bsp.trees().map(count).iter().sum());
        let depth = bsp.structure.depth().max(bsp.detail.depth());
        let builds = self.stats.builds + 1;
        self.stats = TreeStats { polygons, nodes, depth, bytes, build_time, builds, ..self.stats };
        // Freeing a large tree is not the main thread's work either.
        let old = std::mem::replace(&mut self.bsp, Arc::new(bsp));
        time_slicing::spawn_detached(async move { drop(old) });
    }
}
