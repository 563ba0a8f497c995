//! From a graph to a program: what its outputs need, in order, with registers by a linear scan.

use super::{
    graph::{Id, Node, Nodes, RESULTS, Source},
    kernels::Op,
    program::{Program, Register, Step, WIDTH},
};

/// A scope with fewer steps than this is not worth a test.
const WORTH_SKIPPING: usize = 6;

pub fn schedule(mut graph: Nodes, outputs: &[Id]) -> Program {
    let needs = Needs::of(&graph, outputs);
    fuse(&mut graph.nodes, &needs.uses);
    let mut needs = Needs::of(&graph, outputs);
    needs.add_skips(&graph);

    let mut carried = vec![Vec::new(); graph.scopes.len()];
    for (index, node) in needs.among(&graph).filter(|(_, node)| node.source == Source::Carried) {
        carried[node.scope].push(Id(index));
    }
    let mut writer = Writer {
        ending: endings(&graph, &needs, &carried, outputs),
        registers: vec![Register::default(); graph.nodes.len()],
        program: Program { vectors: 1, ..Program::default() },
        graph: &graph,
        needs: &needs,
        carried,
        free: Vec::new(),
        starts: Vec::new(),
    };
    for (index, node) in needs.among(&graph) {
        if let Source::Input(input) = node.source {
            let register = writer.allot(Id(index));
            writer.program.inputs.push((input, register));
        }
    }
    needs.among(&graph).for_each(|(index, node)| writer.write(Id(index), node));
    Program { outputs: outputs.iter().map(|id| writer.registers[id.0]).collect(), ..writer.program }
}

/// How often each node is read, and which scopes are kept.
struct Needs {
    uses: Vec<u32>,
    scopes: Vec<bool>,
}

impl Needs {
    fn of(graph: &Nodes, outputs: &[Id]) -> Self {
        let mut needs = Self { uses: vec![0; graph.nodes.len()], scopes: vec![false; graph.scopes.len()] };
        needs.add(graph, outputs.to_vec());
        needs
    }

    fn add(&mut self, graph: &Nodes, mut pending: Vec<Id>) {
        while let Some(Id(index)) = pending.pop() {
            self.uses[index] += 1;
            let node = &graph.nodes[index];
            if self.uses[index] == 1 {
                pending.extend(&node.arguments);
                // A loop does nothing but through the values that it carries.
                if node.source == Source::Carried && !std::mem::replace(&mut self.scopes[node.scope], true) {
                    pending.push(graph.scopes[node.scope].mask);
                }
            }
        }
    }

    fn add_skips(&mut self, graph: &Nodes) {
        let mut costs = vec![0; graph.scopes.len()];
        for (_, node) in self.among(graph).filter(|(_, node)| node.is_varying) {
            costs[node.scope] +=
                if matches!(node.source, Source::Call(_) | Source::Carried) { WORTH_SKIPPING } else { 1 };
        }
        for (index, scope) in graph.scopes.iter().enumerate().skip(1).rev() {
            costs[scope.parent] += costs[index];
            if !scope.is_loop && costs[index] >= WORTH_SKIPPING {
                self.scopes[index] = true;
                self.add(graph, vec![scope.mask]);
            }
        }
    }

    fn among<'a>(&self, graph: &'a Nodes) -> impl Iterator<Item = (usize, &'a Node)> {
        graph.nodes.iter().enumerate().filter(|&(index, node)| match node.source {
            Source::Open | Source::Close => self.scopes[node.scope],
            _ => self.uses[index] > 0,
        })
    }
}

/// Joins a product with the sum or the difference that alone reads it.
fn fuse(nodes: &mut [Node], uses: &[u32]) {
    for index in 0..nodes.len() {
        let ops = match nodes[index].source {
            Source::Op(Op::Add) => [Op::MulAdd, Op::MulAdd],
            Source::Op(Op::Sub) => [Op::MulSub, Op::SubMul],
            _ => continue,
        };
        let terms = nodes[index].arguments.clone();
        let is_product =
            |&Id(term): &Id| nodes[term].source == Source::Op(Op::Mul) && nodes[term].is_varying && uses[term] == 1;
        if let Some(side) = terms.iter().position(is_product) {
            let mut arguments = nodes[terms[side].0].arguments.clone();
            arguments.push(terms[1 - side]);
            (nodes[index].source, nodes[index].arguments) = (Source::Op(ops[side]), arguments);
        }
    }
}

