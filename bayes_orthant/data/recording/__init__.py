"""What a recorded number means: which values were rounded, heaped, piled up or copied.

Nothing else in the package decides that. `Sample.recording` has the verdict on each column.
"""
