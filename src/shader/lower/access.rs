//! Indexing, and loads and stores through pointers. Every index is clamped.

use naga::{ArraySize, TypeInner};

use super::{scope::Lowering, value::Value};
use crate::shader::{
    graph::{Graph, Id, Source, Term, ZERO},
    interface::{Buffer, Fault},
    kernels::Op,
};

fn clamped(graph: &Graph, index: Id, len: impl Term) -> Id {
    graph.binary(Op::UnsignedMin, index, graph.binary(Op::IntSub, len, 1u32))
}

fn part_of(graph: &Graph, whole: &Value, index: Id) -> Value {
    let (parts, index) = (whole.parts(), clamped(graph, index, whole.parts().len() as u32));
    if let Some(index) = graph.constant(index) {
        return parts[index as usize].clone();
    }
    if let Some(words) = whole.scalars().into_iter().map(|id| graph.constant(id)).collect::<Option<Vec<_>>>() {
        let (base, mut offsets) = (graph.binary(Op::IntMul, index, (words.len() / parts.len()) as u32), 0..);
        let table = Buffer::Table(words.into());
        return parts[0].map(&mut |_| graph.node(Source::Load(table.clone(), offsets.next().unwrap_or(0)), &[base]));
    }
    (1u32..).zip(&parts[1..]).fold(parts[0].clone(), |chosen, (place, part)| {
        let is_chosen = graph.binary(Op::IntEqual, index, place);
        Value::zip([part, &chosen], &|[part, chosen]| graph.select(is_chosen, part, chosen))
    })
}

fn with_part(graph: &Graph, whole: &Value, path: &[Id], value: &Value) -> Value {
    let Some((&index, rest)) = path.split_first() else { return value.clone() };
    let index = clamped(graph, index, whole.parts().len() as u32);
    let part = |(place, old): (u32, &Value)| match graph.constant(index) {
        Some(index) if index == place => with_part(graph, old, rest, value),
        Some(_) => old.clone(),
        None => {
            let is_chosen = graph.binary(Op::IntEqual, index, place);
            Value::zip([&with_part(graph, old, rest, value), old], &|[new, old]| graph.select(is_chosen, new, old))
        }
    };
    (0..).zip(whole.parts()).map(part).collect()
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
    pub fn index(&self, whole: Value, ty: &TypeInner, index: Id) -> Result<Value, Fault> {
        let graph = self.graph;
        let (buffer, base, offset) = match whole {
            Value::List(_) => return Ok(part_of(graph, &whole, index)),
            Value::Variable { cell, mut path } => {
                path.push(index);
                return Ok(Value::Variable { cell, path });
            }
            Value::Memory { ref buffer, base, offset } => (buffer.clone(), base, offset),
            _ => return Err("it has an array of bindings".into()),
        };
        let (len, stride) = match self.pointee(ty) {
            TypeInner::Struct { members, .. } => {
                let member = &members[graph.constant(index).unwrap_or(0) as usize];
                return Ok(Value::Memory { buffer, base, offset: offset + member.offset / 4 });
            }
            TypeInner::Array { .. } if buffer == Buffer::Mesh => return Ok(whole),
            TypeInner::Vector { size, .. } => (u32::from(size).id(graph), 1),
            TypeInner::Matrix { columns, rows, .. } => {
                (u32::from(columns).id(graph), u32::from(rows).next_power_of_two())
            }
            TypeInner::Array { size: ArraySize::Constant(len), stride, .. } => (len.get().id(graph), stride / 4),
            TypeInner::Array { stride, .. } => (self.array_length(&whole, ty), stride / 4),
            _ => return Err("it has an array of bindings".into()),
        };
        let index = clamped(graph, index, len);
        Ok(match graph.constant(index) {
            Some(index) => Value::Memory { buffer, base, offset: offset.saturating_add(index.saturating_mul(stride)) },
            None => {
                let base = graph.binary(Op::IntAdd, base, graph.binary(Op::IntMul, index, stride));
                Value::Memory { buffer, base, offset }
            }
        })
    }

    pub fn array_length(&self, pointer: &Value, ty: &TypeInner) -> Id {
        let (Value::Memory { buffer, offset, .. }, TypeInner::Array { stride, .. }) = (pointer, self.pointee(ty))
        else {
            return ZERO;
        };
        let words = self.graph.binary(Op::IntSub, self.graph.node(Source::Length(buffer.clone()), &[]), *offset);
        self.graph.binary(Op::UnsignedDiv, words, stride / 4)
    }

    /// `ty` is the type of the result.
    pub fn load(&self, pointer: &Value, ty: &TypeInner) -> Result<Value, Fault> {
        let graph = self.graph;
        match *pointer {
            Value::Variable { cell, ref path } => {
                Ok(path.iter().fold(self.state.cells[cell].clone(), |whole, &index| part_of(graph, &whole, index)))
            }
            Value::Memory { ref buffer, base, offset } => {
                Value::of_type(self.module, ty, offset.min(1 << 30), &|offset| match self.setting.known_word {
                    Some((at, word)) if (buffer, base, offset) == (&Buffer::Material(0), ZERO, at) => word.id(graph),
                    _ => graph.node(Source::Load(buffer.clone(), offset), &[base]),
                })
            }
            _ => Err("it loads from something that is no variable".into()),
        }
    }

    pub fn store(&mut self, pointer: &Value, value: &Value) -> Result<(), Fault> {
        let Value::Variable { cell, path } = pointer else { return Err("it writes to a storage buffer".into()) };
        self.state.cells[*cell] = with_part(self.graph, &self.state.cells[*cell], path, value);
        Ok(())
    }
}
