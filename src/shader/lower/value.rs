//! WGSL's values, as trees of a graph's scalars.

use std::rc::Rc;

use naga::{ArraySize, Handle, Module, Type, TypeInner};

use crate::shader::{
    graph::{ValueId, ZERO},
    interface::{CompileError, ShaderBufferId, ShaderImage},
};

/// The most bytes in one value or variable. Buffers may be larger.
const MAX_VALUE_BYTES: u32 = 1 << 14;

#[derive(Clone, Debug)]
pub enum Value {
    Scalar(ValueId),
    /// A vector's components, a matrix's columns, an array's elements or a structure's members.
    Composite(Rc<[Value]>),
    /// A pointer to a variable, or to a part of it by an index at each level.
    VariablePointer {
        variable: usize,
        path: Vec<ValueId>,
    },
    /// A pointer to the word that is `offset` past `base`.
    BufferPointer {
        buffer: ShaderBufferId,
        base: ValueId,
        offset: u32,
    },
    Image(ShaderImage),
    Sampler(u32),
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(parts: I) -> Self {
        Self::Composite(parts.into_iter().collect())
    }
}

impl FromIterator<ValueId> for Value {
    fn from_iter<I: IntoIterator<Item = ValueId>>(parts: I) -> Self {
        parts.into_iter().map(Self::Scalar).collect()
    }
}

impl Value {
    /// Of a valid module's scalar.
    pub fn id(&self) -> ValueId {
        if let Self::Scalar(id) = self { *id } else { ZERO }
    }

    pub fn components(&self) -> &[Value] {
        if let Self::Composite(parts) = self { parts } else { &[] }
    }

    pub fn scalars(&self) -> Vec<ValueId> {
        let mut scalars = Vec::new();
        self.visit(&mut |id| scalars.push(id));
        scalars
    }

    pub fn visit(&self, visit: &mut impl FnMut(ValueId)) {
        match self {
            Self::Scalar(id) => visit(*id),
            _ => self.components().iter().for_each(|part| part.visit(visit)),
        }
    }

    pub fn map(&self, change: &mut dyn FnMut(ValueId) -> ValueId) -> Self {
        match self {
            Self::Scalar(id) => Self::Scalar(change(*id)),
            _ => self.components().iter().map(|part| part.map(change)).collect(),
        }
    }

    /// Combines like parts. A scalar stands for all parts.
    pub fn zip<const N: usize>(values: [&Self; N], combine: &dyn Fn([ValueId; N]) -> ValueId) -> Self {
        match values.iter().find(|value| matches!(value, Self::Composite(_))) {
            None => Self::Scalar(combine(values.map(Self::id))),
            Some(list) => (0..list.components().len())
                .map(|index| Self::zip(values.map(|value| value.components().get(index).unwrap_or(value)), combine))
                .collect(),
        }
    }

    pub fn ptr_eq(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Composite(own), Self::Composite(other)) if Rc::ptr_eq(own, other))
    }

    /// `scalar` gets each one's offset in words, as in a buffer.
    pub fn from_layout(
        module: &Module,
        ty: &TypeInner,
        offset: u32,
        scalar: &dyn Fn(u32) -> ValueId,
    ) -> Result<Self, CompileError> {
        if ty.scalar().is_some_and(|scalar| scalar.width != 4 && scalar.kind != naga::ScalarKind::Bool) {
            return Err("it has a number that is not of 32 bits".into());
        }
        check_size(module, ty)?;
        let vector = |first: u32, size: u32| -> Self { (first..first + size).map(scalar).collect() };
        let part = |ty: Handle<Type>, bytes: u32| {
            Self::from_layout(module, &module.types[ty].inner, offset + bytes / 4, scalar)
        };
        match *ty {
            TypeInner::Scalar(_) | TypeInner::Atomic(_) => Ok(Self::Scalar(scalar(offset))),
            TypeInner::Vector { size, .. } => Ok(vector(offset, size.into())),
            TypeInner::Matrix { columns, rows, .. } => {
                let stride = u32::from(rows).next_power_of_two();
                Ok((0..columns.into()).map(|column: u32| vector(offset + column * stride, rows.into())).collect())
            }
            TypeInner::Array { base, size: ArraySize::Constant(len), stride } => {
                (0..len.get()).map(|index| part(base, index * stride)).collect()
            }
            TypeInner::Struct { ref members, .. } => {
                members.iter().map(|member| part(member.ty, member.offset)).collect()
            }
            _ => Err("it has a variable that is not made of numbers".into()),
        }
    }

    pub fn zero(module: &Module, ty: Handle<Type>) -> Result<Self, CompileError> {
        Self::from_layout(module, &module.types[ty].inner, 0, &|_| ZERO)
    }
}

pub fn check_size(module: &Module, ty: &TypeInner) -> Result<(), CompileError> {
    match ty.try_size(module.to_ctx()) {
        Some(..=MAX_VALUE_BYTES) => Ok(()),
        _ => Err(format!("it has a value of over {MAX_VALUE_BYTES} bytes")),
    }
}

/// Of one of naga's variants.
pub fn variant_name(item: &dyn std::fmt::Debug) -> String {
    format!("{item:?}").chars().take_while(char::is_ascii_alphanumeric).collect()
}
