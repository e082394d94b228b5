"""How fast collocation converges, beside what the theory promises."""

import matplotlib.pyplot as plt

import ensemble_ctrl as ec

family = ec.Ensemble(lambda pole: ([[pole]], [[1]]), theta={"pole": (-1, 1)})
print(ec.diagnose(family))
print(ec.required_moments(family, horizon=2, tol=1e-3, source_norm=2**0.5))

figure, (*left, right) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
ec.plot_convergence(ec.convergence_study(family, 2, source=1, counts=range(2, 9)), ax=left)
for name, moments, dashes in [
    ("uniform", family.moments(7, spacing="uniform"), "-"),
    ("greedy", ec.greedy_moments(family, 2, 7), "--"),
]:
    power = ec.power_function(moments, horizon=2)
    right.plot(power.pole, power, dashes, label=f"7 {name} moments")
right.set(xlabel="pole", ylabel="power function")
right.legend(fontsize="small")
figure.savefig("error_theory.png")
