"""Time steppers for particles and fields, written once for any equation."""
