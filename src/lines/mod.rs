//! Line drawings, in which each line is cut into its visible and its hidden parts.
//!
//! | File | Job |
//! |---|---|
//! | `drawing` | The public result, and its painting onto a canvas |
//! | `hidden` | Makes a drawing from a scene's meshes, by hidden-line removal |
//! | `horizon` | Makes a drawing from a height function, by the floating horizon |
//! | `svg` | Exports a drawing |

mod drawing;
mod hidden;
mod horizon;
mod svg;

pub use drawing::{HiddenLines, Line, LineDrawing, LineGroup};
pub(crate) use hidden::compute_hidden_lines;
pub use horizon::FloatingHorizon;
