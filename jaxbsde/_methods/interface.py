"""What every method implements, and what it returns."""

from __future__ import annotations

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
from jax import Array

from jaxbsde._checks.values import count, flag, within
from jaxbsde._methods.time_error import TimeError
from jaxbsde._problem.equation import Equation
from jaxbsde._problem.outline import Outline
from jaxbsde._problem.statement import BSDE, Path
from jaxbsde._problem.status import Remedies, Status
from jaxbsde._problem.unknowns import Unknowns
from jaxbsde._runtime.batching import Batching
from jaxbsde._sampling.increments import Increments
from jaxbsde._sampling.paths import Paths, simulate
from jaxbsde._sampling.sampler import MAX_TILES
from jaxbsde._sampling.statistics import tile_for

MAX_SAMPLES = 2_000_000_000
_FEWEST_SAMPLES = 2**12  # that `thinned` leaves


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bounds:
    """An interval for the value of a contract with decisions, and its ends' sampling errors.

    Under a nonlinear driver both ends hold up to `Solution.nonlinear_error`. Each array is shaped
    like `Solution.y0`.

    Attributes:
        lower: What the holder's fitted rule is sure of, whatever the other party does.
        upper: The most that any holder can get against the other party's fitted rule.
        lower_stderr: The standard error of `lower`.
        upper_stderr: The standard error of `upper`.
    """

    lower: Array
    upper: Array
    lower_stderr: Array
    upper_stderr: Array


class History(NamedTuple):
    """A row for each pass of a fit."""

    y0: Array
    residual: Array  # the deviation of what the pass fitted
    overflow: Array  # how many of its paths had more than `max_jumps`
    dead_ends: Array | None = None  # how often they met a mode with no allowed move

    @property
    def faults(self) -> dict[Status, Array]:
        counts = {Status.TOO_MANY_JUMPS: self.overflow, Status.INVALID_INPUT: self.dead_ends}
        return {status: n.sum() >= 0.5 for status, n in counts.items() if n is not None}


class Estimate(NamedTuple):
    """The fields of a `Solution`, with flat z and u, and what its paths are built from."""

    values: Unknowns
    stderrs: Unknowns | None
    nonlinear_error: Array | None
    history: Array
    residual: Array | None
    residual_history: Array
    faults: dict[Status, Array]  # a flag for each status that the method looks for
    fit: Any  # a pytree of the method's own, or `None` if it fitted nothing
    misfit: Array | None = None  # `residual` over the deviation of the payments, if that is known
    bounds: Bounds | None = None
    time_error: TimeError | None = None  # the source's term, if the method assesses it
    size: Any = None  # of the payments, by which the sum of the errors is judged, with `stderrs`


class Refinement(NamedTuple):
    """Settings that may do better, on so many times the steps."""

    method: Method
    finer: int = 1


