//! The bindings, structs and functions of Bevy's shader library, as custom shaders meet them.
