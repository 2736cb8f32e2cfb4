"""The numerics: arrays in, arrays out. No files and no Nipype."""
