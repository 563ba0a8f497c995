//! Builds a 2D camera's scene from its sprites, text, tilemaps and 2D meshes, sorted by `z`.

mod draw_list;
pub mod quads;
pub mod scene_2d;
