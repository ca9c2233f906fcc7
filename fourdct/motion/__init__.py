"""Motion models: surrogates times B-spline fields. docs/methods.md states each objective function.

`methods.py` leads from a kind of scan to its folder, which holds its settings, data term, fit and
reconstruction. The files beside it are the model, which all kinds share.
"""
