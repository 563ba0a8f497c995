//! Line drawings: hidden-line removal for meshes, and floating-horizon plots.

mod drawing;
mod hidden;
mod horizon;
mod svg;

pub use drawing::{HiddenLines, Line, LineDrawing, LineGroup};
pub(crate) use hidden::compute_hidden_lines;
pub use horizon::FloatingHorizon;
