//! From a graph to a program: what its outputs need, in order, with registers by a linear scan.

use super::{
    graph::{CALL_RESULTS, GraphData, IrNode, IrNodeKind, ValueId},
    kernels::Op,
    program::{BATCH_VECTORS, Instruction, Program, Register},
};

/// A scope with fewer steps than this is not worth a test.
const MIN_SKIP_COST: usize = 6;

pub fn schedule(mut graph: GraphData, outputs: &[ValueId]) -> Program {
    let needs = Liveness::analyze(&graph, outputs);
    fuse_multiply_adds(&mut graph.nodes, &needs.use_counts);
    let mut needs = Liveness::analyze(&graph, outputs);
    needs.mark_skippable_scopes(&graph);

    let mut carried = vec![Vec::new(); graph.scopes.len()];
    for (index, node) in needs.live_nodes(&graph).filter(|(_, node)| node.kind == IrNodeKind::LoopPhi) {
        carried[node.scope].push(ValueId(index));
    }
    let mut writer = Emitter {
        live_range_ends: live_range_ends(&graph, &needs, &carried, outputs),
        registers: vec![Register::default(); graph.nodes.len()],
        program: Program { slot_count: 1, ..Program::default() },
        graph: &graph,
        liveness: &needs,
        loop_phis: carried,
        free_registers: Vec::new(),
        scope_starts: Vec::new(),
    };
    for (index, node) in needs.live_nodes(&graph) {
        if let IrNodeKind::Input(input) = node.kind {
            let register = writer.allocate_register(ValueId(index));
            writer.program.inputs.push((input, register));
        }
    }
    needs.live_nodes(&graph).for_each(|(index, node)| writer.emit(ValueId(index), node));
    Program { outputs: outputs.iter().map(|id| writer.registers[id.0]).collect(), ..writer.program }
}

/// How often each node is read, and which scopes are kept.
struct Liveness {
    use_counts: Vec<u32>,
    live_scopes: Vec<bool>,
}

impl Liveness {
    fn analyze(graph: &GraphData, outputs: &[ValueId]) -> Self {
        let mut needs = Self { use_counts: vec![0; graph.nodes.len()], live_scopes: vec![false; graph.scopes.len()] };
        needs.mark_live(graph, outputs.to_vec());
        needs
    }

    fn mark_live(&mut self, graph: &GraphData, mut pending: Vec<ValueId>) {
        while let Some(ValueId(index)) = pending.pop() {
            self.use_counts[index] += 1;
            let node = &graph.nodes[index];
            if self.use_counts[index] == 1 {
                pending.extend(&node.arguments);
                // A loop does nothing but through the values that it carries.
                if node.kind == IrNodeKind::LoopPhi && !std::mem::replace(&mut self.live_scopes[node.scope], true) {
                    pending.push(graph.scopes[node.scope].mask);
                }
            }
        }
    }

    fn mark_skippable_scopes(&mut self, graph: &GraphData) {
        let mut costs = vec![0; graph.scopes.len()];
        for (_, node) in self.live_nodes(graph).filter(|(_, node)| node.is_varying) {
            costs[node.scope] +=
                if matches!(node.kind, IrNodeKind::Call(_) | IrNodeKind::LoopPhi) { MIN_SKIP_COST } else { 1 };
        }
        for (index, scope) in graph.scopes.iter().enumerate().skip(1).rev() {
            costs[scope.parent] += costs[index];
            if !scope.is_loop && costs[index] >= MIN_SKIP_COST {
                self.live_scopes[index] = true;
                self.mark_live(graph, vec![scope.mask]);
            }
        }
    }

    fn live_nodes<'a>(&self, graph: &'a GraphData) -> impl Iterator<Item = (usize, &'a IrNode)> {
        graph.nodes.iter().enumerate().filter(|&(index, node)| match node.kind {
            IrNodeKind::ScopeBegin | IrNodeKind::ScopeEnd => self.live_scopes[node.scope],
            _ => self.use_counts[index] > 0,
        })
    }
}

/// Joins a product with the sum or the difference that alone reads it.
fn fuse_multiply_adds(nodes: &mut [IrNode], uses: &[u32]) {
    for index in 0..nodes.len() {
        let ops = match nodes[index].kind {
            IrNodeKind::Op(Op::Add) => [Op::MulAdd, Op::MulAdd],
            IrNodeKind::Op(Op::Sub) => [Op::MulSub, Op::NegMulAdd],
            _ => continue,
        };
        let terms = nodes[index].arguments.clone();
        let is_product = |&ValueId(term): &ValueId| {
            nodes[term].kind == IrNodeKind::Op(Op::Mul) && nodes[term].is_varying && uses[term] == 1
        };
        if let Some(side) = terms.iter().position(is_product) {
            let mut arguments = nodes[terms[side].0].arguments.clone();
            arguments.push(terms[1 - side]);
            (nodes[index].kind, nodes[index].arguments) = (IrNodeKind::Op(ops[side]), arguments);
        }
    }
}

