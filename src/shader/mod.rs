//! Runs a material's shaders, given as naga's IR, over batches of pixels or vertices.
//!
//! `lower` inlines every call and splits every value into scalars, the nodes of a `graph`. `schedule` drops those that
//! no output needs, moves what is the same for all lanes into a prologue, and gives out registers. A `machine` takes
//! the resulting `program` one step at a time, each over a whole batch. Branches become selects between both sides, and
//! a side that no lane takes is skipped.
//!
//! Buffers, textures and Bevy's lighting are the caller's, and are described in `interface`.

mod graph;
mod interface;
mod interpreter;
mod kernels;
mod link;
mod lower;
mod program;
mod schedule;
mod transcendental;

pub use interface::{
    AttributeComponent, CompileError, CompileOptions, HostCall, ImageOp, ImageViewDimension, LightKind,
    LightingFeatures, LodMode, MaterialDomain, ShaderBufferId, ShaderEntryPoint, ShaderImage, ShaderInput,
};
pub use interpreter::{CallArguments, CallResults, Interpreter, LOOP_LIMIT, ShaderHost};
pub use link::{ShaderPipeline, link};
pub use program::{BATCH_VECTORS, Program};
