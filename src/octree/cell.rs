//! One cell of the octree, and the items that it holds.

use glam::{Vec3, Vec3A};

use crate::geometry::Bounds;

/// Stands for no cell. It is past the end of any list of cells, so `get` finds nothing there.
pub(super) const NONE: u32 = u32::MAX;

/// Cells stop dividing at this fraction of their distance from the origin, where `f32` runs out of precision.
const MIN_RELATIVE_SIZE: f32 = 1e-5;
/// For that limit, every cell counts as this much farther away, so that one at the origin stops dividing too.
const MIN_DISTANCE: f32 = 1e-3;

/// A cube of space, with the items that none of its children takes.
#[repr(align(64))]
pub(super) struct Cell<K> {
    /// Holds every item here and below. It may be too large after items have left.
    pub content_bounds: Bounds,
    pub center: Vec3A,
    pub half_size: f32,
    /// [`NONE`] for the root.
    pub parent: u32,
    /// The number of items here and below.
    pub item_count: u32,
    /// Whether it passes items on to children, which are made as they are needed.
    pub is_split: bool,
    /// The child in each octant, or [`NONE`]. Bits 0, 1 and 2 of an octant are set on the positive side of X, Y and Z.
    pub children: [u32; 8],
    pub items: Vec<OctreeItem<K>>,
}

/// A key and its box, which is stored without the padding of [`Bounds`].
#[derive(Clone, Copy)]
pub(super) struct OctreeItem<K> {
    min: Vec3,
    max: Vec3,
    pub key: K,
}

impl<K> OctreeItem<K> {
    #[inline]
    pub fn new(key: K, bounds: Bounds) -> Self {
        Self { min: bounds.min.into(), max: bounds.max.into(), key }
    }

    #[inline]
    pub fn bounds(&self) -> Bounds {
        Bounds { min: self.min.into(), max: self.max.into() }
    }
}

impl<K> Cell<K> {
    /// An empty cell.
    pub fn new(center: Vec3A, half_size: f32, parent: u32) -> Self {
        Self {
            content_bounds: Bounds::EMPTY,
            center,
            half_size,
            parent,
            item_count: 0,
            is_split: false,
            children: [NONE; 8],
            items: Vec::new(),
        }
    }

    /// The children that exist.
    #[inline]
    pub fn children(&self) -> impl Iterator<Item = u32> + use<K> {
        self.children.into_iter().filter(|&child| child != NONE)
    }

    /// The region in which an item of this cell may move.
    #[inline]
    pub fn loose_bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.center, Vec3A::splat(2.0 * self.half_size))
    }

    /// Whether a box has its centre in the cell, and is no larger than it.
    pub fn fits(&self, bounds: Bounds) -> bool {
        let offset = (bounds.center() - self.center).abs();
        offset.max(bounds.half_size()).max_element() <= self.half_size
    }

    /// Whether the cell is large enough for `f32` to tell its children apart.
    pub fn can_split(&self) -> bool {
        self.half_size > (self.center.abs().max_element() + MIN_DISTANCE) * MIN_RELATIVE_SIZE
    }

    /// The box around the cell's own items, without those of its children.
    pub fn item_bounds(&self) -> Bounds {
        self.items.iter().map(OctreeItem::bounds).fold(Bounds::EMPTY, Bounds::union)
    }
}
