"""Operators on grids, each diagonal or nearly so in a Fourier or cosine basis."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsplit.core.inputs import Numeric, Requirement, Shape, as_shape, check_count
from jaxsplit.core.numerics import real_scalar, squared_abs
from jaxsplit.core.pytree import Changes, Given, data, parameter, static
from jaxsplit.operators.base import Basis, Operator

_BOOLEAN = Requirement("boolean", lambda v: (v == 0) | (v == 1))
_FOURIER_BASES = (Basis.FOURIER, Basis.NEARLY_FOURIER)


def needed_half(spectrum: Array, x: Array) -> Array:
    """The frequencies that determine x: for real x, half of the last axis."""
    return spectrum if jnp.iscomplexobj(x) else spectrum[..., : x.shape[-1] // 2 + 1]


def fourier_multiply(spectrum: Array, x: Array) -> Array:
    """Multiply x's Fourier coefficients by a spectrum that maps real arrays to real arrays."""
    if jnp.iscomplexobj(x):
        return jnp.fft.ifftn(spectrum * jnp.fft.fftn(x))
    return jnp.fft.irfftn(needed_half(spectrum, x) * jnp.fft.rfftn(x), x.shape)


class OnGrid(Operator):
    on_grid = property(lambda self: True)


def _padded(x: Array, axis: int, before: int, after: int) -> Array:
    """It fuses with its neighbours, where a roll takes three kernels."""
    widths = [(before, after, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)]
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


class FiniteDifference(OnGrid):
    """Forward differences along some axes, stacked on a new axis 0.

    Args:
        shape: of x.
        axes: by default all.
        periodic: whether a difference that would reach past the end wraps around. If not, it is
            zero.
        order: 1 for x[i + 1] − x[i], 2 for the differences of those, and so on.

    Examples:
        >>> (js.FiniteDifference(4) @ [1, 2, 4, 8]).tolist()
        [[1.0, 2.0, 4.0, 0.0]]
    """

    shape: Given[Shape] = static()
    axes: Given[tuple[int, ...]] = static(default=None)
    periodic: bool = static(default=False)
    order: int = static(default=1)

    def check(self) -> Changes:
        shape = as_shape(self.shape, "FiniteDifference: shape")
        check_count(self.order, "FiniteDifference: order", 1)
        rank = len(shape)
        axes = range(rank) if self.axes is None else np.atleast_1d(self.axes).tolist()
        if not axes or not all(isinstance(axis, int) and -rank <= axis < rank for axis in axes):
            raise ValueError(f"FiniteDifference: axes {self.axes} do not fit shape {shape}")
        return {"shape": shape, "axes": tuple(axis % rank for axis in axes)}

    in_shape = property(lambda self: self.shape)
    out_shape = property(lambda self: (len(self.axes), *self.shape))

    def _forward(self, x: Array) -> Array:
        return jnp.stack([self._along(axis, x) for axis in self.axes])

    def _backward(self, y: Array) -> Array:
        first, *others = (self._back_along(axis, y[i]) for i, axis in enumerate(self.axes))
        return sum(others, first)

    def _along(self, axis: int, x: Array) -> Array:
        for _ in range(self.order):
            x = jnp.roll(x, -1, axis) - x if self.periodic else jnp.diff(x, axis=axis)
        return _padded(x, axis, 0, self.shape[axis] - x.shape[axis])

    def _back_along(self, axis: int, y: Array) -> Array:
        if not self.periodic:
            if self.order >= self.shape[axis]:
                return jnp.zeros_like(y)
            y = lax.slice_in_dim(y, 0, -self.order, axis=axis)
        for _ in range(self.order):
            if self.periodic:
                y = jnp.roll(y, 1, axis) - y
            else:
                y = _padded(y, axis, 1, 0) - _padded(y, axis, 0, 1)
        return y

    def gram_spectrum(self, basis: Basis) -> Array | None:
        exact = Basis.FOURIER if self.periodic else Basis.COSINE if self.order == 1 else None
        if basis not in (exact, Basis.NEARLY_FOURIER):
            return None
        turn = np.pi / 2 if basis is Basis.COSINE else np.pi
        # Weakly typed, so that it takes the precision of whatever it meets.
        positions = [1.0 * lax.broadcasted_iota(jnp.int32, self.shape, a) for a in self.axes]
        first, *others = (
            (4 * jnp.sin(turn * position / self.shape[axis]) ** 2) ** self.order
            for position, axis in zip(positions, self.axes, strict=True)
        )
        return sum(others, first)

    def squared_norm_ceiling(self, like: Array) -> Array:
        return real_scalar(4**self.order * len(self.axes), like)

    def gram_diagonal(self) -> float:
        # But for the ends, which matter little to a preconditioner.
        return float(math.comb(2 * self.order, self.order) * len(self.axes))


