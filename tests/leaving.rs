//! Callers that leave before their answer, on every surface.
