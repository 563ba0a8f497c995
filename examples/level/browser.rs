//! What a browser has in place of a command line and of files.

use std::path::Path;

use web_sys::{XmlHttpRequest, js_sys::decode_uri_component};

/// A command line made of the program's name and the page's query, as in `?levels/a.glb&--shadows&--lamps=8`.
pub fn arguments() -> Vec<String> {
    let query = web_sys::window().and_then(|window| window.location().search().ok()).unwrap_or_default();
    let words = query.trim_start_matches('?').split('&').filter(|word| !word.is_empty());
    let decoded = words.map(|word| decode_uri_component(word).map_or_else(|_| word.to_owned(), String::from));
    ["level".to_owned()].into_iter().chain(decoded).collect()
}

/// Reads a text file from the page's server, and blocks until it has arrived.
pub fn fetch(path: &Path) -> Result<Vec<u8>, String> {
    let request = XmlHttpRequest::new().and_then(|request| {
        request.open_with_async("GET", &path.to_string_lossy(), false)?;
        request.send().map(|()| request)
    });
    match request.map(|request| (request.status(), request.response_text())) {
        Ok((Ok(200), Ok(Some(text)))) => Ok(text.into_bytes()),
        Ok((Ok(status), _)) => Err(format!("the server answered {status}")),
        _ => Err("the server cannot be reached".into()),
    }
}

/// Writes to the browser's console, which works before Bevy's logger is set up.
pub fn print_error(message: &str) {
    web_sys::console::error_1(&message.into());
}
