//! Runs a program. Each instruction is applied to a whole batch, which spreads the cost of decoding it.

use std::sync::atomic::Ordering;

use super::{
    graph::CALL_RESULTS,
    interface::{HostCall, ShaderBufferId},
    kernels::{Lanewise, apply_op, to_mask},
    program::{BATCH_VECTORS, Instruction, Program, Register},
};
use crate::simd::*;

/// The most iterations that all of a shader's loops together may make for one pixel or vertex.
pub const LOOP_LIMIT: u32 = 65_536;
/// The limit for a program that has reached [`LOOP_LIMIT`] before, which would otherwise cost minutes a frame.
const REDUCED_LOOP_LIMIT: u32 = 64;

/// A bit for each lane of a vector.
const ALL_LANES: u32 = (1 << LANES) - 1;

/// What a call returns for one vector.
pub type CallResults = [Lanes<f32>; CALL_RESULTS];

/// The renderer's side of a running program.
pub trait ShaderHost {
    /// The words of a buffer. A read past their end gives zero.
    fn buffer(&self, buffer: &ShaderBufferId) -> &[u32];

    /// Answers a call. `results` has an element for each vector of the batch.
    fn call(&mut self, call: HostCall, arguments: CallArguments, results: &mut [CallResults]);
}

/// The scalar arguments of a [`HostCall`], for a whole batch.
#[derive(Clone, Copy)]
pub struct CallArguments<'a> {
    register_file: &'a [Lanes<f32>],
    registers: &'a [Register],
    /// For each vector, a bit for each lane that is in use.
    pub active_lanes: &'a [u32],
}

impl<'a> CallArguments<'a> {
    /// One argument, for one vector of the batch.
    #[inline(always)]
    pub fn get(&self, argument: usize, vector: usize) -> &'a Lanes<f32> {
        &self.register_file[self.registers[argument].slot(vector)]
    }

    /// `N` consecutive arguments, for one vector of the batch.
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
///
/// Call [`run_prologue`](Self::run_prologue) once for a program and an instance. Then, for each batch, write the
/// inputs, call [`run`](Self::run), and read the outputs. A run may overwrite its inputs, whose registers are reused.
#[derive(Default)]
pub struct Interpreter {
    register_file: Vec<Lanes<f32>>,
    /// Where the host puts a call's results. Their registers may be those of the call's arguments.
    call_results: Box<[CallResults; BATCH_VECTORS]>,
}

impl Interpreter {
    /// Computes the uniform values, which all the batches that follow share.
    pub fn run_prologue(&mut self, program: &Program, host: &mut dyn ShaderHost) {
        // The register file only grows, since one interpreter runs many programs.
        let slot_count = self.register_file.len().max(program.slot_count);
        self.register_file.resize(slot_count, Lanes::default());

        // Constants need no instructions. Their registers are never reused, so one write lasts for all batches.
        for &(register, bits) in &program.constants {
            self.register_file[register.slot(0)] = Lanes::splat(f32::from_bits(bits));
        }
        // A uniform value has one slot, so the prologue runs as a batch of one vector.
        self.execute(program, &program.prologue, &[ALL_LANES], host);
    }

    /// One vector of an input, by its index in [`Program::inputs`].
    #[inline(always)]
    pub fn input_mut(&mut self, program: &Program, input: usize, vector: usize) -> &mut Lanes<f32> {
        let (_, register) = program.inputs[input];
        &mut self.register_file[register.slot(vector)]
    }

    /// One vector of an output of the last run.
    #[inline(always)]
    pub fn output(&self, program: &Program, output: usize, vector: usize) -> &Lanes<f32> {
        &self.register_file[program.outputs[output].slot(vector)]
    }

    /// Runs a batch. `active_lanes` has a word for each vector, with a bit for each lane that is in use.
    pub fn run(&mut self, program: &Program, active_lanes: &[u32], host: &mut dyn ShaderHost) {
        self.execute(program, &program.body, active_lanes, host);
    }

    fn execute(&mut self, program: &Program, code: &[Instruction], active_lanes: &[u32], host: &mut dyn ShaderHost) {
        // The unsafe code in `BatchOperands` relies on this.
        assert!(
            active_lanes.len() <= BATCH_VECTORS && program.slot_count <= self.register_file.len(),
            "a batch fits its registers"
        );
        dispatch!(detected_level(), simd => self.execute_simd(simd, program, code, active_lanes, host));
    }

