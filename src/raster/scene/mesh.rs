//! A mesh laid out for drawing: packets of 16 nearby triangles under a hierarchy of boxes.

use std::sync::OnceLock;

use glam::{Vec2, Vec3, Vec3A, Vec4};

use super::unique_id::UniqueId;
use crate::{bsp::Bsp, geometry::Bounds, simd::*};

/// How many boxes each box of the next level holds, as a power of two.
const FAN_OUT_BITS: usize = 3;

/// An attribute that the mesh lacks is empty.
#[derive(Clone, Default)]
pub struct Vertices {
    pub positions: Vec<Vec3>,
    pub normals: Vec<Vec3>,
    pub tangents: Vec<Vec4>,
    pub uvs: [Vec<Vec2>; 2],
    pub colors: Vec<Vec4>,
    /// What a vertex shader has given: a column for each scalar.
    pub varyings: Vec<Vec<f32>>,
}

/// The corners of 16 triangles. Spare lanes have no area.
pub type TrianglePacket = [[Lanes<f32>; 3]; 3];

pub struct RasterMesh {
    pub id: UniqueId,
    pub vertices: Vertices,
    /// In the packets' order.
    pub triangles: Vec<[u32; 3]>,
    pub packets: Vec<TrianglePacket>,
    /// A box for each packet, then for each eight of those, and so on up to one box.
    bvh_levels: Vec<Vec<Bounds>>,
    /// Made by the first method that needs them.
    pub bsp: OnceLock<Bsp>,
    pub face_priorities: OnceLock<Option<FacePriorities>>,
}

/// For each face, a number that is higher than that of every face that it can hide.
pub struct FacePriorities {
    pub by_face: Vec<u16>,
    pub is_convex: bool,
}

/// A box in a mesh's hierarchy.
#[derive(Clone, Copy)]
pub struct MeshCluster {
    pub level: usize,
    pub index: usize,
}

impl RasterMesh {
    /// The indices must be in range and the positions finite.
    pub fn new(vertices: Vertices, triangles: &[[u32; 3]]) -> Self {
        // A 2D mesh may overlap itself, and then its order counts.
        if vertices.positions.iter().all(|position| position.z == 0.0) {
            return Self::from_sorted(vertices, triangles.to_vec());
        }
        let centre =
            |triangle: &[u32; 3]| triangle.iter().map(|&index| vertices.positions[index as usize]).sum::<Vec3>();
        let mut sorted: Vec<_> = triangles.iter().map(|triangle| (centre(triangle), *triangle)).collect();
        let mut pending = vec![&mut sorted[..]];
        while let Some(part) = pending.pop() {
            if part.len() > LANES {
                // At a power of two, so that each box of the hierarchy gets a whole part.
                let middle = part.len().next_power_of_two() / 2;
                let axis = Bounds::from_points(part.iter().map(|item| item.0)).half_size().max_position();
                part.select_nth_unstable_by(middle, |a, b| a.0[axis].total_cmp(&b.0[axis]));
                pending.extend(<[_; 2]>::from(part.split_at_mut(middle)));
            }
        }
        Self::from_sorted(vertices, sorted.into_iter().map(|item| item.1).collect())
    }

    /// For triangles that are already near their neighbours in the list.
    pub fn from_sorted(vertices: Vertices, triangles: Vec<[u32; 3]>) -> Self {
        let (packets, levels, tree, priorities) = Default::default();
        let mut mesh = Self {
            id: UniqueId::next(),
            vertices,
            triangles,
            packets,
            bvh_levels: levels,
            bsp: tree,
            face_priorities: priorities,
        };
        mesh.rebuild_packets();
        mesh
    }

    /// Call it when the vertices or the triangles have changed.
    pub fn rebuild_packets(&mut self) {
        (self.id, self.bsp, self.face_priorities) = (UniqueId::next(), OnceLock::new(), OnceLock::new());
        self.packets.resize_with(self.triangles.len().div_ceil(LANES), Default::default);
        let boxes = dispatch!(detected_level(), simd => self.fill_packets(simd));
        let coarser = |boxes: &Vec<Bounds>| {
            let groups =
                boxes.chunks(1 << FAN_OUT_BITS).map(|group| group.iter().copied().fold(Bounds::EMPTY, Bounds::union));
            (boxes.len() > 1).then(|| groups.collect())
        };
        self.bvh_levels = std::iter::successors(Some(boxes), coarser).collect();
    }

    /// Returns each one's box.
    #[inline(always)]
    fn fill_packets<S: Simd>(&mut self, simd: S) -> Vec<Bounds> {
        let (positions, mut boxes) = (&self.vertices.positions[..], Vec::with_capacity(self.packets.len()));
        for (packet, chunk) in self.packets.iter_mut().zip(self.triangles.chunks(LANES)) {
            if chunk.len() < LANES {
                *packet = [positions[chunk[0][0] as usize].to_array().map(Lanes::splat); 3];
            }
            for (lane, triangle) in (0..LANES).zip(chunk) {
                for (corner, &index) in packet.iter_mut().zip(triangle) {
                    [corner[0].0[lane], corner[1].0[lane], corner[2].0[lane]] = positions[index as usize].to_array();
                }
            }
        }
        for [a, b, c] in &self.packets {
            let (a, b, c) = (Vec3x16::load(simd, a), Vec3x16::load(simd, b), Vec3x16::load(simd, c));
            let (min, max) = (a.min(b).min(c), a.max(b).max(c));
            boxes.push(Bounds {
                min: Vec3A::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
                max: Vec3A::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
            });
        }
        boxes
    }

    pub fn bounds(&self) -> Bounds {
        self.bvh_levels.last().and_then(|top| top.first()).copied().unwrap_or(Bounds::EMPTY)
    }

    pub fn triangle_positions(&self, triangle: usize) -> [Vec3; 3] {
        self.triangles[triangle].map(|index| self.vertices.positions[index as usize])
    }

    /// The boxes at `level`, or the top one if the mesh has fewer levels.
    pub fn clusters(&self, level: usize) -> impl Iterator<Item = MeshCluster> + use<> {
        let level = level.min(self.bvh_levels.len() - 1);
        (0..self.bvh_levels[level].len()).map(move |index| MeshCluster { level, index })
    }

    pub fn packet_count(&self, cluster: MeshCluster) -> usize {
        let shift = cluster.level * FAN_OUT_BITS;
        (self.packets.len() - (cluster.index << shift)).min(1 << shift)
    }

    /// Visits `top` and the boxes below it in order; `visit` says whether to go into a box.
    /// The index of a box at level 0 is that of its packet.
    #[inline(always)]
    pub fn traverse(&self, top: MeshCluster, mut visit: impl FnMut(MeshCluster, &Bounds) -> bool) {
        let mut at = top;
        loop {
            if visit(at, &self.bvh_levels[at.level][at.index]) && at.level > 0 {
                at = MeshCluster { level: at.level - 1, index: at.index << FAN_OUT_BITS };
                continue;
            }
            let is_last = |at: MeshCluster| {
                (at.index + 1).is_multiple_of(1 << FAN_OUT_BITS) || at.index + 1 == self.bvh_levels[at.level].len()
            };
            while at.level < top.level && is_last(at) {
                at = MeshCluster { level: at.level + 1, index: at.index >> FAN_OUT_BITS };
            }
            if at.level == top.level {
                return;
            }
            at.index += 1;
        }
    }
}
