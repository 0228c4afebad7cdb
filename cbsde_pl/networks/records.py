"""Networks from their stored form."""

from typing import Any

from cbsde_pl.networks.base import Network
from cbsde_pl.networks.extremes import ExtremesNetwork
from cbsde_pl.networks.format_1 import SigmoidRampNetwork
from cbsde_pl.networks.perceptron import Perceptron
from cbsde_pl.networks.ramps import DISCRETE_KEY, RampNetwork
from cbsde_pl.sampling.coordinates import Coordinates


def from_record(record: dict[str, Any]) -> Network:
    """The network that ``Network.record`` described, on the CPU."""
    state = record["state"]
    arguments = {"discrete" if key == DISCRETE_KEY else key: value for key, value in record["arguments"].items()}
    coordinates = Coordinates(*(state[f"coordinates.{name}"] for name in ("logged", "shift", "centre", "scale")))
    kind = RampNetwork if "splines" in arguments else SigmoidRampNetwork if "ramps" in arguments else Perceptron
    network: Network = (ExtremesNetwork if "assets" in arguments else kind)(coordinates, **arguments)
    network.load_state_dict({"tilt": network.tilt} | state, assign=True)
    return network.requires_grad_(False)