class _Circulant(OnGrid):
    transfer: Array
    real: bool = static()

    in_shape = out_shape = property(lambda self: self.transfer.shape)
    is_complex = property(lambda self: not self.real)

    def _forward(self, x: Array) -> Array:
        return fourier_multiply(self.transfer, x if self.real else x + 0j)

    def _backward(self, y: Array) -> Array:
        return self.replace(transfer=self.transfer.conj())(y)

    def spectrum(self, basis: Basis) -> Array | None:
        return self.transfer if basis in _FOURIER_BASES else None


class _Padded(OnGrid):
    roomy: _Circulant  # so large that nothing wraps around
    periodic: _Circulant

    in_shape = out_shape = property(lambda self: self.periodic.in_shape)
    is_complex = property(lambda self: self.roomy.is_complex)

    def _takes(self, given: Shape, shape: Shape) -> bool:
        return given == shape

    def _forward(self, x: Array) -> Array:
        padded = jnp.pad(x, [(0, n) for n in np.subtract(self.roomy.in_shape, x.shape)])
        return self.roomy(padded)[tuple(map(slice, x.shape))]

    def _backward(self, y: Array) -> Array:
        return self.replace(roomy=self.roomy.replace(transfer=self.roomy.transfer.conj()))(y)

    def spectrum(self, basis: Basis) -> Array | None:
        return self.periodic.transfer if basis is Basis.NEARLY_FOURIER else None

    def squared_norm_ceiling(self, like: Array) -> Array:
        return self.roomy.squared_norm_bound(like)


