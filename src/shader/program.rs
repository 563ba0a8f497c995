//! A shader as a list of steps over registers.

use std::sync::atomic::AtomicBool;

use super::{
    graph::CALL_RESULTS,
    interface::{HostCall, ShaderBufferId, ShaderInput},
    kernels::Op,
};

/// The vectors in a batch. Fewer would spend more on dispatch, and more would leave the first-level cache.
pub const BATCH_VECTORS: usize = 8;

/// A vector for each of a batch, or one that stands for all.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Register {
    pub base: u32,
    /// 1 or 0.
    pub stride: u32,
}

impl Register {
    #[inline(always)]
    pub fn slot(self, vector: usize) -> usize {
        self.base as usize + self.stride as usize * vector
    }
}

#[derive(Debug)]
pub enum Instruction {
    Op {
        op: Op,
        to: Register,
        from: [Register; 3],
    },
    Load {
        buffer: Box<ShaderBufferId>,
        offset: u32,
        to: Register,
        from: Register,
    },
    BufferLength {
        buffer: Box<ShaderBufferId>,
        to: Register,
    },
    Call {
        call: Box<HostCall>,
        to: Box<[Option<Register>; CALL_RESULTS]>,
        from: Box<[Register]>,
    },
    /// Goes to another step if no lane is true.
    SkipIfNone {
        mask: Register,
        to: usize,
    },
    /// The same out of a loop, and also if it has turned too often.
    ExitLoopIfNone {
        mask: Register,
        to: usize,
    },
    Jump {
        to: usize,
    },
}

#[derive(Default, Debug)]
pub struct Program {
    pub(super) constants: Vec<(Register, u32)>,
    /// For what is the same in all lanes.
    pub(super) prologue: Vec<Instruction>,
    pub(super) body: Vec<Instruction>,
    pub(super) inputs: Vec<(ShaderInput, Register)>,
    pub(super) outputs: Vec<Register>,
    /// Every register ends before this.
    pub(super) slot_count: usize,
    pub(super) hit_loop_limit: AtomicBool,
}

impl Program {
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = ShaderInput> + Clone {
        self.inputs.iter().map(|&(input, _)| input)
    }

    pub fn calls(&self) -> impl Iterator<Item = HostCall> {
        self.prologue.iter().chain(&self.body).filter_map(|step| match step {
            Instruction::Call { call, .. } => Some(**call),
            _ => None,
        })
    }

    pub(super) fn has_derivatives(&self) -> bool {
        self.body.iter().any(|step| {
            matches!(step, Instruction::Op { op: Op::DpdxFine | Op::DpdyFine | Op::DpdxCoarse | Op::DpdyCoarse, .. })
        })
    }

    /// Whether a loop has been cut off.
    pub fn hit_loop_limit(&self) -> bool {
        self.hit_loop_limit.load(std::sync::atomic::Ordering::Relaxed)
    }
}
