//! WGSL's values, as trees whose leaves are scalars of the graph. Pointers and textures exist only while compiling.

use std::rc::Rc;

use naga::{ArraySize, Handle, Module, ScalarKind, Type, TypeInner, VectorSize};

use crate::shader::{
    graph::{ValueId, ZERO},
    interface::{CompileError, ShaderBufferId, ShaderImage},
};

/// The size of every scalar that is supported.
pub const WORD_BYTES: u32 = 4;
/// The most bytes in one value or variable. Buffers may be larger.
const MAX_VALUE_BYTES: u32 = 1 << 14;

/// The error for `f16` and the 64-bit types.
pub const UNSUPPORTED_WIDTH: &str = "it has a number that is not of 32 bits";
/// The error for a resource that is not known when compiling, which only a `binding_array` can cause.
pub const UNSUPPORTED_BINDING_ARRAY: &str = "it has an array of bindings";

/// The value of an expression or a variable.
#[derive(Clone, Debug)]
pub enum Value {
    Scalar(ValueId),
    /// A vector's components, a matrix's columns, an array's elements or a struct's members.
    Composite(Rc<[Value]>),
    /// A pointer to a variable, or to a part of it that has an index at each level of `path`.
    VariablePointer {
        variable: usize,
        path: Vec<ValueId>,
    },
    /// A pointer to the word of a buffer whose index is `base + offset`. Constant indices add to `offset`.
    BufferPointer {
        buffer: ShaderBufferId,
        base: ValueId,
        offset: u32,
    },
    Image(ShaderImage),
    /// A sampler of the material, by its binding.
    Sampler(u32),
}

impl FromIterator<Value> for Value {
    fn from_iter<I: IntoIterator<Item = Value>>(components: I) -> Self {
        Self::Composite(components.into_iter().collect())
    }
}

impl FromIterator<ValueId> for Value {
    fn from_iter<I: IntoIterator<Item = ValueId>>(scalars: I) -> Self {
        scalars.into_iter().map(Self::Scalar).collect()
    }
}

impl Value {
    /// The node of a value that validation has shown to be a scalar. Anything else gives zero.
    pub fn id(&self) -> ValueId {
        if let Self::Scalar(id) = self { *id } else { ZERO }
    }

    /// The parts of a composite. Anything else has none.
    pub fn components(&self) -> &[Value] {
        if let Self::Composite(components) = self { components } else { &[] }
    }

    /// Whether this is a vector, a matrix, an array or a struct.
    pub fn has_components(&self) -> bool {
        !self.components().is_empty()
    }

    /// All of its scalars, depth first.
    pub fn scalars(&self) -> Vec<ValueId> {
        let mut scalars = Vec::new();
        self.visit(&mut |id| scalars.push(id));
        scalars
    }

    /// Visits each scalar, depth first.
    pub fn visit(&self, visitor: &mut impl FnMut(ValueId)) {
        if let Self::Scalar(id) = self {
            visitor(*id);
        }
        for component in self.components() {
            component.visit(visitor);
        }
    }

    /// Replaces each scalar, depth first.
    pub fn map(&self, replace: &mut dyn FnMut(ValueId) -> ValueId) -> Self {
        match self {
            Self::Scalar(id) => Self::Scalar(replace(*id)),
            _ => self.components().iter().map(|component| component.map(replace)).collect(),
        }
    }

    /// Combines the corresponding scalars of values that have one shape. A scalar is broadcast to that shape.
    pub fn zip<const N: usize>(values: [&Self; N], combine: &dyn Fn([ValueId; N]) -> ValueId) -> Self {
        // Any composite gives the shape. With none, all of the values are scalars.
        let Some(shape) = values.iter().find(|value| matches!(value, Self::Composite(_))) else {
            return Self::Scalar(combine(values.map(Self::id)));
        };
        // A scalar has no components, so it stands for each of them.
        let components_at = |index: usize| values.map(|value| value.components().get(index).unwrap_or(value));
        (0..shape.components().len()).map(|index| Self::zip(components_at(index), combine)).collect()
    }

    /// Whether both are clones of one composite, which shows at no cost that they are equal.
    pub fn ptr_eq(&self, other: &Self) -> bool {
        matches!((self, other), (Self::Composite(ours), Self::Composite(theirs)) if Rc::ptr_eq(ours, theirs))
    }

    /// Builds a value of a type as a buffer would hold it from the word `offset` on. `scalar_at` gives the scalar at
    /// each word.
    pub fn from_layout(
        module: &Module,
        ty: &TypeInner,
        offset: u32,
        scalar_at: &dyn Fn(u32) -> ValueId,
    ) -> Result<Self, CompileError> {
        // naga gives a `bool` one byte, but here it is a mask.
        if ty.scalar().is_some_and(|scalar| u32::from(scalar.width) != WORD_BYTES && scalar.kind != ScalarKind::Bool) {
            return Err(UNSUPPORTED_WIDTH.into());
        }
        check_size(module, ty)?;

        // naga gives the offsets of members and the strides of arrays in bytes.
        let vector_at = |first: u32, size: u32| -> Self { (first..first + size).map(scalar_at).collect() };
        let part_at = |ty: Handle<Type>, byte_offset: u32| {
            Self::from_layout(module, &module.types[ty].inner, offset + byte_offset / WORD_BYTES, scalar_at)
        };
        match *ty {
            TypeInner::Scalar(_) | TypeInner::Atomic(_) => Ok(Self::Scalar(scalar_at(offset))),
            TypeInner::Vector { size, .. } => Ok(vector_at(offset, size.into())),
            TypeInner::Matrix { columns, rows, .. } => {
                let column_at = |column: u32| vector_at(offset + column * column_stride(rows), rows.into());
                Ok((0..columns.into()).map(column_at).collect())
            }
            TypeInner::Array { base, size: ArraySize::Constant(length), stride } => {
                (0..length.get()).map(|index| part_at(base, index * stride)).collect()
            }
            TypeInner::Struct { ref members, .. } => {
                members.iter().map(|member| part_at(member.ty, member.offset)).collect()
            }
            _ => Err("it has a variable that is not made of numbers".into()),
        }
    }

    /// The value of a type whose scalars are all zero.
    pub fn zero(module: &Module, ty: Handle<Type>) -> Result<Self, CompileError> {
        Self::from_layout(module, &module.types[ty].inner, 0, &|_| ZERO)
    }
}

/// The words from one column of a matrix to the next. A column of three is padded to four.
pub fn column_stride(rows: VectorSize) -> u32 {
    u32::from(rows).next_power_of_two()
}

/// Fails for a type that is too large to split into scalars.
pub fn check_size(module: &Module, ty: &TypeInner) -> Result<(), CompileError> {
    match ty.try_size(module.to_ctx()) {
        Some(..=MAX_VALUE_BYTES) => Ok(()),
        _ => Err(format!("it has a value of over {MAX_VALUE_BYTES} bytes")),
    }
}

/// The name of a variant of one of naga's enums, without its fields, for an error.
pub fn variant_name(item: &dyn std::fmt::Debug) -> String {
    format!("{item:?}").chars().take_while(char::is_ascii_alphanumeric).collect()
}
