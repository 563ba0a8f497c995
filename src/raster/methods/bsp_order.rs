//! Painting in BSP order (Fuchs, Kedem and Naylor, 1980), with no depth buffer.
//!
//! The frame's triangles, moving ones too, are clipped into the level's tree. Those that share a leaf get a subtree of
//! their own for this frame, down to single planes.

use glam::{Affine3A, DMat4, DVec2, DVec3, DVec4, Mat4};

use super::{piece::TrianglePiece, visibility_buffer::VisibilityBuffer};
use crate::{
    bsp::{Bsp, BspNodeKind},
    geometry::PlaneSide,
    raster::scene::RasterCamera,
};

/// How many pieces a splitter is scored on.
const SCORING_SAMPLE_SIZE: usize = 24;
/// How many pieces offer their planes as splitters.
const SPLITTER_CANDIDATES: usize = 4;
/// What a split costs, against one piece on the larger side.
const SPLIT_COST: usize = 2;

/// Work that waits on the traversal's stack.
enum TraversalStep {
    /// Pieces that are yet to be ordered, and the node of the level's tree that they have reached.
    Partition { pieces: Vec<TrianglePiece>, node: Option<usize> },
    /// Pieces that lie in one plane.
    Paint(Vec<TrianglePiece>),
}

/// A plane that divides pieces, in screen space.
#[derive(Clone, Copy)]
struct Splitter {
    plane: DVec4,
    /// The index of the piece that the plane was taken from.
    owner: Option<usize>,
    /// The nodes of the level's tree in front of the plane and behind it.
    children: [Option<usize>; 2],
}

/// A level's tree, as a camera sees it.
struct LevelTree<'a> {
    tree: &'a Bsp,
    /// Takes the tree's planes to the screen space of pieces.
    plane_transform: DMat4,
}

impl<'a> LevelTree<'a> {
    fn new(tree: &'a Bsp, world_from_level: &Affine3A, camera: &RasterCamera) -> Self {
        let scene_from_level = Mat4::from(camera.scene_from_local(world_from_level)).as_dmat4();
        let screen_from_level = camera.screen_from_scene.as_dmat4() * scene_from_level;

        // Pieces count from the first pixel's centre, and planes transform by the inverse transpose.
        let pieces_from_level = DMat4::from_translation(DVec3::new(-0.5, -0.5, 0.0)) * screen_from_level;
        Self { tree, plane_transform: pieces_from_level.inverse().transpose() }
    }

    /// `None` if the node has no plane, or the plane has no finite image on screen.
    fn splitter(&self, node: usize) -> Option<Splitter> {
        let children = self.tree.children(node)?;
        let node = self.tree.node(node);
        if !matches!(node.kind, BspNodeKind::Split { .. }) {
            return None;
        }
        let plane = self.plane_transform * node.plane.as_dvec4();
        plane.is_finite().then_some(Splitter { plane, owner: None, children: children.map(Some) })
    }
}

/// `level` is a level's tree and its transform to the world. Without one, the whole tree is made for this frame.
pub(super) fn resolve_visibility(screen: &mut VisibilityBuffer, level: Option<(&Bsp, Affine3A)>) {
    let camera = &screen.surfaces.scene.camera;
    let level = level.map(|(tree, world_from_level)| LevelTree::new(tree, &world_from_level, camera));
    let root = level.as_ref().and_then(|level| level.tree.root());
    let pieces = screen.opaque_triangles().map(|(id, triangle)| TrianglePiece::new(id, triangle)).collect();

    let mut steps = vec![TraversalStep::Partition { pieces, node: root }];
    while let Some(step) = steps.pop() {
        match step {
            TraversalStep::Partition { pieces, node } if pieces.len() > 1 => {
                // The level's planes are used down to its leaves. Below those, a plane is chosen for this frame.
                let level_splitter = node.zip(level.as_ref()).and_then(|(node, level)| level.splitter(node));
                let splitter = level_splitter.unwrap_or_else(|| choose_splitter(&pieces));

                // The steps come near to far, and the last one pushed is the first one painted.
                steps.extend(partition(screen, pieces, splitter));
            }
            // One piece, or pieces in one plane, need no order.
            TraversalStep::Partition { pieces, .. } | TraversalStep::Paint(pieces) => {
                for piece in &pieces {
                    piece.paint(screen);
                }
            }
        }
    }
}

