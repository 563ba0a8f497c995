//! One tree and its sources, and the builds that keep the two in step.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use bevy::{platform::collections::HashMap, prelude::*};

use super::{
    covered_faces::CoveredFaces,
    job::{IndexedSource, TreeBuildInput, TreeBuildJob, TreeBuildOutput},
    placement::RootTransform,
    source::{LOW_POLY_TRIANGLES, SourceCandidate, SourceMesh, SourceStage, TreeInclusion},
};
use crate::{
    bsp::{Bsp, LevelBsp, MAX_DEPTH},
    geometry::Bounds,
    plugin::level::shapes::ShapeId,
    time_slicing,
};

/// A polygon is small enough for detail if it is no larger than a square of this share of a prop's size.
const DETAIL_FRACTION_OF_PROP: f32 = 0.5;
/// A tree that updates have made deeper than this is rebuilt.
const MAX_DEPTH_BEFORE_REBUILD: usize = MAX_DEPTH * 2 / 3;

/// A tree of this many triangles takes several gigabytes. Past it, meshes bring only their largest polygons, and past
/// twice as many, nothing.
pub const MAX_TRIANGLES: usize = 20_000_000;
/// A mesh of more than [`LOW_POLY_TRIANGLES`] is copied for each instance until the copies after its first have this
/// many triangles.
const MAX_REPEATED_TRIANGLES: usize = 8192;
/// A mesh must be this many times a prop's size for its own tree to be drawn.
const MIN_OWN_TREE_SIZE: f32 = 2.0;
/// A mesh must be this many times a prop's size to be a large surface.
const MIN_LARGE_SURFACE_SIZE: f32 = 16.0;

/// A tree's part of a `LevelStatus`, whose fields these are.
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

/// The BSP trees of one level, or of all that share a tree, with the meshes that they are made from.
pub struct LevelTree {
    /// The transform from the tree's space to the world's, as of the latest update.
    pub transform: GlobalTransform,
    /// The output of the latest build. Some of its polygons may be stale: see [`current_source`](Self::current_source).
    pub bsp: Arc<LevelBsp>,
    /// It rises, past that of every other tree, whenever a polygon comes, goes or moves.
    pub revision: u64,
    /// How far Bevy draws any mesh from where the tree has it, by rounding.
    pub max_drift: f32,
    /// The root, if it has moved in this frame. Whether a mesh has moved with it is then checked when it is used.
    pub moving_root: Option<RootTransform>,
    /// The largest `error_magnitude` of any placement that the tree has had.
    pub max_error_magnitude: f32,
    /// A box around every mesh that the tree has had, in its own space.
    pub bounds: Bounds,
    pub stats: TreeStats,
    /// By index. `None` for an index that is free, or whose polygons are stale.
    sources: Vec<Option<SourceMesh>>,
    /// The indices that no polygon has.
    free_sources: Vec<u32>,
    /// Sources that are new or settled. It may hold ones that have gone since.
    pending_sources: Vec<u32>,
    /// Stale sources whose polygons may still be in the tree.
    stale_sources: Vec<u32>,
    /// The cost of the sources that were added or removed since the last rebuild.
    triangles_changed_since_rebuild: usize,
    /// The sum of the sources' costs, in triangles.
    copied_triangles: usize,
    /// How many sources have each shape whole.
    copies_per_shape: HashMap<ShapeId, usize>,
    /// How many sources may have their own trees drawn.
    pub own_tree_count: usize,
    /// How many sources are large surfaces.
    pub large_surface_count: usize,
    covered_faces: CoveredFaces,
    job: Option<TreeBuildJob>,
}

impl LevelTree {
    /// A tree with no sources.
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

    /// Tells whatever was worked out from the polygons that it is out of date.
    pub fn bump_revision(&mut self) {
        // One counter serves all trees, so no revision is ever given twice, even to a tree that replaces another.
        static LATEST: AtomicU64 = AtomicU64::new(0);
        self.revision = LATEST.fetch_add(1, Ordering::Relaxed) + 1;
    }

    /// One more than the highest index of a source.
    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// The source with this index, if its polygons are in the tree and up to date.
    #[inline]
    pub fn current_source(&self, index: u32, transforms: &Query<&GlobalTransform>) -> Option<&SourceMesh> {
        // While the root is still, a mesh that moves loses its source in the update. While it moves, each use must
        // check.
        let is_in_place =
            |source: &SourceMesh| self.moving_root.as_ref().is_none_or(|root| source.drift(root, transforms).is_some());
        self.source(index).filter(|source| source.stage == SourceStage::InTree && is_in_place(source))
    }

    /// All sources, by index.
    pub fn sources(&self) -> &[Option<SourceMesh>] {
        &self.sources
    }

    /// The source with this index, whether or not a build has taken it in.
    #[inline]
    pub fn source(&self, index: u32) -> Option<&SourceMesh> {
        self.sources.get(index as usize)?.as_ref()
    }

