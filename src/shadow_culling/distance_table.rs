//! A grid of distances that gives the farthest in any rectangle of cells with a few reads.
//!
//! It is a sparse table of squares. Level `n` has, at each cell, the farthest distance in the square of `2^n` cells a
//! side that starts there. Any rectangle is a union of such squares, which may overlap.

use glam::UVec2;

/// A rectangle of cells, as its first and last column and row. No grid has more cells along a side than a `u8` counts.
#[derive(Clone, Copy)]
pub(super) struct CellRect {
    pub left: u8,
    pub top: u8,
    pub right: u8,
    pub bottom: u8,
}

/// A distance for each cell of a grid, before the larger squares are added.
pub(super) struct DistanceGrid {
    pub size: UVec2,
    /// Row by row.
    pub distances: Vec<f32>,
}

impl DistanceGrid {
    /// Makes each cell of a rectangle at least as far as `distance`.
    pub fn extend_to(&mut self, cells: CellRect, distance: f32) {
        let rows = self.distances.chunks_mut(self.size.x as usize);
        for row in rows.take(usize::from(cells.bottom) + 1).skip(cells.top.into()) {
            for cell in &mut row[cells.left.into()..=cells.right.into()] {
                *cell = cell.max(distance);
            }
        }
    }
}

/// A [`DistanceGrid`] with all of its levels.
pub(super) struct DistanceTable {
    grid_size: UVec2,
    /// The levels one after another, each row by row.
    squares: Vec<f32>,
}

impl DistanceTable {
    pub fn new(grid: DistanceGrid) -> Self {
        let width = grid.size.x as usize;
        let cell_count = grid.distances.len();
        let mut squares = grid.distances;

        // Each square is made of four of the level before. One that runs off the grid gets any value, and is never
        // read.
        for level in 0..grid.size.min_element().ilog2() as usize {
            let level_start = level * cell_count;
            squares.resize(level_start + 2 * cell_count, 0.0);
            let (small, large) = squares[level_start..].split_at_mut(cell_count);

            // The four quarters start at the cell itself, `side` to its right, `side` below, and both. Offset slices
            // line them up for every cell at once.
            let side = 1 << level;
            let upper_pairs = small.iter().zip(&small[side..]);
            let lower_pairs = small[side * width..].iter().zip(&small[side * width + side..]);
            for (large, ((&a, &b), (&c, &d))) in large.iter_mut().zip(upper_pairs.zip(lower_pairs)) {
                *large = fast_max(fast_max(a, b), fast_max(c, d));
            }
        }
        Self { grid_size: grid.size, squares }
    }

    /// The number of cells across and down.
    #[inline(always)]
    pub fn grid_size(&self) -> UVec2 {
        self.grid_size
    }

    /// The farthest distance in a rectangle of cells.
    #[inline(always)]
    pub fn farthest_in(&self, cells: CellRect) -> f32 {
        let [left, top, right, bottom] = [cells.left, cells.top, cells.right, cells.bottom].map(usize::from);

        // Use the largest squares that fit in the rectangle.
        let level = ((right - left).min(bottom - top) + 1).ilog2();
        let side = 1 << level;
        let width = self.grid_size.x as usize;
        let squares = &self.squares[level as usize * width * self.grid_size.y as usize..];
        let square_at = |x: usize, y: usize| squares[y * width + x];

        // Four of them are in its corners.
        let last_x = right + 1 - side;
        let last_y = bottom + 1 - side;
        let along_top = fast_max(square_at(left, top), square_at(last_x, top));
        let along_bottom = fast_max(square_at(left, last_y), square_at(last_x, last_y));
        let mut farthest = fast_max(along_top, along_bottom);

        // Along the longer side there may be more between those.
        let mut x = left + side;
        while x < last_x {
            farthest = fast_max(farthest, fast_max(square_at(x, top), square_at(x, last_y)));
            x += side;
        }
        let mut y = top + side;
        while y < last_y {
            farthest = fast_max(farthest, fast_max(square_at(left, y), square_at(last_x, y)));
            y += side;
        }
        farthest
    }
}

/// The greater of two numbers. It is faster than `f32::max`, which looks for NaN.
#[inline(always)]
fn fast_max(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}
