"""A network as it was understood, in plain lines."""

from collections.abc import Iterator

import numpy as np

from metapop.scenario.base.network import Network

_MOST_NAMED = 5


def describe_network(network: Network) -> Iterator[str]:
    links, size = network.incoming, network.size
    owners = links.owners
    is_loop = owners == links.others
    loops = int(is_loop.sum())
    count = len(links) if network.is_directed else (len(links) + loops) // 2
    shape = {"": "", "complete": ", each linked to all others"}.get(network.shape, f" in a {network.shape}")
    shape += f" of {' by '.join(f'{side:,}' for side in network.lattice)}" * (len(network.lattice) > 1)
    own = f", {loops:,} from a patch to itself" * bool(loops)
    yield f"{size:,} patch{'es' * (size != 1)}{shape}; {count:,} link{'s' * (count != 1)}{own}"
    entering = np.bincount(owners[~is_loop], minlength=size)
    leaving = np.bincount(links.others[~is_loop], minlength=size)
    if count > loops:
        yield _direction(network, owners, is_loop)
        weights = f"; weights {_range(links.weights)}" * bool((links.weights != 1).any())
        each_way = f" in and {_range(leaving)} out" * network.is_directed
        yield f"neighbours of a patch: {_range(entering)}{each_way}{weights}"
    yield from (f"{name}: {_range(values)}" for name, values in network.columns.items())
    for which, what in (
        (entering + leaving == 0, "no links to other patches"),
        ((entering == 0) & (leaving > 0), "no link leads to"),
    ):
        if len(names := network.names[which]):
            more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
            yield f"{what}: {', '.join(map(str, names[:_MOST_NAMED]))}{more}"


def _direction(network: Network, owners: np.ndarray, is_loop: np.ndarray) -> str:
    k = is_loop.argmin()
    here, there = network.names[owners[k]], network.names[network.incoming.others[k]]
    if not network.is_directed:
        return f"links go both ways: {here} and {there}, for one, each take individuals from the other"
    link = f"that from {there} to {here}, of weight {network.incoming.weights[k]:g}"
    return f"links go one way: {link}, brings individuals of {there} into {here}"


def _range(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.6g}" for value in (values.min(), values.max())))
