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
    covered::CoveredFaces,
    placement::{Placement, Root},
    shapes::{Shape, ShapeId},
};
use crate::{
    bsp::{Bsp, LevelBsp, MAX_DEPTH},
    geometry::{Bounds, Quad, drop_facing_pairs},
    slices::{self, STEP, Task, pause},
};

/// A polygon is small detail if it is no larger than a square of this share of a prop's size.
const DETAIL_SHARE_OF_PROP: f32 = 0.5;

/// A tree of this many triangles takes several gigabytes. Past it, meshes bring only their largest polygons,
/// and past twice as many, nothing.
pub const MAX_TRIANGLES: usize = 20_000_000;
/// A mesh of up to this many triangles is copied for every instance that occludes.
const LIGHT_TRIANGLES: usize = 64;
/// Any other is copied until its further copies have this many.
const MAX_REPEATED_TRIANGLES: usize = 8192;
/// In props' sizes: a rugged mesh must be this large for its own tree to be drawn, and a sheet this large.
const MIN_RUGGED_SIZE: f32 = 2.0;
const MIN_SHEET_SIZE: f32 = 16.0;

/// A mesh as it was when it was given to the tree. Its index is its polygons' source.
#[derive(Clone)]
pub struct Source {
    pub entity: Entity,
    /// The `StaticLevel` that it is below.
    pub level: Entity,
    pub mesh: AssetId<Mesh>,
    pub shape: Arc<Shape>,
    /// The shape's, which are a cache miss away.
    pub bounds: Bounds,
    pub placement: Placement,
    pub share: Share,
    /// The tree has all that a GPU might draw of it.
    pub is_complete: bool,
    /// It is large, and made of small triangles.
    pub is_sheet: bool,
    /// Its box tells about as well as its polygons whether it shows, so it can do without some.
    is_small: bool,
    stage: Stage,
}

/// How much of a mesh its level's tree has.
#[derive(Clone, Copy, PartialEq)]
pub enum Share {
    Whole,
    /// Its largest polygons.
    Largest,
    /// The same. If those are little of it, a tree of its own, which all instances share, is drawn on demand.
    LargestAndOwnTree,
}

impl Source {
    /// What it costs the tree, in triangles.
    fn weight(&self) -> usize {
        self.shape.triangle_count().min(if self.share == Share::Whole { usize::MAX } else { LIGHT_TRIANGLES })
    }

    /// See [`Placement::drift`].
    pub(super) fn drift(&self, root: &Root, transforms: &Query<&GlobalTransform>) -> Option<f32> {
        self.placement.drift(self.bounds, root, transforms.get(self.entity).ok()?)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// From this frame.
    New,
    /// It has not changed for a frame.
    Settled,
    Building,
    InTree,
}

#[derive(Default)]
struct Progress {
    /// Triangles merged, and then polygons placed: each is half of the work.
    merged: AtomicUsize,
    placed: AtomicUsize,
    polygons: AtomicUsize,
}

struct Built {
    bsp: LevelBsp,
    bytes: usize,
    time: Duration,
    /// The faces that were left out.
    facing: Vec<[Quad; 2]>,
}

struct Job {
    task: Task<Built>,
    added: Vec<u32>,
    removed: Vec<u32>,
    triangles: usize,
    progress: Arc<Progress>,
}

/// A tree's part of a `LevelStatus`.
#[derive(Default)]
pub(super) struct TreeFigures {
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
    pub drift: f32,
    /// The root, if it has moved in this frame. Whether a mesh has moved with it is then checked when it is used.
    pub(super) moving_root: Option<Root>,
    pub(super) longest_span: f32,
    /// A box around every mesh that the level has had, in its own space.
    pub(super) extent: Bounds,
    pub(super) figures: TreeFigures,
    /// `None` for a number that is free or whose polygons are stale.
    sources: Vec<Option<Source>>,
    free: Vec<u32>,
    /// Sources that are new or settled. It may hold ones that have gone since.
    waiting: Vec<u32>,
    /// Stale sources whose polygons may still be in the tree.
    stale: Vec<u32>,
    /// Triangles added and removed since the last full build.
    churn: usize,
    /// The sum of the sources' weights.
    copied: usize,
    /// How many sources have each shape whole.
    copies: HashMap<ShapeId, usize>,
    /// How many sources may have trees of their own drawn.
    pub own_trees: usize,
    pub sheets: usize,
    covered: CoveredFaces,
    job: Option<Job>,
}

impl LevelTree {
    pub(super) fn new(transform: GlobalTransform) -> Self {
        Self {
            transform,
            bsp: default(),
            revision: 0,
            drift: 0.0,
            moving_root: None,
            longest_span: 0.0,
            extent: Bounds::EMPTY,
            figures: default(),
            sources: default(),
            free: default(),
            waiting: default(),
            stale: default(),
            churn: 0,
            copied: 0,
            copies: default(),
            own_trees: 0,
            sheets: 0,
            covered: default(),
            job: None,
        }
    }

