//! Indexing, and loads and stores through pointers. Every index is clamped.

use naga::{ArraySize, TypeInner};

use super::{context::Lowering, value::Value};
use crate::shader::{
    graph::{GraphBuilder, IrNodeKind, Operand, ValueId, ZERO},
    interface::{CompileError, ShaderBufferId},
    kernels::Op,
};

fn clamp_index(graph: &GraphBuilder, index: ValueId, len: impl Operand) -> ValueId {
    graph.binary(Op::UnsignedMin, index, graph.binary(Op::IntSub, len, 1u32))
}

fn extract_component(graph: &GraphBuilder, whole: &Value, index: ValueId) -> Value {
    let (parts, index) = (whole.components(), clamp_index(graph, index, whole.components().len() as u32));
    if let Some(index) = graph.as_constant(index) {
        return parts[index as usize].clone();
    }
    if let Some(words) = whole.scalars().into_iter().map(|id| graph.as_constant(id)).collect::<Option<Vec<_>>>() {
        let (base, mut offsets) = (graph.binary(Op::IntMul, index, (words.len() / parts.len()) as u32), 0..);
        let table = ShaderBufferId::ConstantArray(words.into());
        return parts[0]
            .map(&mut |_| graph.intern(IrNodeKind::Load(table.clone(), offsets.next().unwrap_or(0)), &[base]));
    }
    (1u32..).zip(&parts[1..]).fold(parts[0].clone(), |chosen, (place, part)| {
        let is_chosen = graph.binary(Op::IntEqual, index, place);
        Value::zip([part, &chosen], &|[part, chosen]| graph.select(is_chosen, part, chosen))
    })
}

fn insert_component(graph: &GraphBuilder, whole: &Value, path: &[ValueId], value: &Value) -> Value {
    let Some((&index, rest)) = path.split_first() else { return value.clone() };
    let index = clamp_index(graph, index, whole.components().len() as u32);
    let part = |(place, old): (u32, &Value)| match graph.as_constant(index) {
        Some(index) if index == place => insert_component(graph, old, rest, value),
        Some(_) => old.clone(),
        None => {
            let is_chosen = graph.binary(Op::IntEqual, index, place);
            Value::zip([&insert_component(graph, old, rest, value), old], &|[new, old]| {
                graph.select(is_chosen, new, old)
            })
        }
    };
    (0..).zip(whole.components()).map(part).collect()
}

impl Lowering<'_> {
    fn pointee(&self, pointer: &TypeInner) -> TypeInner {
        match *pointer {
            TypeInner::Pointer { base, .. } => self.module.types[base].inner.clone(),
            TypeInner::ValuePointer { size: Some(size), scalar, .. } => TypeInner::Vector { size, scalar },
            TypeInner::ValuePointer { scalar, .. } => TypeInner::Scalar(scalar),
            _ => pointer.clone(),
        }
    }

    /// `ty` is the type of `whole`.
    pub fn lower_access(&self, whole: Value, ty: &TypeInner, index: ValueId) -> Result<Value, CompileError> {
        let graph = self.graph;
        let (buffer, base, offset) = match whole {
            Value::Composite(_) => return Ok(extract_component(graph, &whole, index)),
            Value::VariablePointer { variable: cell, mut path } => {
                path.push(index);
                return Ok(Value::VariablePointer { variable: cell, path });
            }
            Value::BufferPointer { ref buffer, base, offset } => (buffer.clone(), base, offset),
            _ => return Err("it has an array of bindings".into()),
        };
        let (len, stride) = match self.pointee(ty) {
            TypeInner::Struct { members, .. } => {
                let member = &members[graph.as_constant(index).unwrap_or(0) as usize];
                return Ok(Value::BufferPointer { buffer, base, offset: offset + member.offset / 4 });
            }
            TypeInner::Array { .. } if buffer == ShaderBufferId::Mesh => return Ok(whole),
            TypeInner::Vector { size, .. } => (u32::from(size).id(graph), 1),
            TypeInner::Matrix { columns, rows, .. } => {
                (u32::from(columns).id(graph), u32::from(rows).next_power_of_two())
            }
            TypeInner::Array { size: ArraySize::Constant(len), stride, .. } => (len.get().id(graph), stride / 4),
            TypeInner::Array { stride, .. } => (self.array_length(&whole, ty), stride / 4),
            _ => return Err("it has an array of bindings".into()),
        };
        let index = clamp_index(graph, index, len);
        Ok(match graph.as_constant(index) {
            Some(index) => {
                Value::BufferPointer { buffer, base, offset: offset.saturating_add(index.saturating_mul(stride)) }
            }
            None => {
                let base = graph.binary(Op::IntAdd, base, graph.binary(Op::IntMul, index, stride));
                Value::BufferPointer { buffer, base, offset }
            }
        })
    }

    pub fn array_length(&self, pointer: &Value, ty: &TypeInner) -> ValueId {
        let (Value::BufferPointer { buffer, offset, .. }, TypeInner::Array { stride, .. }) =
            (pointer, self.pointee(ty))
        else {
            return ZERO;
        };
        let words =
            self.graph.binary(Op::IntSub, self.graph.intern(IrNodeKind::BufferLength(buffer.clone()), &[]), *offset);
        self.graph.binary(Op::UnsignedDiv, words, stride / 4)
    }

    /// `ty` is the type of the result.
    pub fn load(&self, pointer: &Value, ty: &TypeInner) -> Result<Value, CompileError> {
        let graph = self.graph;
        match *pointer {
            Value::VariablePointer { variable: cell, ref path } => Ok(path
                .iter()
                .fold(self.state.variables[cell].clone(), |whole, &index| extract_component(graph, &whole, index))),
            Value::BufferPointer { ref buffer, base, offset } => {
                Value::from_layout(self.module, ty, offset.min(1 << 30), &|offset| match self
                    .options
                    .specialization_constant
                {
                    Some((at, word)) if (buffer, base, offset) == (&ShaderBufferId::Material(0), ZERO, at) => {
                        word.id(graph)
                    }
                    _ => graph.intern(IrNodeKind::Load(buffer.clone(), offset), &[base]),
                })
            }
            _ => Err("it loads from something that is no variable".into()),
        }
    }

    pub fn store(&mut self, pointer: &Value, value: &Value) -> Result<(), CompileError> {
        let Value::VariablePointer { variable: cell, path } = pointer else {
            return Err("it writes to a storage buffer".into());
        };
        self.state.variables[*cell] = insert_component(self.graph, &self.state.variables[*cell], path, value);
        Ok(())
    }
}
