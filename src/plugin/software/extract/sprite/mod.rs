//! Builds a 2D camera's scene from its sprites, text, tilemaps and 2D meshes, sorted by `z`.
//!
//! | Module | Job |
//! |---|---|
//! | [`scene_2d`] | Reads the entities that the camera sees |
//! | [`quads`] | Cuts a sprite or a chunk of tiles into *quads*: rectangles, each with a part of an image |
//! | [`draw_list`] | Gathers quads and meshes, and sorts them into the scene |

mod draw_list;
pub mod quads;
pub mod scene_2d;
