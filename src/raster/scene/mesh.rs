//! A mesh laid out for drawing: packets of 16 nearby triangles under a hierarchy of boxes.

use std::sync::OnceLock;

use glam::{Vec2, Vec3, Vec3A, Vec4};

use super::unique_id::UniqueId;
use crate::{bsp::Bsp, geometry::Bounds, simd::*};

/// How many boxes of the level below each box holds, as a power of two and as a count.
const FAN_OUT_BITS: usize = 3;
const FAN_OUT: usize = 1 << FAN_OUT_BITS;

/// A mesh's vertex attributes. One that the mesh lacks is empty.
#[derive(Clone, Default)]
pub struct Vertices {
    pub positions: Vec<Vec3>,
    pub normals: Vec<Vec3>,
    pub tangents: Vec<Vec4>,
    pub uvs: [Vec<Vec2>; 2],
    pub colors: Vec<Vec4>,
    /// The outputs of a custom vertex shader, with a column for each scalar.
    pub varyings: Vec<Vec<f32>>,
}

/// The positions of 16 triangles, by corner and then by axis. The triangles in spare lanes have no area.
pub type TrianglePacket = [[Lanes<f32>; 3]; 3];

/// A mesh's vertices and triangles, with the packets and boxes that set-up reads.
pub struct RasterMesh {
    /// It changes whenever the packets are rebuilt.
    pub id: UniqueId,
    pub vertices: Vertices,
    /// In the packets' order.
    pub triangles: Vec<[u32; 3]>,
    pub packets: Vec<TrianglePacket>,
    /// A box for each packet, then for each eight of those, and so on up to one box.
    bvh_levels: Vec<Vec<Bounds>>,
    /// The ray caster builds it on first use.
    pub bsp: OnceLock<Bsp>,
    /// The methods that sort compute them on first use. A mesh may have none.
    pub face_priorities: OnceLock<Option<FacePriorities>>,
}

/// An order in which a mesh's faces can be painted from any viewpoint.
pub struct FacePriorities {
    /// For each face, a number that is higher than that of every face that it can hide.
    pub by_face: Vec<u16>,
    /// Whether no face can hide another.
    pub is_convex: bool,
}

/// A box in a mesh's hierarchy.
#[derive(Clone, Copy)]
pub struct MeshCluster {
    /// The boxes of level 0 hold one packet each.
    pub level: usize,
    pub index: usize,
}

impl MeshCluster {
    #[inline(always)]
    fn first_child(self) -> Self {
        Self { level: self.level - 1, index: self.index << FAN_OUT_BITS }
    }

    #[inline(always)]
    fn parent(self) -> Self {
        Self { level: self.level + 1, index: self.index >> FAN_OUT_BITS }
    }
}

/// Orders triangles so that those near each other share packets and boxes, by median splits along the longest axis.
fn sort_spatially(positions: &[Vec3], triangles: &[[u32; 3]]) -> Vec<[u32; 3]> {
    // The sum of the corners sorts as the centre does.
    let center = |triangle: &[u32; 3]| triangle.iter().map(|&index| positions[index as usize]).sum::<Vec3>();
    let mut sorted: Vec<_> = triangles.iter().map(|triangle| (center(triangle), *triangle)).collect();

    let mut pending = vec![&mut sorted[..]];
    while let Some(part) = pending.pop() {
        if part.len() <= LANES {
            continue;
        }

        // The split is at a power of two, so that each box of the hierarchy gets a whole part.
        let middle = part.len().next_power_of_two() / 2;
        let axis = Bounds::from_points(part.iter().map(|&(center, _)| center)).half_size().max_position();
        part.select_nth_unstable_by(middle, |(a, _), (b, _)| a[axis].total_cmp(&b[axis]));

        let (first_half, second_half) = part.split_at_mut(middle);
        pending.extend([first_half, second_half]);
    }
    sorted.into_iter().map(|(_, triangle)| triangle).collect()
}

/// The next level of the hierarchy. `None` if `boxes` is the top one.
fn parent_boxes(boxes: &[Bounds]) -> Option<Vec<Bounds>> {
    let union = |children: &[Bounds]| children.iter().copied().fold(Bounds::EMPTY, Bounds::union);
    (boxes.len() > 1).then(|| boxes.chunks(FAN_OUT).map(union).collect())
}

