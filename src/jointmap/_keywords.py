"""How a setting is declared, and how a job takes its settings as keywords."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import field, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

_Keywords = ParamSpec("_Keywords")
_Data = TypeVar("_Data")
_Settings = TypeVar("_Settings")
_Result = TypeVar("_Result")


class UnsetCount(int):
    """A default that can be told from the same number given by the caller, so that the data may choose another."""


class UnsetValue(float):
    """Likewise."""


def option(default: Any, text: str, flag: str | None = None, *, recorded: bool = True, **rules: Any) -> Any:
    """A setting. `flag` is its name on the command line, with a placeholder for its value unless it is a switch.

    The `rules` are `type`, `choices` or `action`, `positive`, and `file` for a value that may name an input file, or
    be one of some `words`. A setting that is not `recorded` cannot change a result, and is left out of the summary.
    """
    return field(default=default, metadata={"text": text, "flag": flag, "recorded": recorded, **rules})


def numbers(kind: type, count: int | None = None) -> Callable[[str], tuple[Any, ...]]:
    def parse(text: str) -> tuple[Any, ...]:
        values = tuple(kind(part) for part in text.split(","))
        if count not in (None, len(values)):
            raise ValueError(text)
        return values

    parse.__name__ = f"list of {count or 'some'} numbers with commas between"  # argparse quotes it
    return parse


def keywords_of(
    kind: Callable[_Keywords, _Settings],
) -> Callable[[Callable[[_Data, _Settings], _Result]], Callable[Concatenate[_Data, _Keywords], _Result]]:
    """Publish `job(data, settings)` as `job(data, **keywords)`, with the keywords in its signature and docstring."""

    def publish(job: Callable[[_Data, _Settings], _Result]) -> Any:
        signature = inspect.signature(job)
        first = next(iter(signature.parameters.values()))
        public = signature.replace(parameters=[first, *inspect.signature(kind).parameters.values()])

        @wraps(job)
        def call(*arguments: Any, **keywords: Any) -> _Result:
            given = public.bind(*arguments, **keywords).arguments
            return job(given.pop(first.name), kind(**given))  # type: ignore[call-arg]

        described = "".join(f"\n    {item.name}: {item.metadata['text']}." for item in fields(kind))  # type: ignore[arg-type]
        call.__signature__, call.__doc__ = public, f"{inspect.getdoc(job)}\n\nKeywords:{described}"  # type: ignore[attr-defined]
        return call

    return publish
