//! Joins each mesh entity's mesh and material into an instance, and tracks which shadow casters have changed.

pub mod caster_versions;
pub mod instances;