    /// The sources that no finished build has taken in.
    pub fn unbuilt_sources(&self) -> impl Iterator<Item = &SourceMesh> {
        let building = self.job.iter().flat_map(|job| &job.added);
        self.pending_sources.iter().chain(building).filter_map(|&index| self.source(index))
    }

    /// What the sources count for against [`MAX_TRIANGLES`].
    pub fn copied_triangles(&self) -> usize {
        self.copied_triangles
    }

    /// The longest side of [`bounds`](Self::bounds).
    pub fn size(&self) -> f32 {
        self.bounds.half_size().max_element() * 2.0
    }

    /// Makes a mesh a source, for a later build to take in, and returns its index. `None` if it is not worth its cost.
    pub fn add(&mut self, candidate: SourceCandidate) -> Option<u32> {
        let inclusion = self.choose_inclusion(&candidate)?;
        let SourceCandidate { entity, level, mesh, shape, placement, occludes, relative_size } = candidate;
        let source = SourceMesh {
            entity,
            level,
            mesh,
            bounds: shape.bounds,
            placement,
            inclusion,
            is_complete: shape.is_complete && inclusion == TreeInclusion::Whole,
            is_large_surface: relative_size >= MIN_LARGE_SURFACE_SIZE && shape.is_tessellated_surface(),
            is_small: occludes && relative_size <= MIN_OWN_TREE_SIZE,
            stage: SourceStage::New,
            shape,
        };
        self.max_error_magnitude = self.max_error_magnitude.max(placement.error_magnitude);
        self.add_to_counts(&source);

        let index = self.free_sources.pop().unwrap_or_else(|| {
            self.sources.push(None);
            self.sources.len() as u32 - 1
        });
        debug_assert!(self.sources[index as usize].is_none(), "a free index has no source");
        self.sources[index as usize] = Some(source);
        self.pending_sources.push(index);
        Some(index)
    }

    /// How much of a mesh the tree can afford.
    ///
    /// A mesh that does not occlude gets in only whole, for the sake of its own culling: its polygons tell whether it
    /// shows far better than its box.
    fn choose_inclusion(&self, candidate: &SourceCandidate) -> Option<TreeInclusion> {
        let triangles = candidate.shape.triangle_count();
        let earlier_copies = self.copies_per_shape.get(&candidate.shape.id()).copied().unwrap_or(0);
        // The first instance of a shape is always cheap, whatever its size.
        let is_cheap = earlier_copies * triangles <= MAX_REPEATED_TRIANGLES
            || (candidate.occludes && triangles <= LOW_POLY_TRIANGLES);

        if is_cheap && self.copied_triangles + triangles <= MAX_TRIANGLES {
            Some(TreeInclusion::Whole)
        } else if !candidate.occludes || self.copied_triangles > 2 * MAX_TRIANGLES {
            None
        } else if is_cheap || candidate.relative_size < MIN_OWN_TREE_SIZE {
            // The tree is full, or the mesh is too small for its own tree to be worth drawing.
            Some(TreeInclusion::LargestPolygons)
        } else {
            Some(TreeInclusion::LargestPolygonsAndOwnTree)
        }
    }

    /// Removes a source. It stops counting at once, though its polygons stay until a build has taken them out.
    pub fn remove(&mut self, index: u32) {
        let Some(source) = self.sources[index as usize].take() else { return };
        self.subtract_from_counts(&source);

        if source.stage.is_taken() {
            self.triangles_changed_since_rebuild += source.triangle_cost();
            // Polygons still have this index, so it cannot be used again until a build has taken them out.
            self.stale_sources.push(index);
            self.covered_faces.remove(index);
            self.bump_revision();
        } else {
            // No build has seen the source, so its index is free at once.
            self.free_sources.push(index);
        }
    }

    fn add_to_counts(&mut self, source: &SourceMesh) {
        self.stats.triangles += source.shape.triangle_count();
        self.copied_triangles += source.triangle_cost();
        self.large_surface_count += usize::from(source.is_large_surface);
        match source.inclusion {
            TreeInclusion::Whole => *self.copies_per_shape.entry(source.shape.id()).or_default() += 1,
            TreeInclusion::LargestPolygons => {}
            TreeInclusion::LargestPolygonsAndOwnTree => self.own_tree_count += 1,
        }
    }

    fn subtract_from_counts(&mut self, source: &SourceMesh) {
        self.stats.triangles -= source.shape.triangle_count();
        self.copied_triangles -= source.triangle_cost();
        self.large_surface_count -= usize::from(source.is_large_surface);
        match source.inclusion {
            TreeInclusion::Whole => {
                // The entry goes with the last copy.
                let entry = self.copies_per_shape.entry(source.shape.id());
                entry.and_replace_entry_with(|_, copies| (copies > 1).then(|| copies - 1));
            }
            TreeInclusion::LargestPolygons => {}
            TreeInclusion::LargestPolygonsAndOwnTree => self.own_tree_count -= 1,
        }
    }

