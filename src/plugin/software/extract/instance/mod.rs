//! Joins each mesh entity's mesh and material into an instance, and tracks which shadow casters have changed.
//!
//! | Module | Job |
//! |---|---|
//! | [`instances`] | Adds an entity to a scene. It holds the extractors of meshes, images and materials |
//! | [`caster_versions`] | Gives each shadow caster a *version*, by which cached shadow maps are kept or dropped |

pub mod caster_versions;
pub mod instances;
