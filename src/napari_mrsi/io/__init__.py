"""Reading and writing files. Signs and units are converted here, and in no other package.

This package is not part of the public Python interface.
"""
