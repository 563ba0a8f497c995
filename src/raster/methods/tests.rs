//! Checks against brute force.
