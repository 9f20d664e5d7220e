"""The savings problem against closed forms, its own simulation, and HARK."""

from dataclasses import replace

import numpy as np
import pytest

import bayesdyn as bd

pytestmark = pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")


def chain_of(states=7, types=1, **params):
    model = bd.ErrorComponents(intercept="var_alpha" in params, ar="rho" in params)
    return model.process(first_age=25, **params).discretize(states, types=types, transitory_nodes=5, n=20_000)


@pytest.fixture(scope="module")
def risky():
    return chain_of(rho=0.95, var_ar=0.03, var_transitory=0.05)


def every_second_age(chain):
    """The same moves, read as taking two years each."""
    arrays = {
        name: getattr(chain, name) for name in ("grid", "transition", "transitory_grid", "transitory_weights")
    }
    return replace(
        chain, **{name: array.assign_coords(age=2 * array["age"]) for name, array in arrays.items()}
    )


@pytest.mark.parametrize("years", [1, 2])
def test_without_risk_consumption_follows_the_euler_equation_and_the_budget(years):
    chain = chain_of(var_alpha=0, var_transitory=0).in_levels(np.full(40, np.log(30_000)))
    saving = (chain if years == 1 else every_second_age(chain)).savings(
        discount=0.99, interest=0.03, pension=0.4
    )
    time = years * np.arange(40 + 20 // years)
    income = np.where(time < 40 * years, 30_000, 12_000)
    growth = (0.99 * 1.03) ** (time / 2)
    spent = growth * (income @ 1.03**-time) / (growth @ 1.03**-time)
    np.testing.assert_allclose(saving.consumption(), spent, rtol=1e-6)
    wealth = years * np.cumsum((income - spent) * 1.03**-time)[:-1] * 1.03 ** time[1:]
    np.testing.assert_allclose(saving.wealth()[1:], wealth, rtol=1e-5)
    assert saving.welfare_cost() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("aversion", [1, 3])
def test_the_welfare_cost_of_a_fixed_effect_is_its_certainty_equivalent(aversion):
    chain = chain_of(types=7, var_alpha=0.1, var_transitory=0).in_levels()
    levels, shares = chain.grid[0].to_numpy(), chain.initial.to_numpy()
    sure = np.exp(shares @ np.log(levels)) if aversion == 1 else (shares @ levels**-2) ** -0.5
    assert chain.savings(risk_aversion=aversion).welfare_cost() == pytest.approx(1 - sure, abs=1e-4)


def test_a_simulated_panel_has_the_histograms_moments_and_keeps_the_budget(risky):
    saving = risky.savings()
    panel = saving.simulate(8000, seed=1)
    y, c, a = (np.nan_to_num(np.exp(panel.wide_column(name))) for name in "yca")
    assert panel.n_periods == 40 and panel.frame.query("age == 25")["a"].isna().all()
    np.testing.assert_allclose(a[:, 1:], 1.02 * (a + y - c)[:, :-1], atol=1e-9)
    np.testing.assert_allclose(a.mean(axis=0), saving.wealth()[:40], rtol=0.04)
    np.testing.assert_allclose(c.mean(axis=0), saving.consumption()[:40], rtol=0.02)
    np.testing.assert_allclose(np.log(c).var(axis=0), saving.consumption("variance_of_log")[:40], rtol=0.06)
    assert panel.frame.equals(saving.simulate(8000, seed=1).frame)


def test_insurance_lowers_saving_and_the_cost_of_risk(risky):
    base, floored, averse = risky.savings(), risky.savings(floor=0.6), risky.savings(risk_aversion=4)
    assert 0 < floored.welfare_cost() < base.welfare_cost() < averse.welfare_cost() < 1
    assert floored.wealth().mean() < base.wealth().mean() < averse.wealth().mean()
    assert base.wealth().idxmax() == 65


def test_the_response_is_near_one_for_the_impatient_and_ignores_types():
    chain = chain_of(9, 3, var_alpha=0.1, rho=0.9, var_ar=0.02, var_transitory=0.01)
    saving = chain.savings(discount=0.98, interest=0.03, floor=0)
    assert [len(states) for states in saving._runs()] == [9, 9, 9]
    # With ample wealth it is nearly the annuity value of the shock.
    assert saving.response().sel(age=45) == pytest.approx(0.3, abs=0.07)
    assert chain.savings(discount=0.8, floor=0).response().sel(age=45) > 0.7


def test_those_out_of_work_live_on_the_floor_and_keep_their_pension():
    knots, tails = (
        np.array([-0.1, 0, 0.1]),
        {f"{b}_tails": [10, 10] for b in ("initial", "transition", "epsilon")},
    )
    process = bd.NonlinearPersistence(1, 0, 3, nonemployment=True).process(
        initial=[knots],
        transition=[knots, [0.9] * 3],
        epsilon=[knots],
        nonemployment=[-2, 0, 0, 0, 1],
        nonemployment_initial=[-2, 0, 0, 0],
        ages=(25, 34),
        **tails,
    )
    saving = process.discretize(3, transitory_nodes=2, n=5000).savings(floor=0.2)
    pensions = saving._life.ages[-1].income[:, 0]
    np.testing.assert_allclose(pensions, 0.5 * np.tile(saving.chain.grid[-1, :3], 2))
    np.testing.assert_allclose(saving.rule(0.0)[0, 3:], 0.2)
    panel = saving.simulate(2000, seed=1)
    assert panel.zero_share == pytest.approx(0.14, abs=0.02)
    assert panel.zero_rows["c"].notna().all()
    assert np.isfinite(saving.chain.savings(floor=0, pension=0).wealth()).all()


def test_what_cannot_be_solved_is_refused(risky):
    for name, value in {
        "risk_aversion": 0,
        "discount": 96,
        "interest": 2,
        "floor": -1,
        "pension": "half",
    }.items():
        with pytest.raises(ValueError, match=f"{name} must be a number from"):
            risky.savings(**{name: value})
    with pytest.raises(ValueError, match="needs a chain with ages"):
        chain_of(rho=0.5, var_ar=0.03, var_transitory=0.05).stationary().savings()
    with pytest.raises(ValueError, match="median"):
        risky.savings().wealth("middle")


@pytest.mark.slow
@pytest.mark.parametrize(("aversion", "floor", "retired"), [(1, 0, 0), (3, 0.4, 10)])
def test_hark_agrees_with_our_own_solver(risky, aversion, floor, retired):
    from HARK.ConsumptionSaving.ConsMarkovModel import MarkovConsumerType
    from HARK.distributions import DiscreteDistributionLabeled

    def sure_or_not(values, chances):
        atoms = np.array([np.ones(len(values)), np.maximum(values, floor)])
        return DiscreteDistributionLabeled(np.array(chances), atoms, var_names=["PermShk", "TranShk"])

    chain = risky.in_levels()
    earnings = (chain.grid * chain.transitory_grid).to_numpy()
    incomes = [
        [sure_or_not(row, chain.transitory_weights[age]) for row in earnings[age]] for age in range(1, 40)
    ]
    incomes += [[sure_or_not([0.5 * last], [1.0]) for last in chain.grid[-1].to_numpy()]] * retired
    ones = [np.ones(7)] * len(incomes)
    agent = MarkovConsumerType(
        IncShkDstn=incomes,
        MrkvArray=[*chain.transition.to_numpy(), *[np.eye(7)] * retired],
        MrkvPrbsInit=chain.initial.to_numpy(),
        constructors=MarkovConsumerType.default_["params"]["constructors"]
        | {"MrkvArray": None, "IncShkDstn": None},
        cycles=1,
        T_cycle=len(incomes),
        CRRA=aversion + 1e-6,
        DiscFac=0.96,
        Rfree=[1.02 * one for one in ones],
        LivPrb=ones,
        PermGroFac=ones,
        BoroCnstArt=0.0,
        aXtraMax=100,
        aXtraCount=400,
    )
    agent.solve()
    saving = chain.savings(risk_aversion=aversion, floor=floor, retired_years=retired)
    for age, wealth in ((0, 0.0), (0, 1.0), (20, 0.3), (35, 5.0)):
        theirs = [
            rule(wealth + np.maximum(row, floor))
            for rule, row in zip(agent.solution[age].cFunc, earnings[age], strict=True)
        ]
        np.testing.assert_allclose(saving.rule(wealth)[age], theirs, rtol=0.001)
