"""Finding what a picture shows."""

import pytest


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title().startswith(title))
    return axes


def coloured(axes):
    return next(item for item in reversed(axes.collections) if item.colorbar is not None)


def value_range(axes):
    values = coloured(axes).get_array()
    return pytest.approx((values.min(), values.max()), abs=1e-5)
