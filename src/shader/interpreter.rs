//! Runs programs.

use std::sync::atomic::Ordering;

use super::{
    graph::CALL_RESULTS,
    interface::{HostCall, ShaderBufferId},
    kernels::{Lanewise, apply_op, to_mask},
    program::{BATCH_VECTORS, Instruction, Program, Register},
};
use crate::simd::*;

/// How often all of a shader's loops together may turn for one pixel or vertex.
pub const LOOP_LIMIT: u32 = 65_536;
/// Once a program has reached that, which would otherwise cost minutes a frame.
const REDUCED_LOOP_LIMIT: u32 = 64;

/// What a call gives for one vector.
pub type CallResults = [Lanes<f32>; CALL_RESULTS];

pub trait ShaderHost {
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32];

    /// There is a result for each vector of the batch.
    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]);
}

#[derive(Clone, Copy)]
pub struct CallArguments<'a> {
    register_file: &'a [Lanes<f32>],
    registers: &'a [Register],
    /// For each vector, a bit for each lane that counts.
    pub active_lanes: &'a [u32],
}

impl<'a> CallArguments<'a> {
    #[inline(always)]
    pub fn get(&self, argument: usize, vector: usize) -> &'a Lanes<f32> {
        &self.register_file[self.registers[argument].slot(vector)]
    }

    #[inline(always)]
    pub fn array<const N: usize>(&self, first: usize, vector: usize) -> [Lanes<f32>; N] {
        let mut array = [Lanes::default(); N];
        for (index, lanes) in array.iter_mut().enumerate() {
            *lanes = *self.get(first + index, vector);
        }
        array
    }
}

/// One thread's registers.
#[derive(Default)]
pub struct Interpreter {
    register_file: Vec<Lanes<f32>>,
    call_results: Box<[CallResults; BATCH_VECTORS]>,
}

impl Interpreter {
    /// Works out what is the same for all the batches that follow.
    pub fn run_prologue(&mut self, program: &Program, host: &mut dyn ShaderHost) {
        self.register_file.resize(self.register_file.len().max(program.slot_count), Lanes::default());
        for &(register, bits) in &program.constants {
            self.register_file[register.slot(0)] = Lanes::splat(f32::from_bits(bits));
        }
        self.execute(program, &program.prologue, &[(1 << LANES) - 1], host);
    }

    /// By its place among the program's.
    #[inline(always)]
    pub fn input_mut(&mut self, program: &Program, input: usize, vector: usize) -> &mut Lanes<f32> {
        &mut self.register_file[program.inputs[input].1.slot(vector)]
    }

    #[inline(always)]
    pub fn output(&self, program: &Program, output: usize, vector: usize) -> &Lanes<f32> {
        &self.register_file[program.outputs[output].slot(vector)]
    }

    /// `lanes` has a word for each vector, with a bit for each lane that counts.
    pub fn run(&mut self, program: &Program, lanes: &[u32], host: &mut dyn ShaderHost) {
        self.execute(program, &program.body, lanes, host);
    }

    fn execute(&mut self, program: &Program, steps: &[Instruction], lanes: &[u32], host: &mut dyn ShaderHost) {
        assert!(
            lanes.len() <= BATCH_VECTORS && program.slot_count <= self.register_file.len(),
            "a batch fits its registers"
        );
        dispatch!(detected_level(), simd => self.execute_simd(simd, program, steps, lanes, host));
    }

