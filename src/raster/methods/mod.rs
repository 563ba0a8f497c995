//! The hidden-surface methods, one a file. Each decides which opaque triangle every pixel shows;
//! set-up, shading and transparency are shared.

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
