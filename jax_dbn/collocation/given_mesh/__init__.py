"""`adapt=False`: Newton's method from an earlier solution, on its mesh, with an error estimate.

The mesh is first `carried` to where the problem's fixed points now lie. There is no other choice to
make, so the program is small, a batch runs in step, and the result is smooth in the parameters.
"""
