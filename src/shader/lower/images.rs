//! Reads of textures, which become calls.

use naga::{Expression, Handle, ImageClass, ImageDimension, ImageQuery, SampleLevel, TypeInner};

use super::{
    scope::{Frame, Lowering},
    value::Value,
};
use crate::shader::{
    graph::{Id, Term, ZERO},
    interface::{Call, Detail, Fault, Image, ImageShape, Read},
    kernels::Op,
};

type Given = Option<Handle<Expression>>;

impl<'a> Lowering<'a> {
    pub fn read_image(&self, frame: &Frame<'a>, handle: Handle<Expression>) -> Result<Value, Fault> {
        let (graph, expression) = (self.graph, &frame.function.expressions[handle]);
        let scalars =
            |given: Given| given.map_or(Ok(Vec::new()), |given| Ok::<_, Fault>(self.value(frame, given)?.scalars()));
        let padded =
            |given: Given, len: usize| scalars(given).map(|ids| [ids, vec![ZERO; len]].concat()[..len].to_vec());
        let (texture, read, arguments) = match *expression {
            Expression::ImageSample { depth_ref: Some(_), .. } => return Err("it samples with a comparison".into()),
            Expression::ImageSample { image, sampler, gather, coordinate, array_index, offset, level, .. } => {
                let Value::Sampler(sampler) = self.value(frame, sampler)? else {
                    return Err("it has an array of bindings".into());
                };
                let mut arguments = padded(Some(coordinate), 3)?;
                scalars(array_index)?.into_iter().for_each(|layer| arguments[2] = graph.unary(Op::FromSigned, layer));
                let (detail, more) = match level {
                    SampleLevel::Auto => (Detail::Biased, vec![ZERO]),
                    SampleLevel::Bias(bias) => (Detail::Biased, scalars(Some(bias))?),
                    SampleLevel::Zero => (Detail::Level, vec![ZERO]),
                    SampleLevel::Exact(level) => (Detail::Level, scalars(Some(level))?),
                    SampleLevel::Gradient { x, y } => {
                        (Detail::Gradients, [padded(Some(x), 3)?, padded(Some(y), 3)?].concat())
                    }
                };
                let offset = padded(offset, 3)?;
                let offset = [0, 1, 2].map(|axis| graph.constant(offset[axis]).unwrap_or(0) as i8);
                let gathers = gather.map(|component| component as u8);
                (image, Read::Sample { sampler, detail, offset, gathers }, [arguments, more].concat())
            }
            Expression::ImageLoad { image, coordinate, array_index, level, .. } => {
                let mut arguments = [padded(Some(coordinate), 3)?, padded(level, 1)?].concat();
                scalars(array_index)?.into_iter().for_each(|layer| arguments[2] = layer);
                (image, Read::Texel, arguments)
            }
            Expression::ImageQuery { image, query: ImageQuery::Size { level } } => {
                (image, Read::Size, padded(level, 1)?)
            }
            Expression::ImageQuery { image, .. } => (image, Read::Size, vec![ZERO]),
            _ => return Err("it reads a texture in an unknown way".into()),
        };
        let (image, shape) = self.image(frame, texture, read)?;
        let results = graph.call(Call::Image { image, shape, read }, &arguments);
        let wanted: &[Id] = match *expression {
            Expression::ImageQuery { query: ImageQuery::NumLayers, .. } => &results[2..],
            Expression::ImageQuery { query: ImageQuery::NumLevels, .. } => &results[3..],
            Expression::ImageQuery { query: ImageQuery::NumSamples, .. } => &[1u32.id(graph)],
            _ => &results,
        };
        Value::of_type(self.module, self.type_of(frame, handle), 0, &|component| wanted[component as usize])
    }

    fn image(&self, frame: &Frame<'a>, texture: Handle<Expression>, read: Read) -> Result<(Image, ImageShape), Fault> {
        let (Value::Image(image), &TypeInner::Image { dim, arrayed, class }) =
            (self.value(frame, texture)?, self.type_of(frame, texture))
        else {
            return Err("it has an array of bindings".into());
        };
        let shape = match (dim, class, read) {
            (_, ImageClass::Storage { .. }, _) => return Err("it reads a storage texture".into()),
            (_, ImageClass::Depth { .. }, _) if image != Image::Depths => return Err("it reads a depth texture".into()),
            (ImageDimension::Cube, ..) if arrayed => return Err("it reads an array of cubemaps".into()),
            (ImageDimension::Cube, _, Read::Sample { gathers: Some(_), .. }) => {
                return Err("it gathers from a cubemap".into());
            }
            (ImageDimension::Cube, ..) => ImageShape::Cube,
            (ImageDimension::D3, ..) => ImageShape::Volume,
            _ => ImageShape::Flat,
        };
        Ok((image, shape))
    }
}
