"""Which form of each kernel runs. No other module asks what the device is.

A CPU is quickest a day at a time, on pieces that fit its cache. On a GPU or TPU each step of such a
loop is a launch, so there the kernels take all the days, pairs and draws at once. The choice
follows the device, unless the environment variable JAXCOP_KERNELS is `cpu` or `accelerator`.
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import jax

VARIABLE = "JAXCOP_KERNELS"
FORMS = ("cpu", "accelerator")
# JAX keys its caches by this, so a function that was traced in one form never serves the other.
_FORM = jax.make_user_context(None)
_WIDTH = jax.make_user_context(1)


class BackendError(ValueError):
    """The environment asks for something that cannot run."""


def platform() -> str:
    """Where a computation that starts now would run: `cpu`, `gpu` or `tpu`."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))


def devices() -> list[jax.Device]:
    """This process's devices of that platform."""
    if platform() == jax.default_backend():
        return jax.local_devices()
    return jax.local_devices(backend=platform())


def form() -> str:
    """The form in force, which is one of `FORMS`."""
    asked = _FORM.value or os.environ.get(VARIABLE, "").strip().lower()
    if asked and asked not in FORMS:
        raise BackendError(f"{VARIABLE} is {asked!r}. Set it to cpu or accelerator, or unset it.")
    return asked or ("cpu" if platform() == "cpu" else "accelerator")


def accelerated() -> bool:
    """Whether the accelerator's forms are in force."""
    return form() == "accelerator"


def unrolled(steps: int) -> int:
    """A scan's `unroll`.

    Steps that are written out share launches, but on a CPU only compile for longer.
    """
    return steps if accelerated() else 1


def using(name: str | None) -> AbstractContextManager[None]:
    """Hold this thread to one form, whatever the device and the environment say."""
    return _FORM(name)


def width() -> int:
    """How many chains, draws or fits one device runs side by side, of what is being traced."""
    return _WIDTH.value


def widened(lanes: int) -> AbstractContextManager[None]:
    """What is traced in here will be vectorised over so many lanes. A CPU's forms take no heed."""
    return _WIDTH(width() * lanes if accelerated() else 1)


def has_float64() -> bool:
    """False on a TPU, whose float64 is a pair of float32s: too coarse for finite differences."""
    return jax.default_backend() != "tpu"


def host() -> jax.Device:
    """The CPU, whatever else is present."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise BackendError(
            "jaxcop needs the host's CPU beside the accelerator. "
            "Add cpu to JAX_PLATFORMS, after a comma, or unset it."
        ) from None


@contextmanager
def in_float64() -> Iterator[None]:
    """Work in float64: on the device if it can, and otherwise on the host's CPU."""
    place = nullcontext() if has_float64() else jax.default_device(host())
    with jax.enable_x64(True), place:
        yield


@contextmanager
def sampling(wide: bool) -> Iterator[None]:
    """Work on the device itself, in float64 if `wide` and otherwise in float32."""
    place = nullcontext() if has_float64() else jax.default_device(None)
    with jax.enable_x64(wide), place:
        yield


class Settings(NamedTuple):
    """The choices that belong to a thread, and that a thread it starts would not inherit."""

    wide: bool
    device: jax.Device | str | None
    form: str | None

    @classmethod
    def current(cls) -> "Settings":
        """This thread's."""
        return cls(jax.enable_x64.value, jax.default_device.value, _FORM.value)

    @classmethod
    def settled(cls) -> "Settings":
        """This thread's, with the form that the device or the environment implies."""
        return cls.current()._replace(form=form())

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Work under them."""
        with jax.enable_x64(self.wide), jax.default_device(self.device), using(self.form):
            yield
