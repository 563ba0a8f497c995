//! Turns a graph into a program.
//!
//! Nodes keep their order. Dead code is removed, products are fused with sums, uniform values go into the prologue, and
//! registers are allocated by a linear scan over live ranges (Poletto and Sarkar, 1999), with no spilling.

use super::{
    graph::{GraphData, IrNode, IrNodeKind, ScopeKind, ValueId},
    kernels::Op,
    program::{BATCH_VECTORS, Instruction, Program, Register},
};

/// A branch with fewer instructions than this costs less to run than to test its mask.
const MIN_SKIP_COST: usize = 6;

/// The argument of a phi that it takes on entry to its loop.
const PHI_INITIAL: usize = 0;
/// The argument of a phi that it takes for each later iteration.
const PHI_BACK_EDGE: usize = 1;

/// Makes the program that computes these values.
pub fn schedule(mut graph: GraphData, outputs: &[ValueId]) -> Program {
    // Fusing needs to know which products have only one use.
    let unfused = Liveness::analyze(&graph, outputs);
    fuse_multiply_adds(&mut graph.nodes, &unfused.use_counts);

    // Fusing has left its products dead.
    let mut liveness = Liveness::analyze(&graph, outputs);
    liveness.keep_skippable_branches(&graph);

    // The graph's order is a valid one to run in, so a single pass emits the instructions.
    let mut emitter = Emitter::new(&graph, &liveness, outputs);
    emitter.allocate_inputs();
    for (id, node) in liveness.live_nodes(&graph) {
        emitter.emit(id, node);
    }
    emitter.finish(outputs)
}

/// Which nodes and scopes the outputs depend on.
struct Liveness {
    /// For each node, how often a live node or an output reads it.
    use_counts: Vec<u32>,
    /// For each scope, whether the program has its jumps. The live nodes of any other scope run unconditionally.
    live_scopes: Vec<bool>,
}

impl Liveness {
    fn analyze(graph: &GraphData, outputs: &[ValueId]) -> Self {
        let mut liveness =
            Self { use_counts: vec![0; graph.nodes.len()], live_scopes: vec![false; graph.scopes.len()] };
        liveness.mark_live(graph, outputs.to_vec());
        liveness
    }

    /// Counts a use of each of these values, and marks all that they depend on.
    fn mark_live(&mut self, graph: &GraphData, mut pending: Vec<ValueId>) {
        while let Some(ValueId(index)) = pending.pop() {
            self.use_counts[index] += 1;
            // Arguments are followed at a node's first use only, which also ends the cycle through a phi's back edge.
            if self.use_counts[index] > 1 {
                continue;
            }

            let node = &graph.nodes[index];
            pending.extend(&node.arguments);
            // A loop has no effect except through its phis, so it is live once one of them is.
            if node.kind == IrNodeKind::LoopPhi && !self.live_scopes[node.scope] {
                self.live_scopes[node.scope] = true;
                pending.push(graph.scopes[node.scope].mask);
            }
        }
    }

    /// Keeps the branches that hold enough work to be worth skipping, and their masks.
    fn keep_skippable_branches(&mut self, graph: &GraphData) {
        // Uniform nodes cost a branch nothing, since they are in the prologue. A call or a loop is always worth a test.
        let mut costs = vec![0; graph.scopes.len()];
        for (_, node) in self.live_nodes(graph).filter(|(_, node)| node.is_varying) {
            let is_costly = matches!(node.kind, IrNodeKind::Call(_) | IrNodeKind::LoopPhi);
            costs[node.scope] += if is_costly { MIN_SKIP_COST } else { 1 };
        }

        // In reverse, each scope comes before its parent, whose cost includes it. The root is left out.
        for (index, scope) in graph.scopes.iter().enumerate().skip(1).rev() {
            costs[scope.parent] += costs[index];
            if scope.kind == ScopeKind::Branch && costs[index] >= MIN_SKIP_COST {
                self.live_scopes[index] = true;
                // The test reads the mask, which nothing else may have needed.
                self.mark_live(graph, vec![scope.mask]);
            }
        }
    }