impl RasterMesh {
    /// Sorts the triangles into packets. The indices must be in range and the positions finite.
    pub fn new(vertices: Vertices, triangles: &[[u32; 3]]) -> Self {
        // A 2D mesh may overlap itself, and then the order of its triangles counts.
        let is_2d = vertices.positions.iter().all(|position| position.z == 0.0);
        let triangles = if is_2d { triangles.to_vec() } else { sort_spatially(&vertices.positions, triangles) };
        Self::from_sorted(vertices, triangles)
    }

    /// Keeps the order of the triangles, which should already be near their neighbours in the list.
    pub fn from_sorted(vertices: Vertices, triangles: Vec<[u32; 3]>) -> Self {
        let mut mesh = Self {
            id: UniqueId::next(),
            vertices,
            triangles,
            packets: Vec::new(),
            bvh_levels: Vec::new(),
            bsp: OnceLock::new(),
            face_priorities: OnceLock::new(),
        };
        mesh.rebuild_packets();
        mesh
    }

    /// Remakes all that derives from the vertices and the triangles. Call it when either has changed.
    pub fn rebuild_packets(&mut self) {
        // A new id makes every cache that is keyed by the old one miss.
        self.id = UniqueId::next();
        self.bsp = OnceLock::new();
        self.face_priorities = OnceLock::new();

        self.packets.resize_with(self.triangles.len().div_ceil(LANES), Default::default);
        let packet_boxes = dispatch!(detected_level(), simd => {
            self.fill_packets();
            self.packet_boxes(simd)
        });
        self.bvh_levels = std::iter::successors(Some(packet_boxes), |boxes| parent_boxes(boxes)).collect();
    }

    /// Copies the triangles' positions into the packets.
    #[inline(always)]
    fn fill_packets(&mut self) {
        let positions = &self.vertices.positions[..];
        for (packet, triangles) in self.packets.iter_mut().zip(self.triangles.chunks(LANES)) {
            // Spare lanes collapse to one of the packet's own corners, which leaves its box as it is.
            if triangles.len() < LANES {
                let first_corner = positions[triangles[0][0] as usize];
                *packet = [first_corner.to_array().map(Lanes::splat); 3];
            }
            for (lane, triangle) in (0..LANES).zip(triangles) {
                for ([x, y, z], &index) in packet.iter_mut().zip(triangle) {
                    [x.0[lane], y.0[lane], z.0[lane]] = positions[index as usize].to_array();
                }
            }
        }
    }

    #[inline(always)]
    fn packet_boxes<S: Simd>(&self, simd: S) -> Vec<Bounds> {
        let mut boxes = Vec::with_capacity(self.packets.len());
        for [a, b, c] in &self.packets {
            let a = Vec3x16::load(simd, a);
            let b = Vec3x16::load(simd, b);
            let c = Vec3x16::load(simd, c);
            let min = a.min(b).min(c);
            let max = a.max(b).max(c);
            boxes.push(Bounds {
                min: Vec3A::new(min.x.reduce_min(), min.y.reduce_min(), min.z.reduce_min()),
                max: Vec3A::new(max.x.reduce_max(), max.y.reduce_max(), max.z.reduce_max()),
            });
        }
        boxes
    }

    /// The box around all the triangles, in the mesh's own space.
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

    /// How many packets are under a box.
    pub fn packet_count(&self, cluster: MeshCluster) -> usize {
        // Every box but the last of its level is full.
        let shift = cluster.level * FAN_OUT_BITS;
        let first_packet = cluster.index << shift;
        (self.packets.len() - first_packet).min(1 << shift)
    }

    /// Visits `top` and the boxes below it, depth first; `visit` says whether to go into a box. The index of a box at
    /// level 0 is that of its packet.
    #[inline(always)]
    pub fn traverse(&self, top: MeshCluster, mut visit: impl FnMut(MeshCluster, &Bounds) -> bool) {
        let mut cluster = top;
        loop {
            if visit(cluster, &self.bvh_levels[cluster.level][cluster.index]) && cluster.level > 0 {
                cluster = cluster.first_child();
                continue;
            }

            // Climb until there is a next sibling. The indices tell the way, so no stack is needed.
            while cluster.level < top.level && self.is_last_child(cluster) {
                cluster = cluster.parent();
            }

            // Back at the top's level, all that is under it has been visited.
            if cluster.level == top.level {
                return;
            }
            cluster.index += 1;
        }
    }

    #[inline(always)]
    fn is_last_child(&self, cluster: MeshCluster) -> bool {
        let next = cluster.index + 1;
        next.is_multiple_of(FAN_OUT) || next == self.bvh_levels[cluster.level].len()
    }
}