/// For each node, those whose registers are free once it has read them.
fn live_range_ends(
    graph: &GraphData,
    needs: &Liveness,
    carried: &[Vec<ValueId>],
    outputs: &[ValueId],
) -> Vec<Vec<ValueId>> {
    let (mut last_uses, mut loops) = (vec![0; graph.nodes.len()], Vec::<usize>::new());
    for (index, node) in needs.live_nodes(graph) {
        let (scope, own) = (&graph.scopes[node.scope], carried[node.scope].iter());
        let read: Vec<ValueId> = match node.kind {
            IrNodeKind::ScopeBegin if scope.is_loop => own.map(|id| graph.nodes[id.0].arguments[0]).collect(),
            IrNodeKind::ScopeEnd if scope.is_loop => {
                own.flat_map(|&id| [id, graph.nodes[id.0].arguments[1]]).chain([scope.mask]).collect()
            }
            IrNodeKind::ScopeBegin => vec![scope.mask],
            IrNodeKind::LoopPhi | IrNodeKind::CallResult => Vec::new(),
            _ => node.arguments.to_vec(),
        };
        for ValueId(value) in read {
            // What a loop reads from before it must last through all of its turns.
            let around = loops.iter().map(|&scope| &graph.scopes[scope]).find(|scope| scope.begin.0 > value);
            last_uses[value] = last_uses[value].max(around.and_then(|scope| scope.end).map_or(index, |end| end.0));
        }
        match node.kind {
            IrNodeKind::ScopeBegin if scope.is_loop => loops.push(node.scope),
            IrNodeKind::ScopeEnd if scope.is_loop => _ = loops.pop(),
            _ => {}
        }
    }
    outputs.iter().for_each(|id| last_uses[id.0] = 0);
    let mut endings = vec![Vec::new(); graph.nodes.len()];
    for (value, &last) in
        last_uses.iter().enumerate().filter(|&(value, &last)| last > 0 && graph.nodes[value].is_varying)
    {
        endings[last].push(ValueId(value));
    }
    endings
}

struct Emitter<'a> {
    graph: &'a GraphData,
    liveness: &'a Liveness,
    /// By scope.
    loop_phis: Vec<Vec<ValueId>>,
    live_range_ends: Vec<Vec<ValueId>>,
    registers: Vec<Register>,
    free_registers: Vec<Register>,
    /// The first step of each open scope.
    scope_starts: Vec<usize>,
    program: Program,
}

impl Emitter<'_> {
    fn allocate_register(&mut self, id: ValueId) -> Register {
        let is_varying = self.graph.nodes[id.0].is_varying;
        self.registers[id.0] = self.free_registers.pop_if(|_| is_varying).unwrap_or_else(|| {
            let first = self.program.slot_count as u32;
            self.program.slot_count += if is_varying { BATCH_VECTORS } else { 1 };
            Register { base: first, stride: is_varying.into() }
        });
        self.registers[id.0]
    }

    fn release_registers(&mut self, after: ValueId) {
        self.free_registers.extend(self.live_range_ends[after.0].iter().map(|id| self.registers[id.0]));
    }

    fn emit(&mut self, id: ValueId, node: &IrNode) {
        if matches!(node.kind, IrNodeKind::ScopeBegin | IrNodeKind::ScopeEnd) {
            self.emit_scope_boundary(node);
            return self.release_registers(id);
        }
        self.release_registers(id);
        let from: Box<[Register]> = node.arguments.iter().map(|id| self.registers[id.0]).collect();
        let step = match node.kind.clone() {
            IrNodeKind::Constant(bits) => {
                let register = self.allocate_register(id);
                return self.program.constants.push((register, bits));
            }
            IrNodeKind::Op(op) => Instruction::Op {
                op,
                to: self.allocate_register(id),
                from: std::array::from_fn(|at| from.get(at).copied().unwrap_or_default()),
            },
            IrNodeKind::Load(buffer, offset) => {
                Instruction::Load { buffer: buffer.into(), offset, to: self.allocate_register(id), from: from[0] }
            }
            IrNodeKind::BufferLength(buffer) => {
                Instruction::BufferLength { buffer: buffer.into(), to: self.allocate_register(id) }
            }
            IrNodeKind::Call(call) => {
                let results: [ValueId; CALL_RESULTS] = std::array::from_fn(|index| ValueId(id.0 + 1 + index));
                let to = results
                    .map(|result| (self.liveness.use_counts[result.0] > 0).then(|| self.allocate_register(result)));
                Instruction::Call { call: call.into(), to: to.into(), from }
            }
            _ => return,
        };
        if node.is_varying { &mut self.program.body } else { &mut self.program.prologue }.push(step);
    }

    fn emit_scope_boundary(&mut self, node: &IrNode) {
        let (scope, here) = (self.graph.scopes[node.scope], self.program.body.len());
        let mask = self.registers[scope.mask.0];
        match (node.kind == IrNodeKind::ScopeBegin, scope.is_loop) {
            (true, false) => {
                self.scope_starts.push(here);
                self.program.body.push(Instruction::SkipIfNone { mask, to: 0 });
            }
            (false, false) => {
                if let Some(Instruction::SkipIfNone { to, .. }) =
                    self.scope_starts.pop().map(|start| &mut self.program.body[start])
                {
                    *to = here;
                }
            }
            (true, true) => {
                self.loop_phis[node.scope].clone().into_iter().for_each(|id| _ = self.allocate_register(id));
                self.emit_phi_copies(node.scope, 0);
                self.scope_starts.push(self.program.body.len());
            }
            (false, true) => {
                self.program
                    .body
                    .push(Instruction::ExitLoopIfNone { mask, to: here + self.loop_phis[node.scope].len() + 2 });
                self.emit_phi_copies(node.scope, 1);
                self.program.body.extend(self.scope_starts.pop().map(|to| Instruction::Jump { to }));
            }
        }
    }

    fn emit_phi_copies(&mut self, scope: usize, argument: usize) {
        for id in &self.loop_phis[scope] {
            let from = self.registers[self.graph.nodes[id.0].arguments[argument].0];
            self.program.body.push(Instruction::Op { op: Op::Copy, to: self.registers[id.0], from: [from; 3] });
        }
    }
}
