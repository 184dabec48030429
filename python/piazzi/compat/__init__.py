"""Stand-ins for other libraries, built on the public API.

`from piazzi.compat import pyceres` replaces `import pyceres`, and `piazzi.compat.scipy` has
`least_squares` and `curve_fit`.
"""
