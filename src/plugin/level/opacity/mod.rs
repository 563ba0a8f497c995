//! Finds which triangles of a masked or blended mesh are solid.
//!
//! A triangle is *solid* if its alpha lets nothing through anywhere that it can be sampled. A *cutout* is a material
//! for which that depends on a texture or on vertex colours.
//!
//! | File | Job |
//! |---|---|
//! | [`solid_parts`] | Keeps the solid part of each pair of mesh and material, and finds it in the background |
//! | [`material`] | Tells what alpha a `StandardMaterial` needs to be solid |
//! | [`alpha_map`] | Tells whether a triangle can sample less than that from a texture |

pub mod alpha_map;
pub mod material;
pub mod solid_parts;
