"""How a property is to be solved. The fields mirror the command line's options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "gs", "sor", "bgs", "gmr", "jacobi", "direct"]
Order = Literal["auto", "forward", "backward", "bfs"]
Stop = Literal["error", "relative", "measure"]
Colouring = Literal["ordered", "greedy"]
Balance = Literal["locality", "cost", "cyclic"]
Transport = Literal["auto", "messages"]


@dataclass(frozen=True, slots=True)
class Settings:
    """The choices that decide a result's bits. `None` leaves a choice to the solver."""

    method: Method = "auto"
    omega: float | None = None
    bgs_variable: str | None = None
    anchors: int | None = None
    order: Order = "auto"
    stop: Stop = "error"
    tol: float = 1e-6
    max_sweeps: int = 100_000
    derivatives: tuple[str, ...] = ()
    certify: bool = False


@dataclass(frozen=True, slots=True)
class Distribution:
    """How a chain is spread over ranks. Only `colouring` and `blocks` change a result's bits."""

    colouring: Colouring = "ordered"
    blocks: int | None = None
    balance: Balance = "locality"
    transport: Transport = "auto"
    cache_mb: float | None = None
