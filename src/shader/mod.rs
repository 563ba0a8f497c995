//! Compiles a material's shaders from naga's IR, and interprets them over batches of pixels or vertices.
//!
//! | File | Job |
//! |---|---|
//! | `link` | The way in: compiles a vertex and a fragment shader into a [`ShaderPipeline`] |
//! | `lower` | Inlines every call, splits every value into scalars, and turns branches into selects |
//! | `graph` | The scalar IR in SSA form, with constant folding and value numbering |
//! | `schedule` | Removes dead code, hoists uniform values into a prologue, and allocates registers |
//! | `program` | The resulting list of instructions |
//! | `interpreter` | Runs a program one instruction at a time, each over a whole batch |
//! | `kernels`, `transcendental` | The SIMD code of each operation |
//! | `interface` | What the host provides: inputs, buffers, textures and Bevy's lighting |
//!
//! # Terms
//!
//! - A *lane* is one pixel or vertex. A *vector* is 16 lanes, which for pixels are a block of 4x4. A *batch* is up to
//!   [`BATCH_VECTORS`] vectors.
//! - A value is *uniform* if it is the same in all lanes of a draw, and *varying* otherwise.
//! - A *mask* is a value that has all bits set in the lanes that take a path, and none in the others.
//! - *If-conversion* runs both sides of a branch for all lanes, and selects between the results by the mask. A side
//!   that no lane takes is skipped.
//! - A *phi* is a value that a loop carries from one iteration to the next. If-conversion leaves no other phis.
//! - The *host* is the renderer that runs a program, and answers its reads of buffers and its calls.
//! - A *word* is 32 bits. Every scalar is one word.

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
    SpecializationConstant,
};
pub use interpreter::{CallArguments, CallResults, Interpreter, LOOP_LIMIT, ShaderHost};
pub use link::{ShaderPipeline, link};
pub use program::{BATCH_VECTORS, Program};