/// For each node, those whose registers are free once it has read them.
fn endings(graph: &Nodes, needs: &Needs, carried: &[Vec<Id>], outputs: &[Id]) -> Vec<Vec<Id>> {
    let (mut last_uses, mut loops) = (vec![0; graph.nodes.len()], Vec::<usize>::new());
    for (index, node) in needs.among(graph) {
        let (scope, own) = (&graph.scopes[node.scope], carried[node.scope].iter());
        let read: Vec<Id> = match node.source {
            Source::Open if scope.is_loop => own.map(|id| graph.nodes[id.0].arguments[0]).collect(),
            Source::Close if scope.is_loop => {
                own.flat_map(|&id| [id, graph.nodes[id.0].arguments[1]]).chain([scope.mask]).collect()
            }
            Source::Open => vec![scope.mask],
            Source::Carried | Source::Result => Vec::new(),
            _ => node.arguments.to_vec(),
        };
        for Id(value) in read {
            // What a loop reads from before it must last through all of its turns.
            let around = loops.iter().map(|&scope| &graph.scopes[scope]).find(|scope| scope.open.0 > value);
            last_uses[value] = last_uses[value].max(around.and_then(|scope| scope.close).map_or(index, |end| end.0));
        }
        match node.source {
            Source::Open if scope.is_loop => loops.push(node.scope),
            Source::Close if scope.is_loop => _ = loops.pop(),
            _ => {}
        }
    }
    outputs.iter().for_each(|id| last_uses[id.0] = 0);
    let mut endings = vec![Vec::new(); graph.nodes.len()];
    for (value, &last) in
        last_uses.iter().enumerate().filter(|&(value, &last)| last > 0 && graph.nodes[value].is_varying)
    {
        endings[last].push(Id(value));
    }
    endings
}

struct Writer<'a> {
    graph: &'a Nodes,
    needs: &'a Needs,
    /// By scope.
    carried: Vec<Vec<Id>>,
    ending: Vec<Vec<Id>>,
    registers: Vec<Register>,
    free: Vec<Register>,
    /// The first step of each open scope.
    starts: Vec<usize>,
    program: Program,
}

impl Writer<'_> {
    fn allot(&mut self, id: Id) -> Register {
        let is_varying = self.graph.nodes[id.0].is_varying;
        self.registers[id.0] = self.free.pop_if(|_| is_varying).unwrap_or_else(|| {
            let first = self.program.vectors as u32;
            self.program.vectors += if is_varying { WIDTH } else { 1 };
            Register { first, stride: is_varying.into() }
        });
        self.registers[id.0]
    }

    fn release(&mut self, after: Id) {
        self.free.extend(self.ending[after.0].iter().map(|id| self.registers[id.0]));
    }

    fn write(&mut self, id: Id, node: &Node) {
        if matches!(node.source, Source::Open | Source::Close) {
            self.write_scope(node);
            return self.release(id);
        }
        self.release(id);
        let from: Box<[Register]> = node.arguments.iter().map(|id| self.registers[id.0]).collect();
        let step = match node.source.clone() {
            Source::Constant(bits) => {
                let register = self.allot(id);
                return self.program.constants.push((register, bits));
            }
            Source::Op(op) => Step::Op {
                op,
                to: self.allot(id),
                from: std::array::from_fn(|at| from.get(at).copied().unwrap_or_default()),
            },
            Source::Load(buffer, offset) => {
                Step::Load { buffer: buffer.into(), offset, to: self.allot(id), from: from[0] }
            }
            Source::Length(buffer) => Step::Length { buffer: buffer.into(), to: self.allot(id) },
            Source::Call(call) => {
                let results: [Id; RESULTS] = std::array::from_fn(|index| Id(id.0 + 1 + index));
                let to = results.map(|result| (self.needs.uses[result.0] > 0).then(|| self.allot(result)));
                Step::Call { call: call.into(), to: to.into(), from }
            }
            _ => return,
        };
        if node.is_varying { &mut self.program.steps } else { &mut self.program.prologue }.push(step);
    }

    fn write_scope(&mut self, node: &Node) {
        let (scope, here) = (self.graph.scopes[node.scope], self.program.steps.len());
        let mask = self.registers[scope.mask.0];
        match (node.source == Source::Open, scope.is_loop) {
            (true, false) => {
                self.starts.push(here);
                self.program.steps.push(Step::Skip { mask, to: 0 });
            }
            (false, false) => {
                if let Some(Step::Skip { to, .. }) = self.starts.pop().map(|start| &mut self.program.steps[start]) {
                    *to = here;
                }
            }
            (true, true) => {
                self.carried[node.scope].clone().into_iter().for_each(|id| _ = self.allot(id));
                self.copy_carried(node.scope, 0);
                self.starts.push(self.program.steps.len());
            }
            (false, true) => {
                self.program.steps.push(Step::Exit { mask, to: here + self.carried[node.scope].len() + 2 });
                self.copy_carried(node.scope, 1);
                self.program.steps.extend(self.starts.pop().map(|to| Step::Jump { to }));
            }
        }
    }

    fn copy_carried(&mut self, scope: usize, argument: usize) {
        for id in &self.carried[scope] {
            let from = self.registers[self.graph.nodes[id.0].arguments[argument].0];
            self.program.steps.push(Step::Op { op: Op::Copy, to: self.registers[id.0], from: [from; 3] });
        }
    }
}