    /// Takes a finished build and starts the next. Returns whether there is nothing left to do. Call it once a frame.
    ///
    /// `prop_size` is the size under which a mesh is a prop, in the tree's space.
    pub fn advance_build(&mut self, prop_size: f32) -> bool {
        if let Some(output) = self.job.as_ref().and_then(TreeBuildJob::take_output) {
            self.finish_build(output);
        }

        // An index is listed twice if it was freed and used again.
        self.pending_sources.sort_unstable();
        self.pending_sources.dedup();
        self.pending_sources.retain(|&index| self.sources[index as usize].is_some());
        if self.job.is_none() {
            self.start_build(prop_size);
        }

        // The sources that are new wait a frame, so that one which changes again costs no build.
        for &index in &self.pending_sources {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::Settled;
            }
        }

        self.stats.progress = self.job.as_ref().map_or(1.0, TreeBuildJob::progress);
        self.job.is_none() && self.pending_sources.is_empty()
    }

    /// Starts a build, if there are settled sources to add or stale ones to take out.
    fn start_build(&mut self, prop_size: f32) {
        let added = self.take_settled_sources();
        // Stale sources wait for any new ones, so that a mesh which has moved is taken out and put back by one build.
        let is_removal_due = !self.stale_sources.is_empty() && self.pending_sources.is_empty();
        if added.is_empty() && !is_removal_due {
            return;
        }

        // Rebuilding when as much has changed as there is keeps the tree good, and adds only a constant share to the
        // cost of each edit.
        let is_rebuild = self.triangles_changed_since_rebuild >= self.copied_triangles
            || self.stats.depth > MAX_DEPTH_BEFORE_REBUILD;
        let sources = if is_rebuild {
            self.triangles_changed_since_rebuild = 0;
            // A rebuild starts from every source's full list of polygons, and finds the covered faces anew.
            self.covered_faces = CoveredFaces::default();
            self.copy_taken_sources(0..self.sources.len() as u32)
        } else {
            self.copy_taken_sources(added.iter().copied())
        };

        let input = TreeBuildInput {
            base: if is_rebuild { Arc::default() } else { self.bsp.clone() },
            sources,
            uncovered_faces: self.covered_faces.take_uncovered(|index| self.sources[index as usize].is_some()),
            removed: std::mem::take(&mut self.stale_sources),
            source_count: self.sources.len(),
            detail_area: (prop_size * DETAIL_FRACTION_OF_PROP).powi(2),
        };
        self.job = Some(TreeBuildJob::spawn(input, added));
    }

    /// Moves the settled sources on to the stage of being built, and returns their indices.
    fn take_settled_sources(&mut self) -> Vec<u32> {
        let is_settled = |index: &mut u32| {
            self.sources[*index as usize].as_ref().is_some_and(|source| source.stage == SourceStage::Settled)
        };
        let settled: Vec<u32> = self.pending_sources.extract_if(.., is_settled).collect();

        for &index in &settled {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::Building;
                self.triangles_changed_since_rebuild += source.triangle_cost();
            }
        }
        settled
    }

    /// Copies, for a build to read, those of the sources that are in the tree or on their way in.
    fn copy_taken_sources(&self, indices: impl Iterator<Item = u32>) -> Vec<IndexedSource> {
        let copy = |index| {
            let source = self.source(index).filter(|source| source.stage.is_taken())?;
            Some(IndexedSource { index, source: source.clone() })
        };
        indices.filter_map(copy).collect()
    }

    /// Puts the running build's tree in place of the old one.
    fn finish_build(&mut self, output: TreeBuildOutput) {
        let TreeBuildOutput { bsp, bytes, build_time, covered_faces } = output;
        let Some(job) = self.job.take() else { return };
        // A source that was removed while the build ran is `None` here. It is stale, and the next build takes it out.
        for index in job.added {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = SourceStage::InTree;
            }
        }

        // A source that lacks a face is not complete: its polygons no longer tell whether it shows, or stop every ray.
        for pair in covered_faces {
            for face in pair {
                if let Some(source) = &mut self.sources[face.source as usize] {
                    source.is_complete = false;
                }
            }
            self.covered_faces.add(pair, |index| self.sources[index as usize].is_some());
        }
        self.bump_revision();

        // No polygon has the index of a removed source any more. A tree that is left empty gives its memory back.
        self.free_sources.extend(job.removed);
        if self.free_sources.len() == self.sources.len() {
            self.sources = Vec::new();
            self.free_sources = Vec::new();
            self.pending_sources = Vec::new();
            self.covered_faces = CoveredFaces::default();
        }

        self.stats = TreeStats {
            polygons: bsp.trees().map(Bsp::polygon_count).iter().sum(),
            nodes: bsp.trees().map(Bsp::node_count).iter().sum(),
            depth: bsp.structure.depth().max(bsp.detail.depth()),
            bytes,
            build_time,
            builds: self.stats.builds + 1,
            ..self.stats
        };

        // Freeing a large tree would stall the main thread, so a task does it.
        let old_bsp = std::mem::replace(&mut self.bsp, Arc::new(bsp));
        time_slicing::spawn_detached(async move { drop(old_bsp) });
    }
}