    #[inline(always)]
    fn execute_simd<S: Simd>(
        &mut self,
        simd: S,
        program: &Program,
        code: &[Instruction],
        active_lanes: &[u32],
        host: &mut dyn ShaderHost,
    ) {
        let vector_count = active_lanes.len();
        // All loops draw on this one budget, so nesting them does not multiply the limit.
        let mut iterations_left = if program.hit_loop_limit() { REDUCED_LOOP_LIMIT } else { LOOP_LIMIT };
        let mut next = 0;

        while let Some(instruction) = code.get(next) {
            next += 1;
            match *instruction {
                Instruction::Op { op, result, ref arguments } => {
                    let register_file = &mut self.register_file;
                    apply_op(simd, op, BatchOperands { simd, register_file, result, arguments, vector_count });
                }
                Instruction::Load { ref buffer, offset, result, index } => {
                    // The constant offset is applied once for the batch. Past the end it leaves no words.
                    let words = buffer_words(buffer, host).get(offset as usize..).unwrap_or_default();
                    for vector in 0..vector_count {
                        let loaded = gather(simd, words, &self.register_file[index.slot(vector)]);
                        self.register_file[result.slot(vector)] = loaded;
                    }
                }
                Instruction::BufferLength { ref buffer, result } => {
                    // A length is always uniform, so it has only one slot.
                    let length = buffer_words(buffer, host).len() as u32;
                    self.register_file[result.slot(0)] = Lanes::splat(f32::from_bits(length));
                }
                Instruction::Call { ref call, ref results, ref arguments } => {
                    self.call_host(**call, results, arguments, active_lanes, host);
                }
                Instruction::SkipIfNone { mask, target } => {
                    if !self.any_active_lane(simd, mask, active_lanes) {
                        next = target;
                    }
                }
                Instruction::ExitLoopIfNone { mask, target } => {
                    if !self.any_active_lane(simd, mask, active_lanes) {
                        next = target;
                    } else if iterations_left == 0 {
                        // The budget stays at zero, so every later loop ends at its first test too.
                        program.hit_loop_limit.store(true, Ordering::Relaxed);
                        next = target;
                    } else {
                        iterations_left -= 1;
                    }
                }
                Instruction::Jump { target } => next = target,
            }
        }
    }

    /// Makes a call, and copies the results that the program reads into their registers.
    #[inline(always)]
    fn call_host(
        &mut self,
        call: HostCall,
        result_registers: &[Option<Register>; CALL_RESULTS],
        argument_registers: &[Register],
        active_lanes: &[u32],
        host: &mut dyn ShaderHost,
    ) {
        let arguments =
            CallArguments { register_file: &self.register_file, registers: argument_registers, active_lanes };
        let batch_results = &mut self.call_results[..active_lanes.len()];
        host.call(call, arguments, batch_results);

        for (vector, results) in batch_results.iter().enumerate() {
            for (register, result) in result_registers.iter().zip(results) {
                if let Some(register) = register {
                    self.register_file[register.slot(vector)] = *result;
                }
            }
        }
    }

    /// Whether the mask is true in any lane of the batch that is in use.
    #[inline(always)]
    fn any_active_lane<S: Simd>(&self, simd: S, mask: Register, active_lanes: &[u32]) -> bool {
        let mut any = 0;
        for (vector, active) in active_lanes.iter().enumerate() {
            let is_true = to_mask(self.register_file[mask.slot(vector)].load(simd));
            // A lane that is not in use may hold anything, and must not keep a loop running.
            any |= movemask(is_true) & active;
        }
        any != 0
    }
}

#[inline(always)]
fn buffer_words<'a>(buffer: &'a ShaderBufferId, host: &'a dyn ShaderHost) -> &'a [u32] {
    if let ShaderBufferId::ConstantArray(words) = buffer { words } else { host.buffer(buffer) }
}

/// Reads a word for each lane, or zero for an index past the end.
#[inline(always)]
fn gather<S: Simd>(simd: S, words: &[u32], indices: &Lanes<f32>) -> Lanes<f32> {
    // An index is an integer's bits in a float's lane, and so is not converted.
    let word_at = |index: f32| f32::from_bits(words.get(index.to_bits() as usize).copied().unwrap_or(0));

    // All lanes often have the same index, such as a loop's counter, and then one read does.
    let first = indices.0[0];
    let all_equal = indices.load(simd).bitcast::<Uints<S>>().simd_eq(first.to_bits()).all_true();
    if all_equal { Lanes::splat(word_at(first)) } else { Lanes(indices.0.map(word_at)) }
}

/// The operands of one instruction of a program that `register_file` is long enough for.
struct BatchOperands<'a, S> {
    simd: S,
    register_file: &'a mut [Lanes<f32>],
    result: Register,
    arguments: &'a [Register; 3],
    vector_count: usize,
}

impl<S: Simd> Lanewise<S> for BatchOperands<'_, S> {
    #[inline(always)]
    fn run_kernel(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let simd = self.simd;
        let slots = self.register_file.as_mut_ptr();
        // The kernel is inlined, so the loads of the arguments that it ignores are optimised away.
        let [a, b, c] = *self.arguments;

        for vector in 0..self.vector_count {
            // SAFETY: a register has `BATCH_VECTORS` slots unless its stride is 0, and all are below the program's
            // `slot_count`. `Interpreter::execute` has checked that the register file has so many, and that
            // `vector_count` is at most `BATCH_VECTORS`. The arguments are loaded before the result is written.
            unsafe {
                let a = (*slots.add(a.slot(vector))).load(simd);
                let b = (*slots.add(b.slot(vector))).load(simd);
                let c = (*slots.add(c.slot(vector))).load(simd);
                (*slots.add(self.result.slot(vector))).0 = kernel(a, b, c).to_array();
            }
        }
    }
}
