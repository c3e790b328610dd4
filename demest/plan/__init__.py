"""A specification and data become plain arrays: defaults, scales, index maps and checks."""