def fewer(samples: int, factor: int) -> int:
    """`samples` over this `factor`, but not so few that `Method.thinned` would spoil a solve."""
    return max(samples // factor, min(samples, _FEWEST_SAMPLES))


def setting(default: Any, description: str, least: int = 1) -> Any:
    """A field of a method that is a count or a flag. The command line offers each of these."""
    return dataclasses.field(default=default, metadata={"help": description, "least": least})


@dataclasses.dataclass(frozen=True)
class Method(ABC):
    """The base class of the methods, each of which is a frozen record of its settings.

    Users make methods and read their settings. The functions and the attributes of this class are
    for the solver alone, and may change between releases. The solver calls most of them on a
    `completed` method. They speak of one component of Y, and the caller maps them over all.
    """

    name: ClassVar[str]  # on the command line
    # Whether it integrates a linear driver as `NoFit` does, whose time error can be assessed.
    takes_present_values: ClassVar[bool] = True
    closer_fit: ClassVar[str] = "Use `BackwardRegression`."  # the remedy for poor paths
    remedies: ClassVar[Remedies] = {}  # for each status, in place of the general one
    usual_samples: ClassVar[int]  # the default `y0_samples` of a plain problem, for the verdict
    # A prefix of the fit, with 0 for each component's own parts and `None` for those they share.
    fit_axes: ClassVar[Any] = 0

    @abstractmethod
    def completed(self, outline: Outline) -> Self:
        """With plain Python values and every default chosen. Raises if it cannot be run."""

    def for_y0_alone(self, outline: Outline) -> Self:
        """The settings for a caller that needs no paths. Those that the user gave are kept."""
        return self

    def with_fit(self) -> Self:
        """The settings that make a fit, where these leave it out."""
        return self

    def replication(self, outline: Outline) -> Self:
        """The settings for one of several solves whose gradients are averaged."""
        return self.for_y0_alone(outline)

    def halves_its_steps(self, equation: Equation) -> bool:
        """Whether its own time error comes from halved steps, and so is the whole of it."""
        return False

    def states_its_time_error(self, outline: Outline) -> bool:
        """Whether `step_error` holds all that the method's own steps leave in Y0."""
        return True

    def meaning(self, problem: BSDE, steps: int) -> Hashable:
        """Its key in a cache. A method that holds a user's function gives what that computes."""
        return self

    @property
    @abstractmethod
    def tile(self) -> int:
        """The samples that are drawn and worked on together. It is a power of two."""

    @property
    @abstractmethod
    def y0_samples(self) -> int:
        """The paths that set the sampling error of Y0."""

    @abstractmethod
    def with_y0_samples(self, samples: int) -> Self:
        """The same settings, with another number of `y0_samples`."""

    def thinned(self, factor: int, outline: Outline) -> Self:
        """With so many times fewer samples, as far as it can spare them, for a dearer grid."""
        return self.with_y0_samples(fewer(self.y0_samples, factor))

    @abstractmethod
    def numbers_per_sample(self, outline: Outline) -> int:
        """A rough bound on the numbers that one sample occupies while it is worked on."""

    @abstractmethod
    def cost(self, outline: Outline) -> float:
        """A rough model of the running time, in about nanoseconds of one core."""

    @abstractmethod
    def estimate(self, equation: Equation, seed: Array, batching: Batching) -> Estimate:
        """Solve the equation for one component. This is traced, so no number is known."""

    @abstractmethod
    def trajectories(self, equation: Equation, fit: Any, paths: Paths) -> Unknowns:
        """Y, Z and U at each time of the grid, whose steps may be parts of the solve's."""

    def paths(self, equation: Equation, fit: Any, increments: Increments) -> Paths:
        """The paths that these increments drive. A coupled forward step reads the fit."""
        return simulate(equation.without_barrier(), increments)

    def check_state_suffices(self, equation: Equation) -> None:
        """Raise, with the reason, unless the fit is a function of the time and the state."""
        raise ValueError(
            f"`{type(self).__name__}` fits functions of the whole path of noise, not of the state. "
            "Solve with `method=BackwardRegression()`, or follow a path with `evaluate`."
        )

    def at_state(self, equation: Equation, fit: Any, row: Array, x: Any) -> Unknowns:
        """Y, Z and U at one time of the grid, if `check_state_suffices` allows it."""
        raise NotImplementedError

    def expected(self, equation: Equation, fit: Any, path: Path) -> Array:
        """The value of going on that the parties choose by, at each time of a tile's `path`."""
        raise NotImplementedError

    @abstractmethod
    def refinements(self, source: str, outline: Outline) -> Iterator[Refinement]:
        """Ways to lower one source of error in `ErrorBudget`, the most promising first."""

    def rescues(self, status: Status, outline: Outline) -> Iterator[Refinement]:
        """Ways out of a status other than `OK`, the most promising first."""
        if status == Status.FEW_SAMPLES:
            yield Refinement(self.with_y0_samples(8 * self.y0_samples))
        if status == Status.NOT_CONVERGED:
            yield from self.refinements("chaos", outline)

    def given(self) -> dict[str, Any]:
        """The counts and flags that are not left to a default, checked and as Python values."""
        settings: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(field.default, bool):
                settings[field.name] = flag(field.name, value)
            elif field.metadata and (value is not None or field.default is not None):
                settings[field.name] = count(field.name, value, field.metadata["least"])
        return settings

    def check_samples(self, *names: str) -> None:
        """Refuse more samples than one stream of tiles holds."""
        for name in names:
            limit = min(MAX_SAMPLES, MAX_TILES * self.tile)
            remedy = "Lower them." + " Or raise `test_samples`." * (limit < MAX_SAMPLES)
            within(getattr(self, name), limit, f"`{name}`", remedy)


class WithTestSamples:
    """For a method whose Y0 comes from the correction, on its `test_samples`."""

    test_samples: Any

    @property
    def tile(self) -> int:
        return tile_for(self.test_samples)

    @property
    def y0_samples(self) -> int:
        return self.test_samples

    def with_y0_samples(self, samples: int) -> Self:
        return dataclasses.replace(self, test_samples=samples)  # type: ignore[type-var]


def refuse_what_needs_each_time(method: Method, outline: Outline, fits: bool = True) -> None:
    """For a method that fits the whole horizon at once, or makes no fit."""
    limits = {
        "cannot decide, and the problem has `exercise` or `cancel`": outline.has_choices,
        "cannot fit a value that ends at a `knock_out`": outline.has_barrier and fits,
        "needs a constant `intensity` for its chaos basis": outline.rates_vary and fits,
        "draws its paths without Y, and `forward` is a `CoupledForward`": outline.is_coupled,
    }
    for limit in itertools.compress(limits, limits.values()):
        remedy = "Pass `method=BackwardRegression()`, or leave `method` out."
        raise ValueError(f"`{type(method).__name__}` {limit}. {remedy}")


def path_numbers(outline: Outline) -> int:
    """The share of `numbers_per_sample` that goes to drawing and following one path."""
    noise = outline.channels + outline.uniforms + 2 * outline.poissons * outline.rates_vary
    return 8 * (outline.steps + 1) * (2 + noise + outline.state) + 64
