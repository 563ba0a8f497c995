//! A shader as a list of steps over registers.

use std::sync::atomic::AtomicBool;

use super::{
    graph::RESULTS,
    interface::{Buffer, Call, Input},
    kernels::Op,
};

/// The vectors in a batch. Fewer would spend more on dispatch, and more would leave the first-level cache.
pub const WIDTH: usize = 8;

/// A vector for each of a batch, or one that stands for all.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
pub struct Register {
    pub first: u32,
    /// 1 or 0.
    pub stride: u32,
}

impl Register {
    #[inline(always)]
    pub fn at(self, vector: usize) -> usize {
        self.first as usize + self.stride as usize * vector
    }
}

#[derive(Debug)]
pub enum Step {
    Op {
        op: Op,
        to: Register,
        from: [Register; 3],
    },
    Load {
        buffer: Box<Buffer>,
        offset: u32,
        to: Register,
        from: Register,
    },
    Length {
        buffer: Box<Buffer>,
        to: Register,
    },
    Call {
        call: Box<Call>,
        to: Box<[Option<Register>; RESULTS]>,
        from: Box<[Register]>,
    },
    /// Goes to another step if no lane is true.
    Skip {
        mask: Register,
        to: usize,
    },
    /// The same out of a loop, and also if it has turned too often.
    Exit {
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
    pub(super) prologue: Vec<Step>,
    pub(super) steps: Vec<Step>,
    pub(super) inputs: Vec<(Input, Register)>,
    pub(super) outputs: Vec<Register>,
    /// Every register ends before this.
    pub(super) vectors: usize,
    pub(super) has_overrun: AtomicBool,
}

impl Program {
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = Input> + Clone {
        self.inputs.iter().map(|&(input, _)| input)
    }

    pub fn calls(&self) -> impl Iterator<Item = Call> {
        self.prologue.iter().chain(&self.steps).filter_map(|step| match step {
            Step::Call { call, .. } => Some(**call),
            _ => None,
        })
    }

    pub(super) fn has_derivatives(&self) -> bool {
        self.steps
            .iter()
            .any(|step| matches!(step, Step::Op { op: Op::FineX | Op::FineY | Op::CoarseX | Op::CoarseY, .. }))
    }

    /// Whether a loop has been cut off.
    pub fn has_overrun(&self) -> bool {
        self.has_overrun.load(std::sync::atomic::Ordering::Relaxed)
    }
}
