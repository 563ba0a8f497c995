//! A compiled shader: a list of instructions over registers.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{
    graph::CALL_RESULTS,
    interface::{HostCall, ShaderBufferId, ShaderInput},
    kernels::Op,
};

/// The most vectors in a batch. Fewer would spend more on dispatch, and more would leave the first-level cache.
pub const BATCH_VECTORS: usize = 8;

/// The place of a value in the register file, each of whose *slots* holds one vector.
///
/// A varying value has [`BATCH_VECTORS`] consecutive slots. A uniform value has one, which stands for the whole batch.
/// The default is slot 0, which no value has, and which fills an operation's unused arguments.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Register {
    pub base: u32,
    /// 1 for a varying value, and 0 for a uniform one.
    pub stride: u32,
}

impl Register {
    /// The slot that holds this vector of the batch.
    #[inline(always)]
    pub fn slot(self, vector: usize) -> usize {
        self.base as usize + self.stride as usize * vector
    }
}

/// One step of a program, which applies to a whole batch. Rare payloads are boxed to keep it small.
#[derive(Debug)]
pub enum Instruction {
    /// Applies an operation to each lane.
    Op { op: Op, result: Register, arguments: [Register; 3] },
    /// Reads the word of a buffer at `index + offset`, or zero past its end.
    Load { buffer: Box<ShaderBufferId>, offset: u32, result: Register, index: Register },
    /// Reads the length of a buffer in words.
    BufferLength { buffer: Box<ShaderBufferId>, result: Register },
    /// Calls the host. A result that nothing reads has no register.
    Call { call: Box<HostCall>, results: Box<[Option<Register>; CALL_RESULTS]>, arguments: Box<[Register]> },
    /// Jumps if the mask is false in every active lane.
    SkipIfNone { mask: Register, target: usize },
    /// Jumps out of a loop if the mask is false in every active lane, or if the limit on iterations is reached.
    ExitLoopIfNone { mask: Register, target: usize },
    /// Continues at the instruction with this index.
    Jump { target: usize },
}

/// One stage of a shader, ready for an [`Interpreter`](super::Interpreter).
#[derive(Default, Debug)]
pub struct Program {
    /// Each constant's register and bits.
    pub(super) constants: Vec<(Register, u32)>,
    /// Computes the uniform values, once for many batches.
    pub(super) prologue: Vec<Instruction>,
    /// Computes the varying values, for each batch.
    pub(super) body: Vec<Instruction>,
    pub(super) inputs: Vec<(ShaderInput, Register)>,
    pub(super) outputs: Vec<Register>,
    /// The size of the register file. Every slot of every register is below it, which unsafe code relies on.
    pub(super) slot_count: usize,
    pub(super) hit_loop_limit: AtomicBool,
}

impl Program {
    /// The inputs that the host must write, in the order of their indices.
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = ShaderInput> + Clone {
        self.inputs.iter().map(|&(input, _)| input)
    }

    /// Every call that the program may make to its host.
    pub fn calls(&self) -> impl Iterator<Item = HostCall> {
        self.prologue.iter().chain(&self.body).filter_map(|instruction| match instruction {
            Instruction::Call { call, .. } => Some(**call),
            _ => None,
        })
    }

    pub(super) fn has_derivatives(&self) -> bool {
        self.body.iter().any(|instruction| matches!(instruction, Instruction::Op { op, .. } if op.is_derivative()))
    }

    /// Whether any run has had a loop cut short at [`LOOP_LIMIT`](super::LOOP_LIMIT).
    pub fn hit_loop_limit(&self) -> bool {
        self.hit_loop_limit.load(Ordering::Relaxed)
    }
}