    #[inline(always)]
    fn execute_simd<S: Simd>(
        &mut self,
        simd: S,
        program: &Program,
        steps: &[Instruction],
        lanes: &[u32],
        host: &mut dyn ShaderHost,
    ) {
        let (mut next, mut turns) = (0, if program.hit_loop_limit() { REDUCED_LOOP_LIMIT } else { LOOP_LIMIT });
        while let Some(step) = steps.get(next) {
            next += 1;
            match *step {
                Instruction::Op { op, to, ref from } => apply_op(
                    simd,
                    op,
                    BatchOperands { simd, register_file: &mut self.register_file, to, from, vector_count: lanes.len() },
                ),
                Instruction::Load { ref buffer, offset, to, from } => {
                    let words = buffer_words(buffer, host).get(offset as usize..).unwrap_or_default();
                    for vector in 0..lanes.len() {
                        self.register_file[to.slot(vector)] =
                            gather(simd, words, &self.register_file[from.slot(vector)]);
                    }
                }
                Instruction::BufferLength { ref buffer, to } => {
                    self.register_file[to.slot(0)] =
                        Lanes::splat(f32::from_bits(buffer_words(buffer, host).len() as u32));
                }
                Instruction::Call { ref call, ref to, ref from } => {
                    let results = &mut self.call_results[..lanes.len()];
                    host.call(
                        **call,
                        CallArguments { register_file: &self.register_file, registers: from, active_lanes: lanes },
                        results,
                    );
                    for (vector, results) in results.iter().enumerate() {
                        for (to, result) in to.iter().zip(results) {
                            to.iter().for_each(|to| self.register_file[to.slot(vector)] = *result);
                        }
                    }
                }
                Instruction::SkipIfNone { mask, to } | Instruction::ExitLoopIfNone { mask, to }
                    if !self.any_active_lane(simd, mask, lanes) =>
                {
                    next = to
                }
                Instruction::SkipIfNone { .. } => {}
                Instruction::ExitLoopIfNone { to, .. } if turns == 0 => {
                    program.hit_loop_limit.store(true, Ordering::Relaxed);
                    next = to;
                }
                Instruction::ExitLoopIfNone { .. } => turns -= 1,
                Instruction::Jump { to } => next = to,
            }
        }
    }

    #[inline(always)]
    fn any_active_lane<S: Simd>(&self, simd: S, mask: Register, lanes: &[u32]) -> bool {
        let mut any = 0;
        for (vector, lanes) in lanes.iter().enumerate() {
            any |= movemask(to_mask(self.register_file[mask.slot(vector)].load(simd))) & lanes;
        }
        any != 0
    }
}

#[inline(always)]
fn buffer_words<'a>(buffer: &'a ShaderBufferId, host: &'a dyn ShaderHost) -> &'a [u32] {
    if let ShaderBufferId::ConstantArray(words) = buffer { words } else { host.buffer(buffer) }
}

/// Past the end there are zeros.
#[inline(always)]
fn gather<S: Simd>(simd: S, words: &[u32], indices: &Lanes<f32>) -> Lanes<f32> {
    let word = |index: f32| f32::from_bits(words.get(index.to_bits() as usize).copied().unwrap_or(0));
    let is_one = indices.load(simd).bitcast::<Uints<S>>().simd_eq(indices.0[0].to_bits()).all_true();
    if is_one { Lanes::splat(word(indices.0[0])) } else { Lanes(indices.0.map(word)) }
}

/// The registers of one step of a program, which `vectors` is long enough for.
struct BatchOperands<'a, S> {
    simd: S,
    register_file: &'a mut [Lanes<f32>],
    to: Register,
    from: &'a [Register; 3],
    vector_count: usize,
}

impl<S: Simd> Lanewise<S> for BatchOperands<'_, S> {
    #[inline(always)]
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let (simd, vectors, [a, b, c]) = (self.simd, self.register_file.as_mut_ptr(), *self.from);
        for vector in 0..self.vector_count {
            // SAFETY: a program's registers hold `WIDTH` vectors unless their stride is 0, and all end before its
            // `vectors`. `Machine::take` has checked that there are so many, and that `count` is at most `WIDTH`.
            unsafe {
                let (a, b, c) =
                    (&*vectors.add(a.slot(vector)), &*vectors.add(b.slot(vector)), &*vectors.add(c.slot(vector)));
                let result = kernel(a.load(simd), b.load(simd), c.load(simd)).to_array();
                (*vectors.add(self.to.slot(vector))).0 = result;
            }
        }
    }
}
