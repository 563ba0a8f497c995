//! Picks declarations out of Bevy's WGSL, for the tests of this folder. naga cannot parse a whole file of it, because
//! of the preprocessor's directives.

use bevy::pbr::{MAX_CASCADES_PER_LIGHT, MAX_DIRECTIONAL_LIGHTS, MAX_RECT_LIGHTS};
use naga::{Module, StructMember, TypeInner};

use crate::bevy_compat::source::BevyFile;

/// Some structs of one file, as naga lays them out.
pub struct WgslStructs(Module);

impl WgslStructs {
    /// `names` must include every struct that one of them contains. Members under an `#ifdef` are left out.
    #[track_caller]
    pub fn parse(path: &str, names: &[&str]) -> Self {
        let file = BevyFile::open(path);
        let mut source = String::new();
        for name in names {
            let heading = format!("struct {name} ");
            source += &heading;
            source += &unconditional_lines(file.item(&heading).text());
        }

        let array_lengths = [
            ("#{MAX_CASCADES_PER_LIGHT}", MAX_CASCADES_PER_LIGHT),
            ("#{MAX_DIRECTIONAL_LIGHTS}", MAX_DIRECTIONAL_LIGHTS),
            ("#{MAX_RECT_LIGHTS}", MAX_RECT_LIGHTS),
        ];
        for (def, length) in array_lengths {
            source = source.replace(def, &length.to_string());
        }
        let module = naga::front::wgsl::parse_str(&source);
        Self(module.unwrap_or_else(|error| panic!("{path}: {}", error.emit_to_string(&source))))
    }

    /// The size of a struct in bytes, with the padding at its end.
    #[track_caller]
    pub fn size_of(&self, name: &str) -> usize {
        self.type_named(name).size(self.0.to_ctx()) as usize
    }

    /// Where a member lies in its struct, in bytes.
    #[track_caller]
    pub fn bytes_of(&self, name: &str, member: &str) -> std::ops::Range<usize> {
        let TypeInner::Struct { members, .. } = self.type_named(name) else { panic!("{name} is no struct") };
        let found = members.iter().find(|candidate| candidate.name.as_deref() == Some(member));
        let StructMember { offset, ty, .. } = *found.unwrap_or_else(|| panic!("{name} has no member {member}"));
        let size = self.0.types[ty].inner.size(self.0.to_ctx());
        offset as usize..(offset + size) as usize
    }

    #[track_caller]
    fn type_named(&self, name: &str) -> &TypeInner {
        let found = self.0.types.iter().find(|(_, ty)| ty.name.as_deref() == Some(name));
        &found.unwrap_or_else(|| panic!("{name} was not parsed")).1.inner
    }
}

fn unconditional_lines(text: &str) -> String {
    let mut kept = String::new();
    let mut depth = 0;
    for line in text.lines().map(str::trim) {
        if line.starts_with("#if") {
            depth += 1;
        } else if line.starts_with("#endif") {
            depth -= 1;
        } else if depth == 0 {
            kept += line;
            kept += "\n";
        }
    }
    kept
}

/// Fails unless the file declares the variable, and every declaration of it has this group and binding. The group may
/// be a shader def.
#[track_caller]
pub fn assert_binding(path: &str, variable: &str, group: impl ToString, binding: u32) {
    let file = BevyFile::open(path);
    let argument = |text: &str| text.split(')').next().unwrap_or_default().to_owned();

    let mut places = Vec::new();
    for declaration in file.text().split("@group(").skip(1) {
        let (head, _) = declaration.split_once(':').expect("a variable has a type");
        if head.split_whitespace().last() == Some(variable) {
            let (_, rest) = head.split_once("@binding(").expect("a binding follows the group");
            places.push((argument(head), argument(rest)));
        }
    }
    places.dedup();
    assert_eq!(places, [(group.to_string(), binding.to_string())], "{variable} in {path}");
}

/// Fails unless the function's first parameters have these names and types, and it returns this type.
#[track_caller]
pub fn assert_signature(path: &str, function: &str, first_parameters: &str, result: &str) {
    let file = BevyFile::open(path);
    file.assert_contains(&format!("fn {function}({first_parameters}"));

    let (_, rest) = file.text().split_once(&format!("fn {function}(")).expect("the function is there");
    let (signature, _) = rest.split_once('{').expect("the function has a body");
    assert!(signature.trim_end().ends_with(&format!("-> {result}")), "{function} in {path} returns no {result}");
}