    /// The nodes that the program has, in order.
    fn live_nodes<'a>(&self, graph: &'a GraphData) -> impl Iterator<Item = (ValueId, &'a IrNode)> {
        let nodes = graph.nodes.iter().enumerate().map(|(index, node)| (ValueId(index), node));
        nodes.filter(|&(id, node)| match node.kind {
            IrNodeKind::ScopeBegin | IrNodeKind::ScopeEnd => self.live_scopes[node.scope],
            _ => self.use_counts[id.0] > 0,
        })
    }

    /// For each scope, its live phis.
    fn phis_by_scope(&self, graph: &GraphData) -> Vec<Vec<ValueId>> {
        let mut phis = vec![Vec::new(); graph.scopes.len()];
        for (id, node) in self.live_nodes(graph) {
            if node.kind == IrNodeKind::LoopPhi {
                debug_assert_eq!(node.arguments.len(), 2, "a phi has been given its back edge");
                phis[node.scope].push(id);
            }
        }
        phis
    }
}

/// Fuses each varying product with the sum or the difference that is its only use.
fn fuse_multiply_adds(nodes: &mut [IrNode], use_counts: &[u32]) {
    for index in 0..nodes.len() {
        // The fused operation for a product on the left, and for one on the right.
        let fused_ops = match nodes[index].kind {
            IrNodeKind::Op(Op::Add) => [Op::MulAdd, Op::MulAdd],
            IrNodeKind::Op(Op::Sub) => [Op::MulSub, Op::NegMulAdd],
            _ => continue,
        };
        let terms = nodes[index].arguments.clone();
        // A uniform product is cheaper left in the prologue, and one with other uses would be computed twice.
        let can_fuse = |&ValueId(term): &ValueId| {
            nodes[term].kind == IrNodeKind::Op(Op::Mul) && nodes[term].is_varying && use_counts[term] == 1
        };
        let Some(side) = terms.iter().position(can_fuse) else { continue };

        // The sum's node takes the two factors, and then its other term.
        let mut arguments = nodes[terms[side].0].arguments.clone();
        arguments.push(terms[1 - side]);
        nodes[index].kind = IrNodeKind::Op(fused_ops[side]);
        nodes[index].arguments = arguments;
    }
}

/// The values whose registers the instructions of a node read. `phis` are those of the node's scope.
fn values_read_by(graph: &GraphData, node: &IrNode, phis: &[ValueId]) -> Vec<ValueId> {
    let scope = &graph.scopes[node.scope];
    let argument = |phi: ValueId, index: usize| graph.nodes[phi.0].arguments[index];
    match (&node.kind, scope.kind) {
        (IrNodeKind::ScopeBegin, ScopeKind::Branch) => vec![scope.mask],
        // A phi's copies are made at the two ends of its loop, and it keeps its register until the last of them.
        (IrNodeKind::ScopeBegin, ScopeKind::Loop) => phis.iter().map(|&phi| argument(phi, PHI_INITIAL)).collect(),
        (IrNodeKind::ScopeEnd, ScopeKind::Loop) => {
            let copied = phis.iter().flat_map(|&phi| [phi, argument(phi, PHI_BACK_EDGE)]);
            copied.chain([scope.mask]).collect()
        }
        // These have no instructions of their own.
        (IrNodeKind::LoopPhi | IrNodeKind::CallResult, _) => Vec::new(),
        _ => node.arguments.to_vec(),
    }
}

