"""Networks that stand in for the inverse in the proximal map."""

from ppm.networks.bank import Bank
from ppm.networks.base import Network
from ppm.networks.blocks import Blocks
from ppm.networks.catalogue import NETWORKS, build_network, restore_network
from ppm.networks.dense import Dense
from ppm.networks.drunet import DRUNet
from ppm.networks.gated import Gated
from ppm.networks.spectral import Spectral

__all__ = [
    "NETWORKS",
    "Bank",
    "Blocks",
    "DRUNet",
    "Dense",
    "Gated",
    "Network",
    "Spectral",
    "build_network",
    "restore_network",
]