class Convolution(OnGrid):
    """Convolution with a kernel, by FFT.

    Args:
        kernel: no larger than x. With fewer axes than x, it acts on the last ones.
        shape: of x and of the result.
        centered: whether the kernel's origin is its middle entry, which leaves a blurred image in
            place. If not, it is the first.
        boundary: beyond its edges x repeats, with "periodic", or is zero, with "zero".

    Examples:
        >>> (js.Convolution([1, 1], 3, boundary="zero") @ [1, 2, 4]).round(3).tolist()
        [1.0, 3.0, 6.0]
    """

    kernel: Given[Array] = data()
    shape: Given[Shape] = static()
    centered: bool = static(default=False)
    boundary: str = static(default="periodic")

    def check(self) -> Changes:
        shape, sides = as_shape(self.shape, "Convolution: shape"), jnp.shape(self.kernel)
        if not 0 < len(sides) <= len(shape) or np.any(np.greater(sides, shape[-len(sides) :])):
            raise ValueError(f"Convolution: kernel of shape {sides} does not fit in shape {shape}")
        if self.boundary not in ("periodic", "zero"):
            raise ValueError(
                f'Convolution: boundary is "periodic" or "zero", not {self.boundary!r}'
            )
        return {"shape": shape}

    in_shape = out_shape = property(lambda self: self.shape)

    def precomputed(self) -> Operator:
        if self.boundary == "periodic":
            return self._circulant(self.shape)
        from scipy.fft import next_fast_len  # here, because importing it would slow every start

        sides = (1,) * (len(self.shape) - self.kernel.ndim) + self.kernel.shape
        room = tuple(next_fast_len(n + k - 1) for n, k in zip(self.shape, sides, strict=True))
        return _Padded(self._circulant(room), self._circulant(self.shape))

    def _circulant(self, shape: Shape) -> _Circulant:
        kernel = self.kernel[(None,) * (len(self.shape) - self.kernel.ndim)]
        padded = jnp.pad(kernel, [(0, n) for n in np.subtract(shape, kernel.shape)])
        if self.centered:
            padded = jnp.roll(padded, [-(n // 2) for n in kernel.shape], range(kernel.ndim))
        return _Circulant(jnp.fft.fftn(padded), real=not self.is_complex)

    def _forward(self, x: Array) -> Array:
        return self.precomputed()(x)

    def _backward(self, y: Array) -> Array:
        return self.precomputed().adjoint(y)

    def spectrum(self, basis: Basis) -> Numeric | None:
        return self.precomputed().spectrum(basis)


class SubsampledFourier(OnGrid):
    """The unitary DFT, set to zero where a mask is false.

    Args:
        mask: of x's shape, in the order of `numpy.fft.fftn`, with frequency zero first.

    Examples:
        >>> abs(js.SubsampledFourier([True, False, False, False]) @ [1, 2, 3, 4]).tolist()
        [5.0, 0.0, 0.0, 0.0]
    """

    mask: Given[Array] = parameter(_BOOLEAN)

    def check(self) -> Changes | None:
        as_shape(jnp.shape(self.mask), "SubsampledFourier: the shape of mask")
        return None

    in_shape = out_shape = property(lambda self: self.mask.shape)
    is_complex = property(lambda self: True)

    def _forward(self, x: Array) -> Array:
        return jnp.where(self.mask != 0, jnp.fft.fftn(x, norm="ortho"), 0)

    def _backward(self, y: Array) -> Array:
        return jnp.fft.ifftn(jnp.where(self.mask != 0, y, 0), norm="ortho")

    def gram_spectrum(self, basis: Basis) -> Array | None:
        return self.mask if basis in _FOURIER_BASES else None


class CoilFourier(OnGrid):
    """An image to the k-space of each coil: `SubsampledFourier(mask)` of `maps[coil] * image`.

    Args:
        maps: the coils' sensitivities, of shape (coils, *image.shape).
        mask: of the image's shape, with frequency zero first.

    Examples:
        >>> js.CoilFourier(jnp.ones((8, 4, 4)), jnp.eye(4) > 0).out_shape
        (8, 4, 4)
    """

    maps: Given[Array] = data()
    mask: Given[Array] = parameter(_BOOLEAN)

    def check(self) -> None:
        if not jnp.ndim(self.mask) or jnp.shape(self.maps)[1:] != jnp.shape(self.mask):
            raise ValueError(
                f"CoilFourier: maps has shape {jnp.shape(self.maps)}; it needs an axis of coils "
                f"and then the mask's shape {jnp.shape(self.mask)}"
            )

    in_shape = property(lambda self: self.mask.shape)
    out_shape = property(lambda self: self.maps.shape)
    is_complex = property(lambda self: True)

    def _forward(self, x: Array) -> Array:
        spectra = jnp.fft.fftn(self.maps * x, axes=range(1, self.maps.ndim), norm="ortho")
        return jnp.where(self.mask != 0, spectra, 0)

    def _backward(self, y: Array) -> Array:
        sampled = jnp.where(self.mask != 0, y, 0)
        images = jnp.fft.ifftn(sampled, axes=range(1, self.maps.ndim), norm="ortho")
        # Written out: XLA does not vectorise a reduction that it fuses with the next sum.
        return functools.reduce(jnp.add, self.maps.conj() * images)

    def gram_diagonal(self) -> Array:
        return jnp.mean(self.mask) * jnp.sum(squared_abs(self.maps), axis=0)

    def squared_norm_ceiling(self, like: Array) -> Array:
        return real_scalar(jnp.max(jnp.sum(squared_abs(self.maps), axis=0)), like)
