//! Lowers indexing, and loads and stores through pointers. Every index is clamped to its array.
//!
//! Variables are split into scalars and have no memory, so an index that is not a constant becomes a chain of selects.

use naga::{ArraySize, TypeInner};

use super::{
    context::Lowering,
    value::{UNSUPPORTED_BINDING_ARRAY, Value, WORD_BYTES, column_stride},
};
use crate::shader::{
    graph::{GraphBuilder, IrNodeKind, Operand, ValueId, ZERO},
    interface::{CompileError, ShaderBufferId},
    kernels::Op,
};

/// A load's offset is limited to this, so that the offsets of its parts cannot overflow. It is past any buffer's end.
const MAX_LOAD_OFFSET: u32 = 1 << 30;

/// The comparison is unsigned, so a negative index gives the last element too.
fn clamp_index(graph: &GraphBuilder, index: ValueId, length: impl Operand) -> ValueId {
    let last = graph.binary(Op::IntSub, length, 1u32);
    graph.binary(Op::UnsignedMin, index, last)
}

/// Takes `accept` in the lanes where `condition` is true, and `reject` in the others.
fn select_value(graph: &GraphBuilder, condition: ValueId, accept: &Value, reject: &Value) -> Value {
    Value::zip([accept, reject], &|[accept, reject]| graph.select(condition, accept, reject))
}

/// Reads `composite[index]`.
fn extract_component(graph: &GraphBuilder, composite: &Value, index: ValueId) -> Value {
    let components = composite.components();
    let index = clamp_index(graph, index, components.len() as u32);
    if let Some(index) = graph.as_constant(index) {
        return components[index as usize].clone();
    }
    // A table takes one load for each scalar of the result, however long the array is.
    if let Some(component) = extract_from_constants(graph, composite, index) {
        return component;
    }

    // Each lane keeps the component whose position equals its index.
    let mut selected = components[0].clone();
    for (position, component) in (1u32..).zip(&components[1..]) {
        let is_selected = graph.binary(Op::IntEqual, index, position);
        selected = select_value(graph, is_selected, component, &selected);
    }
    selected
}

/// Reads `composite[index]` by loads from a table, if the composite is made of constants alone.
fn extract_from_constants(graph: &GraphBuilder, composite: &Value, index: ValueId) -> Option<Value> {
    let words: Vec<u32> = composite.scalars().into_iter().map(|id| graph.as_constant(id)).collect::<Option<_>>()?;
    let components = composite.components();
    // The table is packed: it has none of the padding that a buffer would.
    let stride = (words.len() / components.len()) as u32;
    let base = graph.binary(Op::IntMul, index, stride);
    let table = ShaderBufferId::ConstantArray(words.into());

    // Every component has the shape of the first.
    let mut offset = 0;
    Some(components[0].map(&mut |_| {
        let scalar = graph.load(table.clone(), base, offset);
        offset += 1;
        scalar
    }))
}

/// A copy of `composite` in which the part at `path` is `value`.
fn insert_component(graph: &GraphBuilder, composite: &Value, path: &[ValueId], value: &Value) -> Value {
    // At the end of the path, the whole part is replaced.
    let Some((&index, inner_path)) = path.split_first() else { return value.clone() };
    let index = clamp_index(graph, index, composite.components().len() as u32);

    let update = |(position, old): (u32, &Value)| match graph.as_constant(index) {
        Some(index) if index == position => insert_component(graph, old, inner_path, value),
        Some(_) => old.clone(),
        // Any component may be the one that is written, so each becomes a select.
        None => {
            let is_selected = graph.binary(Op::IntEqual, index, position);
            let new = insert_component(graph, old, inner_path, value);
            select_value(graph, is_selected, &new, old)
        }
    };
    (0..).zip(composite.components()).map(update).collect()
}

