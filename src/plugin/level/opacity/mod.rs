//! Finds which triangles of a masked or blended mesh are solid.

pub mod alpha_map;
pub mod material;
pub mod solid_parts;
