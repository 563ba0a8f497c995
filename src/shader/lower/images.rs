//! Reads of textures, which become calls.

use naga::{Expression, Handle, ImageClass, ImageDimension, ImageQuery, SampleLevel, TypeInner};

use super::{
    context::{CallFrame, Lowering},
    value::Value,
};
use crate::shader::{
    graph::{Operand, ValueId, ZERO},
    interface::{CompileError, HostCall, ImageOp, ImageViewDimension, LodMode, ShaderImage},
    kernels::Op,
};

type OptionalExpression = Option<Handle<Expression>>;

impl<'a> Lowering<'a> {
    pub fn lower_image_op(&self, frame: &CallFrame<'a>, handle: Handle<Expression>) -> Result<Value, CompileError> {
        let (graph, expression) = (self.graph, &frame.function.expressions[handle]);
        let scalars = |given: OptionalExpression| {
            given.map_or(Ok(Vec::new()), |given| Ok::<_, CompileError>(self.value(frame, given)?.scalars()))
        };
        let padded = |given: OptionalExpression, len: usize| {
            scalars(given).map(|ids| [ids, vec![ZERO; len]].concat()[..len].to_vec())
        };
        let (texture, read, arguments) = match *expression {
            Expression::ImageSample { depth_ref: Some(_), .. } => return Err("it samples with a comparison".into()),
            Expression::ImageSample { image, sampler, gather, coordinate, array_index, offset, level, .. } => {
                let Value::Sampler(sampler) = self.value(frame, sampler)? else {
                    return Err("it has an array of bindings".into());
                };
                let mut arguments = padded(Some(coordinate), 3)?;
                scalars(array_index)?.into_iter().for_each(|layer| arguments[2] = graph.unary(Op::FromSigned, layer));
                let (detail, more) = match level {
                    SampleLevel::Auto => (LodMode::Bias, vec![ZERO]),
                    SampleLevel::Bias(bias) => (LodMode::Bias, scalars(Some(bias))?),
                    SampleLevel::Zero => (LodMode::Level, vec![ZERO]),
                    SampleLevel::Exact(level) => (LodMode::Level, scalars(Some(level))?),
                    SampleLevel::Gradient { x, y } => {
                        (LodMode::Gradients, [padded(Some(x), 3)?, padded(Some(y), 3)?].concat())
                    }
                };
                let offset = padded(offset, 3)?;
                let offset = [0, 1, 2].map(|axis| graph.as_constant(offset[axis]).unwrap_or(0) as i8);
                let gathers = gather.map(|component| component as u8);
                (
                    image,
                    ImageOp::Sample { sampler, lod_mode: detail, offset, gather_component: gathers },
                    [arguments, more].concat(),
                )
            }
            Expression::ImageLoad { image, coordinate, array_index, level, .. } => {
                let mut arguments = [padded(Some(coordinate), 3)?, padded(level, 1)?].concat();
                scalars(array_index)?.into_iter().for_each(|layer| arguments[2] = layer);
                (image, ImageOp::Load, arguments)
            }
            Expression::ImageQuery { image, query: ImageQuery::Size { level } } => {
                (image, ImageOp::Size, padded(level, 1)?)
            }
            Expression::ImageQuery { image, .. } => (image, ImageOp::Size, vec![ZERO]),
            _ => return Err("it reads a texture in an unknown way".into()),
        };
        let (image, shape) = self.resolve_image(frame, texture, read)?;
        let results = graph.call(HostCall::Image { image, dimension: shape, op: read }, &arguments);
        let wanted: &[ValueId] = match *expression {
            Expression::ImageQuery { query: ImageQuery::NumLayers, .. } => &results[2..],
            Expression::ImageQuery { query: ImageQuery::NumLevels, .. } => &results[3..],
            Expression::ImageQuery { query: ImageQuery::NumSamples, .. } => &[1u32.id(graph)],
            _ => &results,
        };
        Value::from_layout(self.module, self.type_of(frame, handle), 0, &|component| wanted[component as usize])
    }

    fn resolve_image(
        &self,
        frame: &CallFrame<'a>,
        texture: Handle<Expression>,
        read: ImageOp,
    ) -> Result<(ShaderImage, ImageViewDimension), CompileError> {
        let (Value::Image(image), &TypeInner::Image { dim, arrayed, class }) =
            (self.value(frame, texture)?, self.type_of(frame, texture))
        else {
            return Err("it has an array of bindings".into());
        };
        let shape = match (dim, class, read) {
            (_, ImageClass::Storage { .. }, _) => return Err("it reads a storage texture".into()),
            (_, ImageClass::Depth { .. }, _) if image != ShaderImage::DepthPrepass => {
                return Err("it reads a depth texture".into());
            }
            (ImageDimension::Cube, ..) if arrayed => return Err("it reads an array of cubemaps".into()),
            (ImageDimension::Cube, _, ImageOp::Sample { gather_component: Some(_), .. }) => {
                return Err("it gathers from a cubemap".into());
            }
            (ImageDimension::Cube, ..) => ImageViewDimension::Cube,
            (ImageDimension::D3, ..) => ImageViewDimension::D3,
            _ => ImageViewDimension::D2,
        };
        Ok((image, shape))
    }
}
