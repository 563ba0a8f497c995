//! What every other folder builds on.
//!
//! | File | Job |
//! |---|---|
//! | [`change_detection`] | Finds changed components and assets quickly |
//! | [`no_gpu`] | Marks an app whose render world draws nothing |
//! | [`sets`] | The public system sets |

pub mod change_detection;
pub mod no_gpu;
pub mod sets;
