"""Variables against their laws, alone and beside the other processes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import expit
from support import assert_follows, assert_mean, assert_same, assert_sd, final, roles_of, scenario, simulate

import metapop
from metapop.accuracy.rare_states import steps_for_rare_states
from metapop.accuracy.setup import set_up
from metapop.engine import ensemble
from metapop.runs.checkpoints import Checkpoints
from metapop.scenario.describe import describe

WET = {"values": [0, 1], "switching": [[0, 0.5], [1.5, 0]], "start": 0}
WEATHER = {"game__fitness": ["3*wet - 1", 0], "observables": {"odds": "log(a/b)"}, "run__duration": 4}
# The log odds are the integral of 3 wet - 1, and wet has the mean (1 - exp(-2t))/4.
ODDS = 0.75 * (4 - (1 - np.exp(-8)) / 2) - 4


def occupation_moments(generator, gains, duration):
    """The mean and sd of the integral of `gains` along a chain from its first state, after Van Loan."""
    k = len(gains)
    blocks = expm(duration * (np.kron(np.eye(3), generator) + np.kron(np.eye(3, k=1), np.diag(gains))))
    mean, square = blocks[0, k : 2 * k].sum(), 2 * blocks[0, 2 * k :].sum()
    return mean, np.sqrt(square - mean**2)


def test_a_resource_and_its_players_follow_their_equation():
    keys = {"start": 0.5, "change": "n*(1 - n)*(3*a - 1)", "range": [0, 1]}
    last = final(variables={"n": keys}, game__fitness=["(1 + a)*(1 - 2*n)", 0], run__duration=20)

    def slopes(_, state):
        a, n = state
        return a * (1 - a) * (1 + a) * (1 - 2 * n), n * (1 - n) * (3 * a - 1)

    expected = solve_ivp(slopes, (0, 20), [0.5, 0.5], rtol=1e-11, atol=1e-12).y[:, -1]
    assert (last["a_mean"], last["n_mean"]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("change", "level"), [("n*(1 - n)*g", 1), ("g*n*(1 - n/K)", 3e9)])
def test_a_variable_comes_back_from_within_rounding_of_its_level(change, level):
    """Its log odds are 200 sin(t)."""
    changes = {"parameters": {"g": "200*cos(t)", "K": level} if level > 1 else {"g": "200*cos(t)"}}
    variables = {"n": {"start": level / 2, "change": change, "range": [0, level]}}
    last = final(variables=variables, run__duration=3.14, **changes)
    assert last["n_mean"] / level == pytest.approx(expit(200 * np.sin(3.14)), abs=1e-4)


@pytest.mark.long
def test_equal_steps_refuse_that_only_where_it_would_come_back():
    variables = {"n": {"start": 0.5, "change": "200*cos(t)*n*(1 - n)", "range": [0, 1]}, "wet": WET}
    assert final(variables=variables, run__agents=10, run__duration=1.5)["n_mean"] == pytest.approx(1)
    with pytest.raises(metapop.RunError, match=r"variables\.n\.change: n comes within rounding of 1,"):
        final(variables=variables, run__agents=10, run__duration=3.14)


@pytest.mark.parametrize(("start", "rates"), [(1e9, (1, -2)), (1e-9, (-1, -2))])
def test_an_abundance_keeps_its_digits_at_any_size(start, rates):
    keys = {"start": start, "change": "N*growth", "range": [0, "inf"]}
    changes = {"parameters": {"growth": "mean_fitness()"}, "game__fitness": rates, "run__duration": 30}
    expected = start * np.exp(30 * np.array(rates)).mean()
    assert final(variables={"N": keys}, **changes)["N_mean"] == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(("ends", "sign"), [([0, np.inf], 1), (["-inf", 0], -1)])
def test_noise_is_reflected_at_the_one_end_that_a_range_has(ends, sign):
    changes = {"run__agents": 4000, "record__tracked": "all", "record__frames": 1}
    paths = simulate(variables={"u": {"start": 0, "noise": 1, "range": ends}}, **changes).trajectories
    assert_follows(sign * paths.query("time == 1")["u"], stats.halfnorm())


def test_three_values_have_the_law_of_their_chain():
    values, generator = np.array([1, 2, 5]), np.array([[-1.5, 1, 0.5], [0, -2, 2], [3, 0, -3]])
    variables = {
        "w": {"values": values.tolist(), "switching": generator.tolist(), "start": 1},
        "total": {"start": 0, "change": "w"},
    }
    last = final(variables=variables, run__agents=20_000)
    mean, sd = occupation_moments(generator, values, 1)
    assert_mean(last, "w", expm(generator)[0] @ values)
    assert_mean(last, "total", mean)
    assert_sd(last, "total", sd, kurtosis=4)


@pytest.mark.long
def test_brief_strong_spells_are_followed():
    """Each lasts a twelfth of the longest step, and kills at the rate at which it ends."""
    spell = {"values": [0, 1], "switching": [[0, 1], [3000, 0]], "start": 0}
    variables = {"fire": spell, "N": {"start": 1, "change": "-3000*fire*N"}}
    last = final(variables=variables, run__agents=2000)
    assert_mean(last, "N", expm([[-1, 1], [3000, -6000]])[0].sum())
    assert last["N_sd"] < 0.4


def test_an_abundance_that_falls_far_keeps_its_own_error():
    variables = {"wet": WET, "N": {"start": 1e9, "change": "-N*(1 + wet)", "range": [0, "inf"]}}
    last = final(variables=variables, run__agents=10_000, run__duration=15)
    assert_mean(last, "N", 1e9 * expm(15 * np.array([[-1.5, 0.5], [1.5, -3.5]]))[0].sum())
    assert last["N_se"] == pytest.approx(last["N_sd"] / 100, rel=0.01)


def test_a_rate_of_switching_may_read_the_state():
    """With the hazard a(t) = expit(t), the first value lasts with the chance 2 / (1 + exp(t))."""
    keys = {"values": [0, 1], "switching": [[0, "a"], [0, 0]], "start": 0}
    last = final(variables={"w": keys}, game__fitness=[1, 0], run__agents=20_000, run__duration=2)
    assert_mean(last, "w", 1 - 2 * expit(-2))


@pytest.mark.long
def test_slow_switching_averages_the_outcomes_and_fast_switching_the_games():
    """The stable share is 0.1 or 0.9, by the weather. The payoffs are 9 times as large in the second game."""
    fitness = ["where(wet, 9*(0.9 - a), 0.1 - a)", 0]

    def last(rate, duration):
        keys = {"values": [0, 1], "switching": rate, "start": {"distribution": "stationary"}}
        return final(variables={"wet": keys}, game__fitness=fitness, run__agents=2000, run__duration=duration)

    slow, fast = last(1e-5, 150), last(300, 10)
    assert_mean(slow, "a", 0.5, bias=1e-3)
    assert slow["a_sd"] == pytest.approx(0.4, abs=0.005)
    assert_mean(fast, "a", (9 * 0.9 + 0.1) / 10, bias=1e-3)
    assert fast["a_sd"] < 0.02


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_finite_subpopulation_follows_the_joint_chain(shared):
    size, states = 4, np.arange(5)
    generator = np.kron([[-0.7, 0.7], [0.7, -0.7]], np.eye(size + 1))
    for block, s in enumerate([-2, 2]):
        for k in states[1:-1]:
            meetings, row = k * (size - k) / (size - 1), block * (size + 1) + k
            generator[row, row - 1 : row + 2] += meetings * np.array([expit(-s), -1, expit(s)])
    keys = {"values": [-2, 2], "switching": 0.7, "start": 2, "shared": shared}
    sizes = {"run__agents": 5, "run__replicates": 4000} if shared else {"run__agents": 40_000}
    changes = {"game__fitness": ["s", 0], "population": {"size": size}, "initial__x": [0.25, 0.75]}
    last = final(variables={"s": keys}, run__duration=3, **changes, **sizes)
    assert_mean(last, "a", expm(3 * generator)[size + 2] @ np.tile(states / size, 2))


@pytest.mark.parametrize(
    ("keys", "law"),
    [
        ({"start": {"distribution": "normal", "mean": "2*a", "sd": 3}}, stats.norm(1, 3)),
        ({"start": {"distribution": "normal", "mean": 0, "sd": 1}, "range": [0, "inf"]}, stats.halfnorm()),
        ({"start": {"distribution": "uniform", "low": 2, "high": 5}}, stats.uniform(2, 3)),
    ],
)
def test_a_start_has_its_law(keys, law):
    assert_follows(scenario(variables={"u": keys}).initial.starts(3, np.arange(1, 3001))[-1], law)


@pytest.mark.parametrize(
    ("start", "chance"),
    [
        ({"distribution": "stationary"}, 0.25),
        ({"distribution": "uniform"}, 0.5),
        ({"distribution": "categorical", "weights": [1, 9]}, 0.9),
    ],
)
def test_the_start_of_a_switching_one_has_its_law(start, chance):
    starts = scenario(variables={"wet": WET | {"start": start}}).initial.starts(3, np.arange(1, 3001))[-1]
    assert stats.binomtest(int(starts.sum()), 3000, chance).pvalue > 1e-3


def test_a_table_gives_starts_and_is_saved_with_them(tmp_path):
    table = pd.DataFrame({"u": [3.0, 0.1], "a": [0.2, 0.7], "b": [0.8, 0.3]})
    simulate(initial=table, variables={"u": {"change": "-u"}}, run__agents=2).save(
        tmp_path / "out", figures=False
    )
    paths = metapop.simulate(tmp_path / "out" / "scenario.toml").trajectories
    assert paths.query("time == 1")["u"].to_numpy() == pytest.approx(table["u"] / np.e, rel=1e-4)


def test_on_a_network_each_patch_keeps_its_own():
    """The hub has three links. Mixing evens out the frequencies, and leaves the variable."""
    changes = {"network": {"shape": "star", "size": 4}, "mixing": {"rate": 5}, "run__agents": 4}
    paths = simulate(variables={"u": {"start": "degree", "change": "-u"}}, **changes).trajectories
    assert paths.query("time == 1")["u"].to_numpy() == pytest.approx(np.array([3, 1, 1, 1]) / np.e, rel=1e-4)


def test_fitness_is_that_of_the_role_with_its_baseline():
    texts = {"own": "fitness(c)", "first": "mean_fitness(one)", "second": "mean_fitness(two)"}
    changes = {"initial__x": [[0.2, 0.8], [0.4, 0.6]], "game__baseline": 10, "observables": texts}
    first = metapop.simulate(roles_of([[1, 2], [3, 4]], ["5*a", 7], **changes)).summary.iloc[0]
    assert [first[f"{name}_mean"] for name in texts] == pytest.approx([11, 13.2, 14.6])


def test_a_sweep_follows_parameters_into_starts_changes_and_fitness():
    variables = {"N": {"start": "first * fitness(a)", "change": "N*mean_fitness() - loss*N"}}
    changes = {"parameters": {"first": 1, "r": 1, "loss": 0}, "game__fitness": ["r", "r"]}
    points = pd.DataFrame({"first": [1, 2e3, 5], "r": [0.5, 1, -2], "loss": [0, 3, 1]})
    table = metapop.sweep(scenario(variables=variables, **changes), points)
    expected = points["first"] * points["r"] * np.exp(points["r"] - points["loss"])
    assert table["N_mean"].to_numpy() == pytest.approx(expected, rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("sizes", [{"run__agents": 4000}, {"run__replicates": 4000}])
def test_a_sweep_follows_parameters_into_values_and_rates(sizes):
    keys = {"values": [0, "dose"], "switching": "k", "start": 0, "shared": "run__replicates" in sizes}
    spec = scenario(variables={"drug": keys}, parameters={"dose": 1, "k": 1}, **sizes)
    for _, row in metapop.sweep(spec, {"dose": [0, 3], "k": [0.2, 1]}).iterrows():
        assert_mean(row, "drug", row["parameters.dose"] * (1 - np.exp(-2 * row["parameters.k"])) / 2)


def test_an_agent_s_variable_is_read_and_set():
    model = metapop.MetapopModel(
        scenario(variables={"u": {"start": 1, "change": "-u", "range": [0, 9]}}, run__agents=2)
    )
    first, second = model.agents
    first.u = 5
    with pytest.raises(ValueError, match=r"u = 10 is outside the range \[0, 9\]"):
        second.u = 10
    model.run_model()
    assert (first.u, second.u) == pytest.approx((5 / np.e, 1 / np.e), rel=1e-4)


def test_an_observable_over_the_time_keeps_a_small_error_where_all_draws_agree():
    variables = {"wet": WET, "u": {"start": 0, "change": "wet + (1 - wet)"}}
    assert (
        final(variables=variables, observables={"pace": "u/max(t, 1e-9)"}, run__agents=1000)["pace_se"] < 0.02
    )


def test_they_are_described():
    variables = {
        "wet": WET | {"shared": True},
        "u": {"start": 1, "change": "-u", "noise": 2, "range": [0, 5]},
    }
    assert describe(scenario(variables=variables))["Variables"] == [
        "wet switches among 0, 1 at the rates [[0, 0.5], [1.5, 0]], with row = from; start 0; shared by all",
        "du = (-u) dt + 2 dW, reflected within [0, 5]; start 1",
    ]


class TestShared:
    BUSY = WEATHER | {
        "variables": {
            "wet": WET | {"shared": True, "start": {"distribution": "uniform"}},
            "heat": {"start": 0, "change": "wet - heat", "noise": 0.5, "shared": True},
            "own": {"start": 0, "noise": 1},
        },
        "run__agents": 5000,
        "run__steps": 64,
        "record__frames": 8,
    }
    pytestmark = pytest.mark.may_warn("no standard errors", "too coarse")

    @pytest.mark.long
    @pytest.mark.parametrize(
        "others",
        [
            {"run__agents": None},
            {"run__agents": 4, "mixing": {"rate": 1}},
            {"run__agents": 3, "network": {"shape": "ring", "size": 3}, "turnover": {"extinction": "wet"}},
        ],
    )
    def test_replicates_give_the_law_and_the_errors(self, others):
        result = simulate(
            variables={"wet": WET | {"shared": True}}, run__replicates=3000, **WEATHER, **others
        )
        last, sd = result.summary.iloc[-1], occupation_moments([[-0.5, 0.5], [1.5, -1.5]], [-1, 2], 4)[1]
        assert result.scenario.run.agents == (others["run__agents"] or 1)
        assert_mean(last, "odds", ODDS)
        assert last["odds_se"] == pytest.approx(sd / np.sqrt(3000), rel=0.06)

    @pytest.mark.long
    def test_the_steps_have_order_two(self):
        """Only the start is random, and hardly so. The log odds are then the integral of u = exp(t)."""
        start = {"distribution": "uniform", "low": 1, "high": 1 + 1e-12}
        changes = WEATHER | {"game__fitness": ["u", 0], "run__duration": 1, "record__frames": 1}
        variables = {"u": {"start": start, "change": "u", "shared": True}}
        coarse, fine = (
            final(variables=variables, run__steps=n, **changes)["odds_mean"] - (np.e - 1) for n in (32, 128)
        )
        assert coarse / fine == pytest.approx(16, rel=0.2)

    def test_all_have_one_path_and_keep_their_own_variables(self):
        counts = simulate(**self.BUSY).trajectories.query("time > 0").groupby("time").nunique()
        assert (counts[["wet", "heat", "a"]] == 1).all(axis=None)
        assert (counts["own"] == 200).all()

    def test_any_subpopulation_is_replayed(self):
        result, everyone = simulate(**self.BUSY), simulate(**self.BUSY, record__tracked="all").trajectories
        expected = everyone.query("AgentID == 4321").reset_index(drop=True)
        pd.testing.assert_frame_equal(result.replay(4321).trajectories, expected)

    def test_a_rare_spell_lasts_several_steps(self):
        spell = WET | {"switching": [[0, 0.001], [3000, 0]], "shared": True}
        setup = set_up(scenario(variables={"wet": spell}, **WEATHER))
        assert list(steps_for_rare_states(setup)) == [(pytest.approx(5 * 3000 * 4), "wet = 1")]

    def test_a_first_passage_cannot_read_it(self):
        with pytest.raises(ValueError, match="reads the shared wet"):
            simulate(**self.BUSY).first_passage("wet == 1")

    def test_a_replicate_is_the_same_in_a_batch_and_alone(self):
        changes = self.BUSY | {"run__agents": 3}
        row = simulate(**changes, run__replicates=5).replicates.query("time == 4").iloc[-1]
        assert final(**changes, run__seed=int(row["seed"]))["odds_mean"] == pytest.approx(
            row["odds_mean"], rel=1e-12
        )

    def test_a_stopped_run_goes_on(self, tmp_path, monkeypatch):
        spec, run = scenario(**self.BUSY), ensemble.Ensemble._run
        unbroken = metapop.simulate(spec, threads=1)

        def until_halfway(self, *call):
            if self.size == 5000 and self.steps_taken >= 32:
                raise KeyboardInterrupt
            return run(self, *call)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(ensemble, "_WORK_PER_CALL", 8 * 5 * 5000)
            patch.setattr(Checkpoints, "is_due", lambda *_: True)
            patch.setattr(ensemble.Ensemble, "_run", until_halfway)
            metapop.simulate(spec, out=tmp_path / "out", figures=False)
        metapop.simulate(spec, out=tmp_path / "out", figures=False, resume=True)
        assert_same(metapop.load_result(tmp_path / "out"), unbroken)

    def test_a_model_is_copied_and_no_agent_can_set_it(self):
        model = metapop.MetapopModel(scenario(**self.BUSY | {"run__agents": 5}))
        model.step()
        copy = pickle.loads(pickle.dumps(model))
        with pytest.raises(AttributeError, match="one path for all"):
            next(iter(model.agents)).heat = 1
        model.run_model()
        copy.run_model()
        assert_same(model.result(), copy.result())


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (WET | {"switching": -1}, "switching: is -1; give 0 or more"),
        (WET | {"switching": [[0, -1], [1, 0]]}, r"switching\[0\]\[1\]: is -1"),
        (
            WET | {"switching": [[-1, 2], [1, -2]]},
            r"switching\[0\]\[0\]: is negative, but its row does not sum to 0",
        ),
        (WET | {"switching": "0.5 - t"}, "switching: is -.* at t = 0.5"),
        (WET | {"start": 2}, "start: 2 is not one of its values; choose from 0, 1"),
        (
            WET | {"change": 1},
            "change: is for a continuous variable, and variables.u.values for a switching one",
        ),
        (WET | {"values": [0, 0, 1], "switching": [[0, 1, 0]] * 3}, "values: has 0 twice"),
        (
            WET | {"switching": 0, "start": {"distribution": "stationary"}},
            "start: has no single stationary law",
        ),
        (WET | {"shared": True, "switching": "a"}, "switching: reads a, which belongs to one subpopulation"),
        ({"values": [0, 1], "start": 0}, "switching: missing"),
        ({"change": 1}, "start: missing"),
        ({"start": 2, "range": [0, 1]}, r"start: 2 is outside the range \[0, 1\]"),
        ({"start": "4*a", "range": [0, 1]}, "start: 2 is outside"),
        ({"start": "u"}, "start: .* depends on the variable u"),
        ({"start": {"distribution": "normal", "mean": 0}}, "start.sd: missing"),
        ({"start": 0, "range": [1, 0]}, "range: is .*; give the low end first"),
        ({"start": 0, "drift": 1}, 'drift: unknown key; did you mean "change"'),
        ({"start": "a", "shared": True}, "start: reads a"),
        ({"start": 0, "change": "fitness(c)"}, r"change: .* names no strategy; write fitness\(a\) or"),
        ({"start": 2, "change": "u^2"}, "change: sends u to infinity at t = 0.5"),
    ],
)
def test_a_mistake_is_named_by_its_key(keys, said):
    with pytest.raises(metapop.MetapopError, match=rf"variables\.u\.{said}"):
        simulate(variables={"u": keys}, run__agents=100)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"game__fitness": ["mean_fitness()", 0]},
            r"game.fitness\[a\]: .* cannot be used in the game itself",
        ),
        (
            {"game__baseline": "g", "parameters": {"g": "2*h", "h": "fitness(a)"}},
            'game.baseline: "g" reads a fitness',
        ),
        ({"variables": {"wet": WET}, "mixing": {"rate": "wet"}}, 'mixing.rate: "wet" depends on wet'),
        ({"variables": {"a": WET}}, 'variables.a: "a" is already a strategy'),
        ({"variables": {"u": 1}}, r"variables.u: must be a table; write \[variables.NAME\]"),
    ],
)
def test_a_mistake_elsewhere_is_named(changes, said):
    with pytest.raises(metapop.ScenarioError, match=said):
        scenario(**changes)


def test_a_matrix_of_probabilities_gets_a_warning():
    (note,) = scenario(variables={"wet": WET | {"switching": [[0.9, 0.1], [0.3, 0.7]]}}).notes
    assert "gives rates in continuous time" in note
