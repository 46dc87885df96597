"""The bundled methods, modifiers, learners and data sets. They use only the public names of `ecot_framework`."""
