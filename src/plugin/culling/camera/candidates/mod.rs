//! Narrows the octree's entities down to those that one camera may see, without reading their components.
//!
//! | File | Job |
//! |---|---|
//! | [`candidate`] | One such entity, and the tests that it has yet to pass |
//! | [`search`] | Finds them by their boxes |
//! | [`refine`] | Drops those that polygons or detail hide, and puts back the blended meshes that show all the same |
//! | [`occluded_entities`] | Counts the rest |

mod candidate;
mod occluded_entities;
mod refine;
mod search;

pub use candidate::{Candidate, RemainingTests};
pub use occluded_entities::OccludedEntities;
pub use search::Candidates;