/// For each node, the varying values whose live ranges end at it.
fn live_range_ends(
    graph: &GraphData,
    liveness: &Liveness,
    phis_by_scope: &[Vec<ValueId>],
    outputs: &[ValueId],
) -> Vec<Vec<ValueId>> {
    /// The last use of a value that keeps its register. Node 0 is a constant, which reads nothing.
    const NEVER: usize = 0;

    let mut last_uses = vec![NEVER; graph.nodes.len()];
    let mut open_loops: Vec<usize> = Vec::new();
    for (id, node) in liveness.live_nodes(graph) {
        for ValueId(value) in values_read_by(graph, node, &phis_by_scope[node.scope]) {
            // A value from before a loop is read in every iteration, so it lives to the end of the outermost such loop.
            let outermost = open_loops.iter().map(|&scope| &graph.scopes[scope]).find(|scope| scope.begin.0 > value);
            let needed_until = outermost.and_then(|scope| scope.end).unwrap_or(id);
            last_uses[value] = last_uses[value].max(needed_until.0);
        }
        match (&node.kind, graph.scopes[node.scope].kind) {
            (IrNodeKind::ScopeBegin, ScopeKind::Loop) => open_loops.push(node.scope),
            (IrNodeKind::ScopeEnd, ScopeKind::Loop) => _ = open_loops.pop(),
            _ => {}
        }
    }
    // The host reads the outputs after the last instruction, so their registers are never freed.
    for output in outputs {
        last_uses[output.0] = NEVER;
    }

    // Uniform values keep their registers, since every batch reads them.
    let mut ends = vec![Vec::new(); graph.nodes.len()];
    for (value, &last_use) in last_uses.iter().enumerate() {
        if last_use != NEVER && graph.nodes[value].is_varying {
            ends[last_use].push(ValueId(value));
        }
    }
    ends
}

/// Writes a program's instructions, and allocates registers as it goes.
struct Emitter<'a> {
    graph: &'a GraphData,
    liveness: &'a Liveness,
    phis_by_scope: Vec<Vec<ValueId>>,
    live_range_ends: Vec<Vec<ValueId>>,
    /// For each node that has been emitted, its register.
    registers: Vec<Register>,
    /// Varying registers whose values are dead.
    free_registers: Vec<Register>,
    /// For each open scope, the index of its first instruction in the body.
    scope_starts: Vec<usize>,
    program: Program,
}

impl<'a> Emitter<'a> {
    fn new(graph: &'a GraphData, liveness: &'a Liveness, outputs: &[ValueId]) -> Self {
        let phis_by_scope = liveness.phis_by_scope(graph);
        Self {
            graph,
            liveness,
            live_range_ends: live_range_ends(graph, liveness, &phis_by_scope, outputs),
            phis_by_scope,
            registers: vec![Register::default(); graph.nodes.len()],
            free_registers: Vec::new(),
            scope_starts: Vec::new(),
            // Slot 0 is the default register's.
            program: Program { slot_count: 1, ..Program::default() },
        }
    }

    /// Gives the inputs their registers. These come first, since the host writes them before any instruction runs.
    fn allocate_inputs(&mut self) {
        for (id, node) in self.liveness.live_nodes(self.graph) {
            if let IrNodeKind::Input(input) = node.kind {
                let register = self.allocate_register(id);
                self.program.inputs.push((input, register));
            }
        }
    }

    fn finish(self, outputs: &[ValueId]) -> Program {
        debug_assert!(self.scope_starts.is_empty(), "every scope has ended");
        let outputs = outputs.iter().map(|id| self.registers[id.0]).collect();
        Program { outputs, ..self.program }
    }

    /// Gives a value a free register, or else a new one.
    fn allocate_register(&mut self, id: ValueId) -> Register {
        let is_varying = self.graph.nodes[id.0].is_varying;
        // The free registers are all of a batch's size. A uniform value could not share one anyway, since the body
        // would overwrite it before the next batch.
        let reused = if is_varying { self.free_registers.pop() } else { None };
        let register = reused.unwrap_or_else(|| {
            let base = self.program.slot_count as u32;
            self.program.slot_count += if is_varying { BATCH_VECTORS } else { 1 };
            Register { base, stride: is_varying.into() }
        });
        self.registers[id.0] = register;
        register
    }

    /// Frees the registers of the values that this node is the last to read.
    fn release_registers(&mut self, reader: ValueId) {
        let dead = &self.live_range_ends[reader.0];
        self.free_registers.extend(dead.iter().map(|id| self.registers[id.0]));
    }

    fn emit(&mut self, id: ValueId, node: &IrNode) {
        if matches!(node.kind, IrNodeKind::ScopeBegin | IrNodeKind::ScopeEnd) {
            // A boundary may make several copies, so none of them may take a register that another still reads.
            self.emit_scope_boundary(node);
            self.release_registers(id);
        } else {
            // One instruction reads its arguments before it writes, so its result may take one of their registers.
            self.release_registers(id);
            self.emit_value(id, node);
        }
    }