/// Divides pieces into those on the eye's side of a plane, those in it, and those beyond it.
fn partition(screen: &mut VisibilityBuffer, mut pieces: Vec<TrianglePiece>, splitter: Splitter) -> [TraversalStep; 3] {
    let mut front = Vec::new();
    let mut back = Vec::new();
    let mut in_plane = Vec::new();

    // The owner is not tested, so that it leaves the list whatever the rounding.
    if let Some(owner) = splitter.owner {
        in_plane.push(pieces.swap_remove(owner));
    }
    for piece in pieces {
        match piece.side(splitter.plane) {
            PlaneSide::Front => front.push(piece),
            PlaneSide::Back => back.push(piece),
            PlaneSide::Coplanar => in_plane.push(piece),
            PlaneSide::Spanning => {
                screen.work.splits += 1;
                let [in_front, behind] = piece.split(splitter.plane);
                front.push(in_front);
                back.push(behind);
            }
        }
    }

    let [front_node, back_node] = splitter.children;
    let front = TraversalStep::Partition { pieces: front, node: front_node };
    let back = TraversalStep::Partition { pieces: back, node: back_node };
    let in_plane = TraversalStep::Paint(in_plane);

    // The eye is at infinite depth, so the plane's `z` alone tells its side.
    if splitter.plane.z >= 0.0 { [front, in_plane, back] } else { [back, in_plane, front] }
}

/// The cheapest of a few planes, for pieces that the level's tree does not divide.
fn choose_splitter(pieces: &[TrianglePiece]) -> Splitter {
    // The candidates and the sample are both spread evenly over the list, which bounds the cost of a choice.
    let sample = || pieces.iter().step_by(pieces.len().div_ceil(SCORING_SAMPLE_SIZE));
    let splitter = |plane, owner| Splitter { plane, owner, children: [None; 2] };
    let plane_of = |index: usize| splitter(pieces[index].facing_plane(), Some(index));
    let of_pieces = (0..pieces.len()).step_by(pieces.len().div_ceil(SPLITTER_CANDIDATES)).map(plane_of);

    // Planes through the eye divide curved surfaces, whose own planes leave everything on one side. They run between
    // pixels, so never through a centre.
    let corners = || sample().flat_map(|piece| piece.polygon.iter());
    let middle = (corners().sum::<DVec2>() / corners().count().max(1) as f64).floor() + 0.5;
    let vertical = splitter(DVec4::new(1.0, 0.0, 0.0, -middle.x), None);
    let horizontal = splitter(DVec4::new(0.0, 1.0, 0.0, -middle.y), None);

    let candidates = of_pieces.chain([vertical, horizontal]);
    candidates.min_by_key(|splitter| splitter_cost(splitter, sample())).unwrap_or(plane_of(0))
}

/// A splitter costs more the less evenly it divides the sample, and the more pieces it cuts.
fn splitter_cost<'a>(splitter: &Splitter, sample: impl Iterator<Item = &'a TrianglePiece>) -> usize {
    let mut counts = [0; 4];
    for piece in sample {
        counts[piece.side(splitter.plane) as usize] += 1;
    }
    let front = counts[PlaneSide::Front as usize];
    let back = counts[PlaneSide::Back as usize];
    let spanning = counts[PlaneSide::Spanning as usize];

    // Each side must lose a piece, or dividing might never end.
    if splitter.owner.is_none() && front.min(back) == 0 {
        return usize::MAX;
    }
    front.max(back) + SPLIT_COST * spanning
}
