//! Makes the renderer's geometry: mesh assets, their skinned and morphed poses, and the lines of gizmos and wireframes.

pub mod gizmos;
pub mod meshes;
pub mod poses;
pub mod rest_mesh;
pub mod wireframes;
