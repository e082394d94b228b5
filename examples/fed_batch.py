"""The most product from a fed batch, whatever the cells' yield on sugar.

Cells grow fastest on much sugar, and make product fastest on little. The tank holds 8 litres.
"""

import control as ct

import ensemble_ctrl as ec


def rates(t, x, u, params):
    cells, sugar, _, volume = x  # in grams and litres; the feed holds 200 g/l
    c = sugar / volume
    growth = 0.11 * c / (0.5 + c + c**2 / 40) * cells
    making = 0.02 * c / (0.05 + c + c**2 / 2) * cells
    return [growth, 200 * u[0] - growth / params["yield"] - making / 1.2, making, u[0]]


states = ["cells", "sugar", "product", "volume"]
fermenter = ct.nlsys(rates, states=states, inputs="feed", params={"yield": 0.45})
family = ec.Ensemble.nonlinear(fermenter, {"yield": (0.3, 0.6)})
limits = ec.Limits(amplitude=(0, 0.2), states={"volume": (None, 8)})
most_product = {"product": -1}


def batch(members):
    return ec.SteeringProblem(members, target=None, horizon=60, initial_state=[5, 2, 0, 5])


design, nominal = (
    ec.steer(batch(members), limits=limits, cost=most_product, dt=2, hold="zoh")
    for members in (family, family.only([0.45]))
)
print(design)
least = -ec.verify(batch(family), nominal.input, cost=most_product).cost_value
print(f"At least {-design.cost_value:.1f} g; the feed for a yield of 0.45 may give {least:.1f} g.")

design.plot().figure.savefig("fed_batch.png")
print("The figure is in fed_batch.png")
