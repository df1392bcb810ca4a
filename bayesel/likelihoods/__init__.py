"""Each model's log-likelihood as a graph over rows, with its moments and its simulator.

A likelihood is a frozen record of structure, called as ``likelihood(index, shared, data)``. ``index`` holds one
linear index a row, ``shared`` the parameters that all rows share, and ``data`` arrays with rows on the last axis.
"""
