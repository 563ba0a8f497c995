use glam::{Vec3, Vec3A};

use crate::geometry::Bounds;

pub(super) const NONE: u32 = u32::MAX;

#[repr(align(64))]
pub(super) struct Cell<K> {
    /// Holds every item here and below. It may be too large after items have left.
    pub(super) content_bounds: Bounds,
    pub(super) center: Vec3A,
    pub(super) half_size: f32,
    pub(super) parent: u32,
    /// Items here and below.
    pub(super) item_count: u32,
    pub(super) is_split: bool,
    pub(super) children: [u32; 8],
    pub(super) items: Vec<OctreeItem<K>>,
}

#[derive(Clone, Copy)]
pub(super) struct OctreeItem<K> {
    pub(super) min: Vec3,
    pub(super) max: Vec3,
    pub(super) key: K,
}

impl<K> OctreeItem<K> {
    #[inline]
    pub(super) fn bounds(&self) -> Bounds {
        Bounds { min: self.min.into(), max: self.max.into() }
    }
}

impl<K> Cell<K> {
    pub(super) fn new(center: Vec3A, half_size: f32, parent: u32) -> Self {
        let (content, children) = (Bounds::EMPTY, [NONE; 8]);
        Self {
            content_bounds: content,
            center,
            half_size,
            parent,
            item_count: 0,
            is_split: false,
            children,
            items: Vec::new(),
        }
    }

    #[inline]
    pub(super) fn children(&self) -> impl Iterator<Item = u32> + use<K> {
        self.children.into_iter().filter(|&child| child != NONE)
    }
}

/// Cells stop dividing at this share of their distance from the origin, where `f32` runs out.
const MIN_RELATIVE_SIZE: f32 = 1e-5;

impl<K> Cell<K> {
    /// How far an item of this cell may reach.
    #[inline]
    pub(super) fn loose_bounds(&self) -> Bounds {
        Bounds::from_center_half_size(self.center, Vec3A::splat(2.0 * self.half_size))
    }

    pub(super) fn fits(&self, bounds: Bounds) -> bool {
        (bounds.center() - self.center).abs().max(bounds.half_size()).max_element() <= self.half_size
    }

    pub(super) fn can_split(&self) -> bool {
        self.half_size > (self.center.abs().max_element() + 1e-3) * MIN_RELATIVE_SIZE
    }
}
