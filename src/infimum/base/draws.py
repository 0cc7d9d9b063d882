"""Random draws written as plain array operations, so that XLA fuses them with their use.

The generator is Threefry-2x32 with 20 rounds (Salmon et al. 2011), the one behind
``jax.random``, whose own version compiles on CPU to a loop that fuses with nothing.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from numpy.polynomial import Chebyshev, Polynomial

from infimum.base.arrays import T, infimum_stored, integer, polynomial, real_dtype, taylor
from infimum.base.checks import is_traced
from infimum.base.per_run import is_key
from infimum.base.settings import is_branch_free

# The two 32-bit words of a key's data.
KeyPair = tuple[Array, Array]
# None for one number, a length or a shape, as NumPy's ``size``.
Size = int | Sequence[int] | None
f32, u32 = np.float32, np.uint32

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
# Steps count upward from 0, so this counter is never a step's.
START_COUNTER = u32(0xFFFFFFFF)
# ln(1 + m) / m for 1 + m within a factor sqrt(2) of 1, to 3e-8.
_LOG_SERIES = (
    Chebyshev.interpolate(lambda m: np.log1p(m) / m, 8, (0.5**0.5 - 1, 2**0.5 - 1)).convert(kind=Polynomial).coef
)


@jax.jit
def infimum_threefry(key0: Any, key1: Any, first: Any, second: Any) -> KeyPair:
    """Encrypt the counter ``(first, second)``, giving 64 random bits."""
    schedule = (key0, key1, key0 ^ key1 ^ u32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(first + key0, second + key1)
    for turn in range(20):
        bits = _ROTATIONS[turn % 8]
        a = lax.add(a, b)
        rotated = lax.shift_left(b, u32(bits)), lax.shift_right_logical(b, u32(32 - bits))
        b = lax.bitwise_xor(lax.bitwise_or(*rotated), a)
        if turn % 4 == 3:
            j = turn // 4 + 1
            a, b = lax.add(a, schedule[j % 3]), lax.add(b, lax.add(schedule[(j + 1) % 3], u32(j)))
    return a, b


def key_data(key: Any) -> Any:
    """The uint32 data of a seed, a typed key or a legacy ``PRNGKey``."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key must fit in 64 bits, not {key}.")
        return np.array(divmod(int(key) % 2**64, 2**32), u32)
    if isinstance(key, Array | np.ndarray):
        if is_key(key):
            key = jax.random.key_data(key)
        elif key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            if not is_traced(key):
                return key_data(int(key))
            high = key >> 32 if key.dtype.itemsize == 8 else jnp.where(key < 0, -1, 0)
            return jnp.stack([high.astype(u32), key.astype(u32)])
        if key.dtype == u32 and key.shape in ((2,), (4,)):
            return key
    raise TypeError(f"key must be an integer or one JAX key, not {key!r}. For many keys, use jax.vmap or study.")


def typed_key(words: Any) -> Any:
    """Pairs of words as keys for ``jax.random``. None stays None."""
    return None if words is None else jax.random.wrap_key_data(words, impl="threefry2x32")


def as_key_pair(key: Any) -> KeyPair:
    """Any key as the two words of a Threefry key."""
    data = jnp.asarray(key_data(key))
    words = data[0], data[1]
    return words if len(data) == 2 else infimum_threefry(*words, data[2], data[3])


def scrambled(key: Any) -> Any:
    """A key for run 0. Later runs take the keys after it, which those of a neighbouring seed must not be."""
    return jnp.stack(infimum_threefry(*as_key_pair(key), START_COUNTER, START_COUNTER))


def run_key(first_run: Array, index: Array) -> KeyPair:
    """The key of run ``index``. Threefry is built to give consecutive keys independent streams."""
    return first_run[0], first_run[1] + index.astype(u32)


