//! The hidden-surface methods, one a file. Each decides which opaque triangle every pixel shows, which is to *resolve
//! visibility*. Set-up, shading and transparency are shared.
//!
//! | Files | Job |
//! |---|---|
//! | `method`, `render_work` | The public choice of a method, and the counts of its work |
//! | `resolver` | Runs the chosen method |
//! | `hierarchical_z`, `multisample` | The default method, with one sample in a pixel and with several |
//! | `a_buffer`, `ray_cast` | The other methods that work tile by tile |
//! | `tile_job` | What those are given |
//! | `z_buffer`, `painter`, `depth_sort`, `bsp_order` | Methods that work on the whole screen, on one thread |
//! | `scan_line`, `warnock`, `schumacker` | More of those |
//! | `visibility_buffer` | What those paint into |
//! | `piece`, `rect_overlap`, `face_priorities` | Helpers of the methods that sort and split polygons |
//!
//! To *paint* a triangle is to write its id into the visibility buffer; colours come later. A *span* is a run of pixels
//! in one row. A *piece* is a convex part of a triangle. A greater depth is nearer.
//!
//! A new method needs a variant of [`Method`], an entry in [`Method::ALL`] and an arm in [`prepare`]. The tests then
//! compare it with a ray caster.

mod a_buffer;
mod bsp_order;
mod depth_sort;
mod face_priorities;
mod hierarchical_z;
mod method;
mod multisample;
mod painter;
mod piece;
mod ray_cast;
mod rect_overlap;
mod render_work;
mod resolver;
mod scan_line;
mod schumacker;
#[cfg(test)]
mod tests;
mod tile_job;
mod visibility_buffer;
mod warnock;
mod z_buffer;

pub use method::{Method, UnknownMethod};
pub use render_work::RenderWork;
pub(super) use resolver::{VisibilityResolver, prepare};
pub(super) use tile_job::TileJob;
