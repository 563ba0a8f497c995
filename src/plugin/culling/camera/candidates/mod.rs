//! Narrows the octree's entities down to those that one camera may see.

mod candidate;
mod occluded_entities;
mod refine;
mod search;

pub use candidate::Candidate;
pub use occluded_entities::OccludedEntities;
pub use search::Candidates;
