"""The names of strategies as tables and figures give them: with their role, if there are several."""

from metapop.errors import suggest
from metapop.scenario import Scenario


def role_named(scenario: Scenario, name: str) -> str:
    """Return the role of a strategy, or an empty string for a lone game or any other name."""
    roles = zip(scenario.space.roles, scenario.space.simplices, strict=True)
    return next((role for role, own in roles if name in own and own != scenario.strategies), "")


def with_role(scenario: Scenario, name: str) -> str:
    return f"{role}: {name}" if (role := role_named(scenario, name)) else name


def strategy_labels(scenario: Scenario) -> list[str]:
    return [with_role(scenario, name) for name in scenario.strategies]


def role_index(scenario: Scenario, role: str | None) -> int:
    """Return the place of the role that a user has named, or of the first."""
    roles = scenario.space.roles
    if role is None:
        return 0
    if len(roles) == 1:
        raise ValueError("this game has no roles; leave out role=")
    if role not in roles:
        raise ValueError(f'"{role}" is not a role; {suggest(role, roles)}')
    return roles.index(role)