    pub(super) fn revise(&mut self) {
        static LATEST: AtomicU64 = AtomicU64::new(0);
        self.revision = LATEST.fetch_add(1, Ordering::Relaxed) + 1;
    }

    /// One more than the highest source in the tree.
    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// A source whose polygons are in the tree and up to date.
    #[inline]
    pub fn current(&self, source: u32, transforms: &Query<&GlobalTransform>) -> Option<&Source> {
        let is_in_place =
            |source: &Source| self.moving_root.as_ref().is_none_or(|root| source.drift(root, transforms).is_some());
        self.source(source).filter(|source| source.stage == Stage::InTree && is_in_place(source))
    }

    pub(super) fn sources(&self) -> &[Option<Source>] {
        &self.sources
    }

    #[inline]
    pub(super) fn source(&self, source: u32) -> Option<&Source> {
        self.sources.get(source as usize)?.as_ref()
    }

    /// The sources that no finished build has taken in.
    pub(super) fn unbuilt_sources(&self) -> impl Iterator<Item = &Source> {
        let building = self.job.iter().flat_map(|job| &job.added);
        self.waiting.iter().chain(building).filter_map(|&index| self.source(index))
    }

    pub(super) fn copied_triangles(&self) -> usize {
        self.copied
    }

    /// `size` is in props' sizes. A mesh that does not occlude gets in only whole, for the sake of its own culling.
    pub(super) fn add(
        &mut self,
        [entity, level]: [Entity; 2],
        mesh: AssetId<Mesh>,
        shape: Arc<Shape>,
        placement: Placement,
        occludes: bool,
        size: f32,
    ) -> Option<u32> {
        let triangles = shape.triangle_count();
        let repeated = self.copies.get(&shape.id()).unwrap_or(&0) * triangles;
        let is_cheap = repeated <= MAX_REPEATED_TRIANGLES || (occludes && triangles <= LIGHT_TRIANGLES);
        let share = if is_cheap && self.copied + triangles <= MAX_TRIANGLES {
            *self.copies.entry(shape.id()).or_default() += 1;
            Share::Whole
        } else if !occludes || self.copied > 2 * MAX_TRIANGLES {
            return None;
        } else if is_cheap || size < MIN_RUGGED_SIZE {
            Share::Largest
        } else {
            self.own_trees += 1;
            Share::LargestAndOwnTree
        };
        let (is_complete, is_sheet) =
            (shape.is_complete && share == Share::Whole, size >= MIN_SHEET_SIZE && shape.is_sheet());
        let source = Source {
            entity,
            level,
            mesh,
            bounds: shape.bounds,
            shape,
            placement,
            share,
            is_complete,
            is_sheet,
            is_small: occludes && size <= MIN_RUGGED_SIZE,
            stage: Stage::New,
        };

        self.longest_span = self.longest_span.max(placement.span);
        self.copied += source.weight();
        self.sheets += usize::from(is_sheet);
        self.figures.triangles += triangles;
        let index = self.free.pop().unwrap_or_else(|| {
            self.sources.push(None);
            self.sources.len() as u32 - 1
        });
        self.sources[index as usize] = Some(source);
        self.waiting.push(index);
        Some(index)
    }

    /// The source stops counting at once.
    pub(super) fn remove(&mut self, index: u32) {
        let Some(source) = self.sources[index as usize].take() else { return };
        self.figures.triangles -= source.shape.triangle_count();
        self.copied -= source.weight();
        self.sheets -= usize::from(source.is_sheet);
        self.own_trees -= usize::from(source.share == Share::LargestAndOwnTree);
        if source.share == Share::Whole {
            self.copies
                .entry(source.shape.id())
                .and_replace_entry_with(|_, copies| Some(copies - 1).filter(|&left| left > 0));
        }
        if matches!(source.stage, Stage::New | Stage::Settled) {
            self.free.push(index);
        } else {
            self.churn += source.weight();
            self.stale.push(index);
            self.covered.remove(index);
            self.revise();
        }
    }

    /// Takes a finished build and starts the next. Returns whether there is nothing left to do.
    /// `prop_size` is the size under which a mesh is a prop, in the level's space.
    pub(super) fn advance(&mut self, prop_size: f32) -> bool {
        if let Some(built) = self.job.as_ref().and_then(|job| job.task.take()) {
            self.finish(built);
        }
        self.waiting.sort_unstable();
        self.waiting.dedup();
        self.waiting.retain(|&index| self.sources[index as usize].is_some());
        if self.job.is_none() {
            self.start(prop_size);
        }
        let is_idle = self.job.is_none() && self.waiting.is_empty();
        for &index in &self.waiting {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = Stage::Settled;
            }
        }
        self.figures.progress = self.job.as_ref().map_or(1.0, |job| {
            let count = |counter: &AtomicUsize| counter.load(Ordering::Relaxed) as f32;
            let merged = count(&job.progress.merged) / job.triangles.max(1) as f32;
            (0.5 * (merged + count(&job.progress.placed) / count(&job.progress.polygons).max(1.0))).min(0.99)
        });
        is_idle
    }