class Draws:
    """The source of random numbers for one step. Every call gives fresh, independent ones.

    Inside a JAX loop the same call would repeat its numbers: use ``stream`` there.
    """

    def __init__(self, key_pair: KeyPair, counter: Any, first: int = 0) -> None:
        self._key_pair, self._counter, self._used = key_pair, jnp.asarray(counter).astype(u32), first

    def _blocks(self, shape: tuple[int, ...]) -> KeyPair:
        first, self._used = self._used, self._used + math.prod(shape)
        index = lax.iota(u32, shape[0]) + u32(first) if shape else u32(first)
        return infimum_threefry(*self._key_pair, index, self._counter)

    def uniform(self, n: Size = None) -> Array:
        """One number, ``n`` or an array of shape ``n``, uniform on [0, 1) with all 24 or 53 bits random."""
        if not isinstance(n, int | None):
            return _shaped(self.uniform, n)
        if real_dtype() == np.float64:
            high, low = self._blocks(()) if n is None else _stored_narrow(*self._blocks((n,)))
            return _stored(_top(high, 27, np.float64) * 2.0**-27 + _top(low, 26, np.float64) * 2.0**-53)
        if n is None:
            return _stored(_top(self._blocks(())[0], 24, f32) * f32(2**-24))
        a, b = (_top(word, 24, f32) * f32(2**-24) for word in self._blocks(((n + 1) // 2,)))
        return _stored(_join(a, b)[:n])

    def normal(self, n: Size = None) -> Array:
        """Standard normal numbers by Box-Muller, in single precision whatever the dtype.

        Each is within 2e-6 max(1, 1/radius) of the exact transform; none exceeds 6.7.
        """
        if not isinstance(n, int):
            return _shaped(self.normal, n)
        return _stored(_join(*infimum_box_muller(*self._blocks(((n + 1) // 2,))))[:n]).astype(real_dtype())

    def precise_normal(self, n: Size = None) -> Array:
        """Standard normal numbers to the full working precision."""
        if real_dtype() == np.float32:
            return self.normal(n)
        return ndtri(jnp.maximum(self.uniform(n), 2.0**-54))

    def exponential(self, n: Size = None) -> Array:
        """Standard exponential numbers."""
        return -jnp.log1p(-self.uniform(n))

    def integer(self, bound: Any, n: Size = None) -> Array:
        """Whole numbers below ``bound``, uniform to within ``bound``/2**32. Without ``n``, one for each bound."""
        if not is_traced(bound) and np.any(np.asarray(bound) < 1):
            raise ValueError(f"bound must be at least 1, not {bound}. For a range, write low + integer(high - low, n).")
        if n is None and not np.ndim(bound):
            words = self._blocks(())[0]
        else:
            words = _shaped(lambda count: self._blocks((count,))[0], np.shape(bound) if n is None else n)
        return lax.rem(words, jnp.broadcast_to(jnp.asarray(bound).astype(u32), words.shape)).astype(jnp.int32)

    def key(self) -> Array:
        """A fresh key for ``jax.random``."""
        return typed_key(jnp.stack(self._blocks(())))

    def stream(self) -> "Stream":
        """A family of independent sources, one for each turn of a loop."""
        return Stream(self._blocks(()))

    def each(self, draw: Callable[["Draws"], Any], n: int) -> Any:
        """``n`` independent results of ``draw``, along a new first axis."""
        stream = self.stream()
        return jax.vmap(lambda index: draw(stream(index)))(jnp.arange(n, dtype=jnp.int32))


def _shaped(draw: Callable[[int], Array], size: Size) -> Array:
    if is_traced(size):
        raise TypeError("The size of a draw cannot be traced. Declare the field that it comes from as im.static(...).")
    shape = () if size is None else tuple(map(operator.index, size if np.ndim(size) else [size]))  # type: ignore[arg-type]
    return draw(math.prod(shape)).reshape(shape)


def by_rejection(attempt: Callable[[Draws], tuple[T, Array]], random: Draws, tries: Any, blank: T) -> tuple[T, Array]:
    """The first result that ``attempt`` accepts, or else the last of so many tries; and whether it was accepted."""
    stream, first = random.stream(), (integer(0), blank, jnp.asarray(False))
    return lax.while_loop(lambda c: ~c[2] & (c[0] < tries), lambda c: (c[0] + 1, *attempt(stream(c[0]))), first)[1:]


class Stream:
    """Maps a loop's index to that turn's ``Draws``."""

    def __init__(self, key_pair: KeyPair) -> None:
        self._key_pair = key_pair

    def __call__(self, index: Any) -> Draws:
        return Draws(self._key_pair, index)


def _stored(numbers: Array) -> Array:
    """On an accelerator, drawing a number again costs less than a kernel to store it."""
    return numbers if is_branch_free() else infimum_stored(numbers)


def _top(word: Array, bits: int, dtype: Any) -> Array:
    # Signed integers convert to floats in one vector instruction; unsigned ones do not.
    return (word >> u32(32 - bits)).astype(jnp.int32).astype(dtype)


def _stored_narrow(*words: Array) -> KeyPair:
    """The top 27 bits of two words, stored before use. Fused with float64 work, Threefry runs at half width."""
    # The set bit makes each an ordinary float32, which no device will alter in transit.
    pair = lax.optimization_barrier(lax.complex(*(((word >> u32(5)) | u32(2**30)).view(f32) for word in words)))
    return pair.real.view(u32) << u32(5), pair.imag.view(u32) << u32(5)


def _join(a: Array, b: Array) -> Array:
    """Concatenate two halves of one computation without computing it once for each half."""
    pair = lax.optimization_barrier(lax.complex(a, b))
    # A mask that LLVM cannot see makes it load both parts. To load one, it would hand the last
    # lanes of a tile to scalar code, which may round differently.
    is_first = lax.optimization_barrier(np.array([[0xFFFFFFFF], [0]], u32))
    return ((pair.real.view(u32) & is_first) | (pair.imag.view(u32) & ~is_first)).view(f32).reshape(-1)


@jax.jit
def infimum_box_muller(radial: Array, angular: Array) -> tuple[Array, Array]:
    """Two independent float32 normals from two words, with series for log, sine and cosine."""
    u = (_top(radial, 31, f32) + f32(0.5)) * f32(2**-31 * (1 - 2**-24))
    # Split u into 2**exponent times a mantissa within a factor sqrt(2) of 1.
    root_half = np.int32(0x3F3504F3)
    raw = lax.bitcast_convert_type(u, jnp.int32) - root_half
    mantissa = lax.bitcast_convert_type((raw & 0x7FFFFF) + root_half, f32)
    log = (mantissa - 1) * polynomial(mantissa - 1, list(_LOG_SERIES))
    radius = jnp.sqrt(-2 * (log + (raw >> 23).astype(f32) * f32(math.log(2))))

    # The angle covers half a turn; the word's last bit mirrors it into the other half.
    angle = (_top(angular, 23, f32) + f32(0.5 - 2**22)) * f32(math.pi * 2**-23)
    square = angle * angle
    sine = angle * polynomial(square, taylor(range(1, 12, 2)))
    cosine = polynomial(square, taylor(range(0, 13, 2)))
    mirrored = lax.bitcast_convert_type(radius, u32) ^ (angular << u32(31))
    return radius * sine, lax.bitcast_convert_type(mirrored, f32) * cosine


# The engine batches each of these as one elementwise operation, and knows it by its name.
KERNELS = {"infimum_threefry": infimum_threefry, "infimum_box_muller": infimum_box_muller}
