"""A priority policy's gap at any N, approximated without simulating.

A Gaussian closure gives the body of the curve, and a saddle point its tail. `curve` joins them.
"""