    fn start(&mut self, prop_size: f32) {
        let is_settled = |index: &mut u32| {
            self.sources[*index as usize].as_ref().is_some_and(|source| source.stage == Stage::Settled)
        };
        let added: Vec<u32> = self.waiting.extract_if(.., is_settled).collect();
        // A mesh that has moved is taken out and put back by one build.
        if added.is_empty() && (self.stale.is_empty() || !self.waiting.is_empty()) {
            return;
        }
        for &index in &added {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = Stage::Building;
                self.churn += source.weight();
            }
        }

        // Building anew when as much has changed as there is keeps the tree good, and adds only
        // a constant share to the cost of each edit.
        let rebuild = self.churn >= self.copied || self.figures.depth > MAX_DEPTH * 2 / 3;
        let copy = |index: u32| {
            Some((
                index,
                self.source(index).filter(|source| matches!(source.stage, Stage::Building | Stage::InTree))?.clone(),
            ))
        };
        let (base, input): (_, Vec<_>) = if rebuild {
            (Arc::default(), (0..self.sources.len() as u32).filter_map(copy).collect())
        } else {
            (self.bsp.clone(), added.iter().copied().filter_map(copy).collect())
        };
        if rebuild {
            (self.churn, self.covered) = default();
        }
        let uncovered = self.covered.take_uncovered(|index| self.sources[index as usize].is_some());

        let detail_area = (prop_size * DETAIL_SHARE_OF_PROP).powi(2);
        let removed = std::mem::take(&mut self.stale);
        let progress = Arc::new(Progress::default());
        let triangles = input.iter().map(|(_, source)| source.shape.triangle_count()).sum();
        let (to_remove, source_count, shared) = (removed.clone(), self.sources.len(), progress.clone());
        let task = Task::spawn(async move {
            let start = Instant::now();
            let mut is_removed = vec![false; source_count];
            for index in to_remove {
                is_removed[index as usize] = true;
            }
            let (mut polygons, facing) = polygons_of(&input, &shared).await;
            polygons.extend(uncovered);
            let bsp = base.updated(&|source| is_removed[source as usize], &polygons, detail_area, &shared.placed).await;
            let bytes = bsp.trees().map(Bsp::bytes).iter().sum();
            Built { bsp, bytes, time: start.elapsed(), facing }
        });
        self.job = Some(Job { task, added, removed, triangles, progress });
    }

    fn finish(&mut self, Built { bsp, bytes, time: build_time, facing }: Built) {
        let Some(job) = self.job.take() else { return };
        for index in job.added {
            if let Some(source) = &mut self.sources[index as usize] {
                source.stage = Stage::InTree;
            }
        }
        for pair in facing {
            for face in pair {
                self.sources[face.source as usize].iter_mut().for_each(|source| source.is_complete = false);
            }
            self.covered.add(pair, |index| self.sources[index as usize].is_some());
        }
        self.revise();
        self.free.extend(job.removed);
        if self.free.len() == self.sources.len() {
            (self.sources, self.free, self.waiting, self.covered) = default();
        }
        let [polygons, nodes] = [Bsp::polygon_count, Bsp::node_count].map(|count| bsp.trees().map(count).iter().sum());
        let depth = bsp.structure.depth().max(bsp.detail.depth());
        let builds = self.figures.builds + 1;
        self.figures = TreeFigures { polygons, nodes, depth, bytes, build_time, builds, ..self.figures };
        // Freeing a large tree is not the main thread's work either.
        let old = std::mem::replace(&mut self.bsp, Arc::new(bsp));
        slices::detach(async move { drop(old) });
    }
}

/// Returns too the faces that are left out.
async fn polygons_of(sources: &[(u32, Source)], progress: &Progress) -> (Vec<Quad>, Vec<[Quad; 2]>) {
    let mut lists = Vec::with_capacity(sources.len());
    for (_, Source { shape, share, .. }) in sources {
        let merged = shape.merged().await;
        if *share == Share::LargestAndOwnTree && shape.is_rugged() {
            shape.build_tree().await;
        }
        lists.push(if *share == Share::Whole { merged } else { shape.largest_quads() });
        progress.merged.fetch_add(shape.triangle_count(), Ordering::Relaxed);
    }
    // Growing would copy all of them in one step.
    let mut quads = Vec::with_capacity(lists.iter().map(|list| list.len()).sum());
    let (mut sides_of_boxes, mut boxes) = (Vec::new(), HashMap::new());
    for ((index, Source { shape, placement, is_small, .. }), list) in sources.iter().zip(lists) {
        let start = quads.len();
        for step in list.chunks(STEP) {
            quads.extend(step.iter().filter_map(|quad| quad.transformed(&placement.level_from_mesh, *index)));
            pause().await;
        }
        if *is_small && *boxes.entry(shape.id()).or_insert_with(|| shape.is_box()) {
            sides_of_boxes.extend(start..quads.len());
        }
    }
    let facing = drop_facing_pairs(&mut quads, &sides_of_boxes).await;
    progress.polygons.store(quads.len(), Ordering::Relaxed);
    (quads, facing)
}
