"""The polling model. Each station is a module, so its text depends on their number."""

from __future__ import annotations

from wavefront.errors import InputError, TooLargeError

STATIONS = 5
MOST_STATIONS = 50  # over 10**16 states

_TEXT = """\
// Cyclic server that polls K stations, each with room for one job.
// After Ibe and Trivedi (1990).
ctmc

const int K = {count};

const double service = 1.0;
const double polling = 200.0;
const double arrival = service/K; // at each station

module server
  position : [1..(K={count} ? K : 0)]; // another K needs other modules, so it is refused
  busy : bool;
{visits}endmodule

module station1
  full1 : bool;

  [] !full1 -> arrival : (full1'=true);
  [finish1] full1 -> (full1'=false);
endmodule

{stations}
// By symmetry, the first and the last station have the same long-run values.
rewards "waiting" full1 & !(position=1 & busy) : 1; endrewards
rewards "served" [finish1] true : 1; endrewards
rewards "waiting_last" full{count} & !(position={count} & busy) : 1; endrewards
rewards "served_last" [finish{count}] true : 1; endrewards
"""
_VISIT = """
  [] position={k} & !busy & !full{k} -> polling : (position'={following});
  [] position={k} & !busy & full{k} -> polling : (busy'=true);
  [finish{k}] position={k} & busy -> service : (position'={following}) & (busy'=false);
"""
_STATION = "module station{k} = station1 [ full1=full{k}, finish1=finish{k} ] endmodule\n"


def polling_text(count: int) -> str:
    """Return the model for this many stations, in the PRISM language."""
    if count < 1:
        raise InputError(f"polling needs at least one station, but K={count}")
    if count > MOST_STATIONS:
        raise TooLargeError(f"polling with K={count} is past the limit of {MOST_STATIONS} stations")
    stations = range(1, count + 1)
    return _TEXT.format(
        count=count,
        visits="".join(_VISIT.format(k=k, following=k % count + 1) for k in stations),
        stations="".join(_STATION.format(k=k) for k in stations[1:]),
    )
