"""Where a result comes from, and how to repeat it."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import attrs

from ecot_framework.errors import counted
from ecot_framework.numerics.pickling import with_defaults
from ecot_framework.planning.plan import Plan
from ecot_framework.planning.settings import is_default
from ecot_framework.scoring.builder import Builder
from ecot_framework.scoring.describing import WithOptions, describe
from ecot_framework.version import __version__

# What a selection by a loss asks for.
SMALL_LOSS = "loss is small"


def _as_code(value: Any) -> str:
    """An argument as it was typed, as far as a line of text can say. Arrays and functions become an ellipsis."""
    if isinstance(value, str | bool):
        return repr(value)
    if isinstance(value, Real):
        return str(value)
    if isinstance(value, Builder):
        options = "".join(f", {key}={_as_code(option)}" for key, option in value.configuration.items())
        return f"ecot.method({value.name!r}{options})" if options else repr(value.name)
    if isinstance(value, list | tuple) and len(value) < 20 and all(isinstance(item, str | Builder) for item in value):
        return f"[{', '.join(map(_as_code, value))}]"
    if isinstance(value, WithOptions):
        return repr(value.label)
    return describe(value) if hasattr(value, "fit") else "..."


def wanted_response(name: Any, above: Any, region: Any = None) -> str:
    """What a selection asks for. `name` is that of the response, if it has one, and `above` may name a column."""
    response = "response" if name is None else f"response {str(name)!r}"
    if region is not None:
        function = getattr(region, "__name__", "<lambda>")
        return f"{response} is in the region that {'the given function' if function == '<lambda>' else function} marks"
    if above is None:
        return f"{response} can be told well enough"
    if isinstance(above, Mapping):
        return f"{response} is above their own threshold"
    return f"{response} is above their {above!r}" if isinstance(above, str) else f"{response} is above {above!s}"


@attrs.frozen(eq=False)
class _Call:
    """A call of a public function, which is written out only for a report or a pickle."""

    function: str
    rows: str
    arguments: Mapping[str, Any]

    def __str__(self) -> str:
        given = {key: value for key, value in self.arguments.items() if not is_default(key, value)}
        arguments = (f", {key}={_as_code(value)}" for key, value in given.items())
        return f"ecot.{self.function}({self.rows}{''.join(arguments)}"

    def __reduce__(self) -> Any:
        return str, (str(self),)


@attrs.frozen(kw_only=True, slots=False)
class Provenance:
    """What a report says at its end.

    Attributes:
        sizes: The numbers of null, non-null and test rows.
        seed: The seed, or None if a generator was passed.
        call: The Python call, up to its level and its seed.
        inputs: The names of the files, if the command read any.
        command: That command, which then takes the place of the call.
        wanted: For a selection by a response, what was asked of it, to follow "the rows whose".
        version: The release that made the result.
        time: When it did, in UTC.
    """

    sizes: tuple[int, ...]
    seed: int | None
    call: str | _Call
    inputs: tuple[str, ...] = ()
    command: str | None = None
    wanted: str = ""
    version: str = __version__
    time: datetime.datetime = attrs.field(factory=lambda: datetime.datetime.now(datetime.UTC))

    __setstate__ = with_defaults

    @classmethod
    def of_a_call(
        cls, function: str, rows: str, sizes: Sequence[int], rng: Any, method: Builder | None, given: Mapping[str, Any]
    ) -> "Provenance":
        """That of a call of a public function. `rows` names its first arguments, and `given` has the further ones."""
        seed = int(rng) if isinstance(rng, Integral) else None
        return cls(sizes=tuple(sizes), seed=seed, call=_Call(function, rows, {"method": method, **given}))

    def lines(self, plan: Plan) -> dict[str, str]:
        """Each fact, by its title. The last is how to repeat the run."""
        n_null, n_non_null, n_test = self.sizes
        sizes = f"{counted(n_test, 'test row')} and {counted(n_null, 'known ordinary row')}"
        if plan.holds_out_labelled:
            sizes = f"{counted(n_test, 'test row')} and {counted(n_null + n_non_null, 'labelled row')}"
        elif n_non_null:
            sizes += f", with {counted(n_non_null, 'example')} of what to look for"
        call = f"{self.call}, alpha={plan.alpha:g}, rng={'...' if self.seed is None else self.seed})"
        return {
            "input": ", ".join(self.inputs) or "rows that were passed in Python",
            "sizes": sizes + (f"; the test rows form {counted(plan.n_test, 'cluster')}" if plan.clustered else ""),
            "seed": "a generator, whose state is not kept" if self.seed is None else str(self.seed),
            "version": f"ECOT framework {self.version}",
            "date": f"{self.time:%Y-%m-%d %H:%M} UTC",
            "to repeat it": self.command or call,
        }
