from cordp.inputs.flattening import as_array, buffer_warning, dimension, flatten  # FORWARD

__all__ = ["as_array", "buffer_warning", "dimension", "flatten"]
