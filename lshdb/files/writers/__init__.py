"""The former name of `lshdb.files.output`, which old pickles hold. Nothing else may use it."""
