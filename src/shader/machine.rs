//! Runs programs.

use std::sync::atomic::Ordering;

use super::{
    graph::RESULTS,
    interface::{Buffer, Call},
    kernels::{Lanewise, apply, truth},
    program::{Program, Register, Step, WIDTH},
};
use crate::simd::*;

/// How often all of a shader's loops together may turn for one pixel or vertex.
pub const LOOP_LIMIT: u32 = 65_536;
/// Once a program has reached that, which would otherwise cost minutes a frame.
const LIMIT_AFTER_OVERRUN: u32 = 64;

/// What a call gives for one vector.
pub type Results = [Lanes<f32>; RESULTS];

pub trait Host {
    fn buffer(&self, buffer: &Buffer) -> &[u32];

    /// There is a result for each vector of the batch.
    fn call(&mut self, call: Call, arguments: Arguments, results: &mut [Results]);
}

#[derive(Clone, Copy)]
pub struct Arguments<'a> {
    vectors: &'a [Lanes<f32>],
    registers: &'a [Register],
    /// For each vector, a bit for each lane that counts.
    pub lanes: &'a [u32],
}

impl<'a> Arguments<'a> {
    #[inline(always)]
    pub fn get(&self, argument: usize, vector: usize) -> &'a Lanes<f32> {
        &self.vectors[self.registers[argument].at(vector)]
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
pub struct Machine {
    vectors: Vec<Lanes<f32>>,
    results: Box<[Results; WIDTH]>,
}

impl Machine {
    /// Works out what is the same for all the batches that follow.
    pub fn begin(&mut self, program: &Program, host: &mut dyn Host) {
        self.vectors.resize(self.vectors.len().max(program.vectors), Lanes::default());
        for &(register, bits) in &program.constants {
            self.vectors[register.at(0)] = Lanes::splat(f32::from_bits(bits));
        }
        self.take(program, &program.prologue, &[(1 << LANES) - 1], host);
    }

    /// By its place among the program's.
    #[inline(always)]
    pub fn input(&mut self, program: &Program, input: usize, vector: usize) -> &mut Lanes<f32> {
        &mut self.vectors[program.inputs[input].1.at(vector)]
    }

    #[inline(always)]
    pub fn output(&self, program: &Program, output: usize, vector: usize) -> &Lanes<f32> {
        &self.vectors[program.outputs[output].at(vector)]
    }

    /// `lanes` has a word for each vector, with a bit for each lane that counts.
    pub fn run(&mut self, program: &Program, lanes: &[u32], host: &mut dyn Host) {
        self.take(program, &program.steps, lanes, host);
    }

    fn take(&mut self, program: &Program, steps: &[Step], lanes: &[u32], host: &mut dyn Host) {
        assert!(lanes.len() <= WIDTH && program.vectors <= self.vectors.len(), "a batch fits its registers");
        dispatch!(level(), simd => self.take_steps(simd, program, steps, lanes, host));
    }

    #[inline(always)]
    fn take_steps<S: Simd>(&mut self, simd: S, program: &Program, steps: &[Step], lanes: &[u32], host: &mut dyn Host) {
        let (mut next, mut turns) = (0, if program.has_overrun() { LIMIT_AFTER_OVERRUN } else { LOOP_LIMIT });
        while let Some(step) = steps.get(next) {
            next += 1;
            match *step {
                Step::Op { op, to, ref from } => {
                    apply(simd, op, Batch { simd, vectors: &mut self.vectors, to, from, count: lanes.len() })
                }
                Step::Load { ref buffer, offset, to, from } => {
                    let words = words_of(buffer, host).get(offset as usize..).unwrap_or_default();
                    for vector in 0..lanes.len() {
                        self.vectors[to.at(vector)] = gather(simd, words, &self.vectors[from.at(vector)]);
                    }
                }
                Step::Length { ref buffer, to } => {
                    self.vectors[to.at(0)] = Lanes::splat(f32::from_bits(words_of(buffer, host).len() as u32));
                }
                Step::Call { ref call, ref to, ref from } => {
                    let results = &mut self.results[..lanes.len()];
                    host.call(**call, Arguments { vectors: &self.vectors, registers: from, lanes }, results);
                    for (vector, results) in results.iter().enumerate() {
                        for (to, result) in to.iter().zip(results) {
                            to.iter().for_each(|to| self.vectors[to.at(vector)] = *result);
                        }
                    }
                }
                Step::Skip { mask, to } | Step::Exit { mask, to } if !self.any(simd, mask, lanes) => next = to,
                Step::Skip { .. } => {}
                Step::Exit { to, .. } if turns == 0 => {
                    program.has_overrun.store(true, Ordering::Relaxed);
                    next = to;
                }
                Step::Exit { .. } => turns -= 1,
                Step::Jump { to } => next = to,
            }
        }
    }

    #[inline(always)]
    fn any<S: Simd>(&self, simd: S, mask: Register, lanes: &[u32]) -> bool {
        let mut any = 0;
        for (vector, lanes) in lanes.iter().enumerate() {
            any |= bits(truth(self.vectors[mask.at(vector)].load(simd))) & lanes;
        }
        any != 0
    }
}

#[inline(always)]
fn words_of<'a>(buffer: &'a Buffer, host: &'a dyn Host) -> &'a [u32] {
    if let Buffer::Table(words) = buffer { words } else { host.buffer(buffer) }
}

/// Past the end there are zeros.
#[inline(always)]
fn gather<S: Simd>(simd: S, words: &[u32], indices: &Lanes<f32>) -> Lanes<f32> {
    let word = |index: f32| f32::from_bits(words.get(index.to_bits() as usize).copied().unwrap_or(0));
    let is_one = indices.load(simd).bitcast::<Words<S>>().simd_eq(indices.0[0].to_bits()).all_true();
    if is_one { Lanes::splat(word(indices.0[0])) } else { Lanes(indices.0.map(word)) }
}

/// The registers of one step of a program, which `vectors` is long enough for.
struct Batch<'a, S> {
    simd: S,
    vectors: &'a mut [Lanes<f32>],
    to: Register,
    from: &'a [Register; 3],
    count: usize,
}

impl<S: Simd> Lanewise<S> for Batch<'_, S> {
    #[inline(always)]
    fn each(self, kernel: impl Fn(Floats<S>, Floats<S>, Floats<S>) -> Floats<S>) {
        let (simd, vectors, [a, b, c]) = (self.simd, self.vectors.as_mut_ptr(), *self.from);
        for vector in 0..self.count {
            // SAFETY: a program's registers hold `WIDTH` vectors unless their stride is 0, and all end before its
            // `vectors`. `Machine::take` has checked that there are so many, and that `count` is at most `WIDTH`.
            unsafe {
                let (a, b, c) = (&*vectors.add(a.at(vector)), &*vectors.add(b.at(vector)), &*vectors.add(c.at(vector)));
                let result = kernel(a.load(simd), b.load(simd), c.load(simd)).to_array();
                (*vectors.add(self.to.at(vector))).0 = result;
            }
        }
    }
}
