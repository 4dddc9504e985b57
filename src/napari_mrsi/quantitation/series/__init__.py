"""Fit the frames of a time course, using the lineshapes from the fit of the frames' mean.

One frame is too noisy for a full fit of its own. Start reading at run.py; frames.py has the model.
"""
