//! Lowers the reads of textures, which become calls to the host.

use naga::{Expression, Handle, ImageClass, ImageDimension, ImageQuery, SampleLevel, TypeInner};

use super::{
    context::{CallFrame, Lowering},
    value::{UNSUPPORTED_BINDING_ARRAY, Value},
};
use crate::shader::{
    graph::{Operand, ValueId, ZERO},
    interface::{CompileError, HostCall, ImageOp, ImageViewDimension, LodMode, ShaderImage},
    kernels::Op,
};

/// The host takes this many coordinates, whatever the texture's dimension.
const COORDINATE_COUNT: usize = 3;
/// The coordinate that holds the layer of an array texture.
const LAYER_COORDINATE: usize = 2;

/// Where the results of [`ImageOp::Size`] have the number of layers, and the number of mip levels.
const LAYER_COUNT_RESULT: usize = 2;
const LEVEL_COUNT_RESULT: usize = 3;

/// A read of a texture, in the form that the host takes.
struct ImageRead {
    texture: Handle<Expression>,
    op: ImageOp,
    arguments: Vec<ValueId>,
}

impl<'a> Lowering<'a> {
    /// Lowers an expression that samples, loads from or queries a texture.
    pub fn lower_image_op(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        let expression = &frame.function.expressions[handle];
        let ImageRead { texture, op, arguments } = self.describe_read(frame, expression)?;
        let (image, dimension) = self.resolve_image(frame, texture, op)?;
        let results = self.graph.call(HostCall::Image { image, dimension, op }, &arguments);

        // One call answers all queries, and the expression's type says how many of the results it takes.
        let wanted: &[ValueId] = match *expression {
            Expression::ImageQuery { query: ImageQuery::NumLayers, .. } => &results[LAYER_COUNT_RESULT..],
            Expression::ImageQuery { query: ImageQuery::NumLevels, .. } => &results[LEVEL_COUNT_RESULT..],
            // The host's textures have one sample a texel.
            Expression::ImageQuery { query: ImageQuery::NumSamples, .. } => &[1u32.id(self.graph)],
            _ => &results,
        };
        Value::from_layout(self.module, self.type_of(frame, handle), 0, &|component| wanted[component as usize])
    }

    /// Lowers the operands of a read, and puts them in the order of its [`ImageOp`].
    fn describe_read(&self, frame: &CallFrame<'a>, expression: &Expression) -> Result<ImageRead, CompileError> {
        let graph = self.graph;
        match *expression {
            Expression::ImageSample { depth_ref: Some(_), .. } => Err("it samples with a comparison".into()),
            Expression::ImageSample { image, sampler, gather, coordinate, array_index, offset, level, .. } => {
                let Value::Sampler(sampler) = self.value(frame, sampler)? else {
                    return Err(UNSUPPORTED_BINDING_ARRAY.into());
                };
                // A sample's coordinates are floats, so its layer becomes one too.
                let mut arguments = self.padded_scalars(frame, Some(coordinate), COORDINATE_COUNT)?;
                if let Some(layer) = array_index {
                    arguments[LAYER_COORDINATE] = graph.unary(Op::FromSigned, self.value(frame, layer)?.id());
                }
                let (lod_mode, lod_arguments) = self.lower_sample_level(frame, level)?;
                arguments.extend(lod_arguments);

                // WGSL requires the offset to be a small constant.
                let offset = self.padded_scalars(frame, offset, COORDINATE_COUNT)?;
                let offset = std::array::from_fn(|axis| graph.as_constant(offset[axis]).unwrap_or(0) as i8);
                let gather_component = gather.map(|component| component as u8);
                let op = ImageOp::Sample { sampler, lod_mode, offset, gather_component };
                Ok(ImageRead { texture: image, op, arguments })
            }
            Expression::ImageLoad { image, coordinate, array_index, level, .. } => {
                // The coordinates and the layer stay integers. A sample index is ignored.
                let mut arguments = self.padded_scalars(frame, Some(coordinate), COORDINATE_COUNT)?;
                arguments.extend(self.padded_scalars(frame, level, 1)?);
                if let Some(layer) = array_index {
                    arguments[LAYER_COORDINATE] = self.value(frame, layer)?.id();
                }
                Ok(ImageRead { texture: image, op: ImageOp::Load, arguments })
            }
            Expression::ImageQuery { image, query } => {
                let level = if let ImageQuery::Size { level } = query { level } else { None };
                Ok(ImageRead { texture: image, op: ImageOp::Size, arguments: self.padded_scalars(frame, level, 1)? })
            }
            _ => Err("it reads a texture in an unknown way".into()),
        }
    }

    /// How a sample chooses its mip level, and the arguments for that.
    fn lower_sample_level(
        &self,
        frame: &CallFrame<'a>,
        level: SampleLevel,
    ) -> Result<(LodMode, Vec<ValueId>), CompileError> {
        Ok(match level {
            // The modes with no argument are the general ones with an argument of zero.
            SampleLevel::Auto => (LodMode::Bias, vec![ZERO]),
            SampleLevel::Bias(bias) => (LodMode::Bias, self.value(frame, bias)?.scalars()),
            SampleLevel::Zero => (LodMode::Level, vec![ZERO]),
            SampleLevel::Exact(level) => (LodMode::Level, self.value(frame, level)?.scalars()),
            SampleLevel::Gradient { x, y } => {
                let mut gradients = self.padded_scalars(frame, Some(x), COORDINATE_COUNT)?;
                gradients.extend(self.padded_scalars(frame, Some(y), COORDINATE_COUNT)?);
                (LodMode::Gradients, gradients)
            }
        })
    }

    /// Exactly `count` scalars: those of an operand that may be absent, and then zeros.
    fn padded_scalars(
        &self,
        frame: &CallFrame<'a>,
        operand: Option<Handle<Expression>>,
        count: usize,
    ) -> Result<Vec<ValueId>, CompileError> {
        let mut scalars = match operand {
            Some(operand) => self.value(frame, operand)?.scalars(),
            None => Vec::new(),
        };
        scalars.resize(count, ZERO);
        Ok(scalars)
    }

    /// Finds which texture an expression names. Fails if the host cannot read it in this way.
    fn resolve_image(
        &self,
        frame: &CallFrame<'a>,
        texture: Handle<Expression>,
        op: ImageOp,
    ) -> Result<(ShaderImage, ImageViewDimension), CompileError> {
        let Value::Image(image) = self.value(frame, texture)? else { return Err(UNSUPPORTED_BINDING_ARRAY.into()) };
        let TypeInner::Image { dim, arrayed, class } = *self.type_of(frame, texture) else {
            return Err(UNSUPPORTED_BINDING_ARRAY.into());
        };

        // The depth prepass is the only depth texture that the host has.
        match class {
            ImageClass::Storage { .. } => return Err("it reads a storage texture".into()),
            ImageClass::Depth { .. } if image != ShaderImage::DepthPrepass => {
                return Err("it reads a depth texture".into());
            }
            _ => {}
        }

        let is_gather = matches!(op, ImageOp::Sample { gather_component: Some(_), .. });
        let dimension = match dim {
            ImageDimension::Cube if arrayed => return Err("it reads an array of cubemaps".into()),
            ImageDimension::Cube if is_gather => return Err("it gathers from a cubemap".into()),
            ImageDimension::Cube => ImageViewDimension::Cube,
            ImageDimension::D3 => ImageViewDimension::D3,
            ImageDimension::D1 | ImageDimension::D2 => ImageViewDimension::D2,
        };
        Ok((image, dimension))
    }
}