    fn emit_value(&mut self, id: ValueId, node: &IrNode) {
        // A phi's back edge has no register yet, but a phi makes no use of these.
        let arguments: Box<[Register]> = node.arguments.iter().map(|id| self.registers[id.0]).collect();
        let instruction = match node.kind.clone() {
            IrNodeKind::Constant(bits) => {
                let register = self.allocate_register(id);
                self.program.constants.push((register, bits));
                return;
            }
            IrNodeKind::Op(op) => {
                // The interpreter loads three arguments, so the missing ones get the default register.
                let padded = std::array::from_fn(|index| arguments.get(index).copied().unwrap_or_default());
                Instruction::Op { op, result: self.allocate_register(id), arguments: padded }
            }
            IrNodeKind::Load { buffer, offset } => {
                let result = self.allocate_register(id);
                Instruction::Load { buffer: buffer.into(), offset, result, index: arguments[0] }
            }
            IrNodeKind::BufferLength(buffer) => {
                Instruction::BufferLength { buffer: buffer.into(), result: self.allocate_register(id) }
            }
            IrNodeKind::Call(call) => {
                let results = id.call_results().map(|result| {
                    let is_read = self.liveness.use_counts[result.0] > 0;
                    is_read.then(|| self.allocate_register(result))
                });
                Instruction::Call { call: call.into(), results: results.into(), arguments }
            }
            // Inputs, results and phis are written by the host, their call and their loop.
            _ => return,
        };

        // A uniform value is hoisted even out of a branch. That is safe, since no instruction can fault or has a side
        // effect.
        if node.is_varying {
            self.program.body.push(instruction);
        } else {
            self.program.prologue.push(instruction);
        }
    }

    fn emit_scope_boundary(&mut self, node: &IrNode) {
        let scope = self.graph.scopes[node.scope];
        // A loop's mask is computed inside it, so this register is valid at the loop's end only.
        let mask = self.registers[scope.mask.0];
        let is_begin = node.kind == IrNodeKind::ScopeBegin;
        match scope.kind {
            ScopeKind::Branch if is_begin => self.begin_branch(mask),
            ScopeKind::Branch => self.end_branch(),
            ScopeKind::Loop if is_begin => self.begin_loop(node.scope),
            ScopeKind::Loop => self.end_loop(node.scope, mask),
        }
    }

    /// Emits the jump over a branch. [`Self::end_branch`] sets its target.
    fn begin_branch(&mut self, mask: Register) {
        self.scope_starts.push(self.program.body.len());
        self.program.body.push(Instruction::SkipIfNone { mask, target: 0 });
    }

    fn end_branch(&mut self) {
        let end = self.program.body.len();
        if let Some(start) = self.scope_starts.pop()
            && let Instruction::SkipIfNone { target, .. } = &mut self.program.body[start]
        {
            *target = end;
        }
    }

    /// Gives a loop's phis their registers and their initial values.
    fn begin_loop(&mut self, scope: usize) {
        for phi in self.phis_by_scope[scope].clone() {
            self.allocate_register(phi);
        }
        self.emit_phi_copies(scope, PHI_INITIAL);
        // The jump back lands after these copies, which run only on entry.
        self.scope_starts.push(self.program.body.len());
    }

    /// Emits a loop's exit test, the copies of its back edges, and the jump to its start.
    fn end_loop(&mut self, scope: usize, mask: Register) {
        // The exit goes past itself, the copies and the jump.
        let after_loop = self.program.body.len() + self.phis_by_scope[scope].len() + 2;
        self.program.body.push(Instruction::ExitLoopIfNone { mask, target: after_loop });
        self.emit_phi_copies(scope, PHI_BACK_EDGE);
        if let Some(start) = self.scope_starts.pop() {
            self.program.body.push(Instruction::Jump { target: start });
        }
    }

    /// Copies one of the two arguments of each of a loop's phis into the phi's register.
    fn emit_phi_copies(&mut self, scope: usize, argument: usize) {
        for phi in &self.phis_by_scope[scope] {
            let source = self.graph.nodes[phi.0].arguments[argument];
            let arguments = [self.registers[source.0]; 3];
            self.program.body.push(Instruction::Op { op: Op::Copy, result: self.registers[phi.0], arguments });
        }
    }
}
