"""Networks from their stored form."""

from typing import Any

from cbsde_pl.networks.perceptron import Network
from cbsde_pl.networks.ramps import RampNetwork
from cbsde_pl.sampling.coordinates import Coordinates


def from_record(record: dict[str, Any]) -> Network:
    """The network that ``Network.record`` described, on the CPU."""
    state, arguments = record["state"], record["arguments"]
    coordinates = Coordinates(*(state[f"coordinates.{name}"] for name in ("logged", "shift", "centre", "scale")))
    network = (RampNetwork if "ramps" in arguments else Network)(coordinates, **arguments)
    network.load_state_dict(state, assign=True)
    return network
