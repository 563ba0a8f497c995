//! Reads the source of the Bevy that the crate is built against, for the tests of this module.

use std::{collections::HashMap, path::PathBuf, process::Command, sync::LazyLock};

/// The folder of each crate in the build, by name.
static CRATES: LazyLock<HashMap<String, PathBuf>> = LazyLock::new(|| {
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--format-version=1", "--offline", "--filter-platform=host-tuple"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("cargo runs");
    assert!(output.status.success(), "cargo metadata failed: {}", String::from_utf8_lossy(&output.stderr));

    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout).expect("cargo prints JSON");
    let folder_of = |package: &serde_json::Value| {
        let manifest = PathBuf::from(package["manifest_path"].as_str()?);
        Some((package["name"].as_str()?.to_owned(), manifest.parent()?.to_owned()))
    };
    metadata["packages"].as_array().into_iter().flatten().filter_map(folder_of).collect()
});

/// A Rust or WGSL file of Bevy's, without its line comments.
pub struct BevyFile {
    path: String,
    text: String,
}

impl BevyFile {
    /// `path` starts with the crate's name, as in `bevy_pbr/src/render/light.rs`.
    #[track_caller]
    pub fn open(path: &str) -> Self {
        let (name, within) = path.split_once('/').expect("the path starts with a crate's name");
        let folder = CRATES.get(name).unwrap_or_else(|| panic!("the build has no crate {name}"));
        let text = std::fs::read_to_string(folder.join(within)).unwrap_or_else(|error| panic!("{path}: {error}"));
        let code: Vec<_> = text.lines().map(|line| line.split_once("//").map_or(line, |(code, _)| code)).collect();
        Self { path: path.to_owned(), text: code.join("\n") }
    }

    /// The code, for a test that parses it in its own way.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The braces that follow the first `heading`, such as `fn prepare_lights` or `struct View `, with their contents.
    #[track_caller]
    pub fn item(&self, heading: &str) -> Self {
        let rest = self.after(heading);
        let mut depth = 0;
        let end = rest.find(|character| {
            depth += i32::from(character == '{') - i32::from(character == '}');
            character == '}' && depth == 0
        });
        let end = end.unwrap_or_else(|| panic!("`{heading}` in {} has no body", self.path));
        Self { path: format!("`{heading}` in {}", self.path), text: rest[..=end].to_owned() }
    }

    /// The value of a `const` that is a plain number, or a shift of one.
    #[track_caller]
    pub fn constant(&self, name: &str) -> f64 {
        let declaration = self.after(&format!("const {name}:"));
        let value = declaration.split(['=', ';']).nth(1).unwrap_or_default();
        let number = |text: &str| text.trim().trim_end_matches(['u', 'f']).replace('_', "").parse::<f64>().ok();
        let parsed = match value.split_once("<<") {
            Some((base, shift)) => number(base).zip(number(shift)).map(|(base, shift)| base * shift.exp2()),
            None => number(value),
        };
        parsed.unwrap_or_else(|| panic!("{name} in {} is no plain number: {value}", self.path))
    }

    /// Fails unless the code has this expression, however it is spaced.
    #[track_caller]
    pub fn assert_contains(&self, expression: &str) {
        let squeezed = |text: &str| text.split_whitespace().collect::<String>();
        assert!(squeezed(&self.text).contains(&squeezed(expression)), "{} no longer has `{expression}`", self.path);
    }

    #[track_caller]
    fn after(&self, text: &str) -> &str {
        let Some((_, rest)) = self.text.split_once(text) else { panic!("{} no longer has `{text}`", self.path) };
        rest
    }
}
