//! Painting in BSP order (Fuchs, Kedem and Naylor, 1980), with no depth buffer.
//!
//! The frame's triangles, moving ones too, are clipped into the level's tree. Those that share a
//! leaf get a subtree of their own for this frame, down to single planes.

use glam::{Affine3A, DMat4, DVec2, DVec4, Mat4};

use super::{piece::TrianglePiece, visibility_buffer::VisibilityBuffer};
use crate::{
    bsp::{Bsp, BspNodeKind},
    geometry::PlaneSide,
};

/// How many polygons a splitter is scored on, and how many offer their planes.
const SCORING_SAMPLE_SIZE: usize = 24;
const SPLITTER_CANDIDATES: usize = 4;
/// What a split costs, against one polygon on the larger side.
const SPLIT_COST: usize = 2;

enum TraversalStep {
    /// Polygons, and the node of the level's tree that they have reached.
    Partition(Vec<TrianglePiece>, Option<usize>),
    Paint(Vec<TrianglePiece>),
}

pub(super) fn resolve(screen: &mut VisibilityBuffer, level: Option<(&Bsp, Affine3A)>) {
    let camera = &screen.surfaces.scene.camera;
    let level = level.map(|(tree, transform)| {
        let screen_from_level =
            camera.screen_from_scene.as_dmat4() * Mat4::from(camera.scene_from_local(&transform)).as_dmat4();
        // Pieces count from the first pixel's centre.
        (tree, (DMat4::from_translation(glam::dvec3(-0.5, -0.5, 0.0)) * screen_from_level).inverse().transpose())
    });
    let pieces = screen.opaque_triangles().map(|(id, triangle)| TrianglePiece::new(id, triangle)).collect();
    let mut steps = vec![TraversalStep::Partition(pieces, level.and_then(|(tree, _)| tree.root()))];
    while let Some(step) = steps.pop() {
        match step {
            TraversalStep::Partition(mut pieces, node) if pieces.len() > 1 => {
                let level_split = node.zip(level).and_then(|(node, (tree, screen_from_level))| {
                    let children =
                        tree.children(node).filter(|_| matches!(tree.node(node).kind, BspNodeKind::Split { .. }))?;
                    Some((screen_from_level * tree.node(node).plane.as_dvec4(), children.map(Some)))
                        .filter(|(plane, _)| plane.is_finite())
                });
                let mut in_plane = Vec::new();
                let (plane, children) = level_split.unwrap_or_else(|| {
                    let (plane, owner) = choose_splitter(&pieces);
                    in_plane.extend(owner.map(|owner| pieces.swap_remove(owner)));
                    (plane, [None; 2])
                });
                let [front, back] = partition(screen, pieces, plane, &mut in_plane);
                let (front, back) =
                    (TraversalStep::Partition(front, children[0]), TraversalStep::Partition(back, children[1]));
                // The eye is at infinite depth. The last step pushed is the first one painted.
                let (near, far) = if plane.z >= 0.0 { (front, back) } else { (back, front) };
                steps.extend([near, TraversalStep::Paint(in_plane), far]);
            }
            TraversalStep::Partition(pieces, _) | TraversalStep::Paint(pieces) => {
                pieces.iter().for_each(|piece| piece.paint(screen))
            }
        }
    }
}

fn partition(
    screen: &mut VisibilityBuffer,
    pieces: Vec<TrianglePiece>,
    plane: DVec4,
    in_plane: &mut Vec<TrianglePiece>,
) -> [Vec<TrianglePiece>; 2] {
    let (mut front, mut back) = (Vec::new(), Vec::new());
    for piece in pieces {
        match piece.side(plane) {
            PlaneSide::Front => front.push(piece),
            PlaneSide::Back => back.push(piece),
            PlaneSide::Coplanar => in_plane.push(piece),
            PlaneSide::Spanning => {
                screen.work.splits += 1;
                let [in_front, behind] = piece.split(plane);
                front.push(in_front);
                back.push(behind);
            }
        }
    }
    [front, back]
}

/// A plane, and the polygon that lies in it. Planes through the eye have none; they divide curved
/// surfaces, whose own planes leave everything on one side.
fn choose_splitter(pieces: &[TrianglePiece]) -> (DVec4, Option<usize>) {
    let sample = || pieces.iter().step_by(pieces.len().div_ceil(SCORING_SAMPLE_SIZE));
    let corners = || sample().flat_map(|piece| piece.polygon.iter());
    // Between pixels, so that it never runs through a centre.
    let middle = (corners().sum::<DVec2>() / corners().count().max(1) as f64).floor() + 0.5;
    let through_eye =
        [DVec4::new(1.0, 0.0, 0.0, -middle.x), DVec4::new(0.0, 1.0, 0.0, -middle.y)].map(|plane| (plane, None));
    let own = (0..pieces.len())
        .step_by(pieces.len().div_ceil(SPLITTER_CANDIDATES))
        .map(|index| (pieces[index].facing_plane(), Some(index)));
    let cost = |&(plane, owner): &(DVec4, Option<usize>)| {
        let mut counts = [0; 4];
        sample().for_each(|piece| counts[piece.side(plane) as usize] += 1);
        let [front, back, both] =
            [PlaneSide::Front, PlaneSide::Back, PlaneSide::Spanning].map(|side| counts[side as usize]);
        // Each side must lose a polygon, or dividing might never end.
        if owner.is_none() && front.min(back) == 0 { usize::MAX } else { front.max(back) + SPLIT_COST * both }
    };
    own.chain(through_eye).min_by_key(cost).unwrap_or((pieces[0].facing_plane(), Some(0)))
}