impl Lowering<'_> {
    /// The type that a pointer points to. Any other type is returned as it is.
    fn pointee(&self, pointer: &TypeInner) -> TypeInner {
        match *pointer {
            TypeInner::Pointer { base, .. } => self.module.types[base].inner.clone(),
            TypeInner::ValuePointer { size: Some(size), scalar, .. } => TypeInner::Vector { size, scalar },
            TypeInner::ValuePointer { scalar, .. } => TypeInner::Scalar(scalar),
            _ => pointer.clone(),
        }
    }

    /// Lowers `container[index]`, or the access to a member. `ty` is the type of `container`, and a pointer gives a
    /// pointer.
    pub fn lower_access(&self, container: Value, ty: &TypeInner, index: ValueId) -> Result<Value, CompileError> {
        match container {
            Value::Composite(_) => Ok(extract_component(self.graph, &container, index)),
            // Nothing is read yet. The path is followed when the pointer is loaded from or stored to.
            Value::VariablePointer { variable, mut path } => {
                path.push(index);
                Ok(Value::VariablePointer { variable, path })
            }
            _ => self.index_buffer(container, ty, index),
        }
    }

    /// Advances a pointer into a buffer to a member or an element of what it points to.
    fn index_buffer(&self, pointer: Value, ty: &TypeInner, index: ValueId) -> Result<Value, CompileError> {
        let graph = self.graph;
        let Value::BufferPointer { ref buffer, mut base, mut offset } = pointer else {
            return Err(UNSUPPORTED_BINDING_ARRAY.into());
        };
        let buffer = buffer.clone();

        // The number of elements, and the words from each to the next.
        let (length, stride) = match self.pointee(ty) {
            // A member's index is always a constant, and needs no clamp.
            TypeInner::Struct { members, .. } => {
                let member = &members[graph.as_constant(index).unwrap_or(0) as usize];
                return Ok(Value::BufferPointer { buffer, base, offset: offset + member.offset / WORD_BYTES });
            }
            // The host provides only the instance's own element of Bevy's array of meshes.
            TypeInner::Array { .. } if buffer == ShaderBufferId::Mesh => return Ok(pointer),
            TypeInner::Vector { size, .. } => (u32::from(size).id(graph), 1),
            TypeInner::Matrix { columns, rows, .. } => (u32::from(columns).id(graph), column_stride(rows)),
            TypeInner::Array { size: ArraySize::Constant(length), stride, .. } => {
                (length.get().id(graph), stride / WORD_BYTES)
            }
            // A runtime-sized array, whose length comes from its buffer's.
            TypeInner::Array { stride, .. } => (self.array_length(&pointer, ty), stride / WORD_BYTES),
            _ => return Err(UNSUPPORTED_BINDING_ARRAY.into()),
        };

        let index = clamp_index(graph, index, length);
        // A constant index costs no instruction, since it goes into the load's own offset.
        match graph.as_constant(index) {
            Some(index) => offset = offset.saturating_add(index.saturating_mul(stride)),
            None => base = graph.binary(Op::IntAdd, base, graph.binary(Op::IntMul, index, stride)),
        }
        Ok(Value::BufferPointer { buffer, base, offset })
    }

    /// The number of elements in a runtime-sized array, which fills the rest of its buffer.
    pub fn array_length(&self, pointer: &Value, ty: &TypeInner) -> ValueId {
        let graph = self.graph;
        let Value::BufferPointer { buffer, offset, .. } = pointer else { return ZERO };
        let TypeInner::Array { stride, .. } = self.pointee(ty) else { return ZERO };

        // The array is its whole buffer or the last member of it, so its start is a constant, and `base` is zero.
        let buffer_words = graph.intern(IrNodeKind::BufferLength(buffer.clone()), &[]);
        let array_words = graph.binary(Op::IntSub, buffer_words, *offset);
        graph.binary(Op::UnsignedDiv, array_words, stride / WORD_BYTES)
    }

    /// Reads through a pointer. `ty` is the type of the result.
    pub fn load(&self, pointer: &Value, ty: &TypeInner) -> Result<Value, CompileError> {
        match *pointer {
            Value::VariablePointer { variable, ref path } => {
                let mut value = self.state.variables[variable].clone();
                for &index in path {
                    value = extract_component(self.graph, &value, index);
                }
                Ok(value)
            }
            Value::BufferPointer { ref buffer, base, offset } => {
                let word_at = |offset| self.load_word(buffer, base, offset);
                Value::from_layout(self.module, ty, offset.min(MAX_LOAD_OFFSET), &word_at)
            }
            _ => Err("it loads from something that is no variable".into()),
        }
    }

    /// Reads the word of a buffer at `base + offset`, which is a constant if the shader is specialised for it.
    fn load_word(&self, buffer: &ShaderBufferId, base: ValueId, offset: u32) -> ValueId {
        if let Some(constant) = self.options.specialization_constant
            && *buffer == ShaderBufferId::Material(constant.binding)
            && base == ZERO
            && offset == constant.word_index
        {
            return constant.value.id(self.graph);
        }
        self.graph.load(buffer.clone(), base, offset)
    }

    /// Writes through a pointer to a variable. No mask is needed, since the other lanes have a state of their own.
    pub fn store(&mut self, pointer: &Value, value: &Value) -> Result<(), CompileError> {
        // Buffers are read-only here, which is what lets loads be shared and hoisted.
        let Value::VariablePointer { variable, path } = pointer else {
            return Err("it writes to a storage buffer".into());
        };
        let stored = &mut self.state.variables[*variable];
        *stored = insert_component(self.graph, stored, path, value);
        Ok(())
    }
}
